//! Writes a command for a server, in the form of the meta protocol that the server knows.

use crate::protocol::{CRLF, Command, Key, Meta, MetaVerb, Op, Put, StoreVerb};

/// Appends the command line, without the value.
pub(super) fn write_line(command: &Command<'_>, meta: Meta, out: &mut Vec<u8>) {
    let key = command.key.bytes();
    let length = command.value_len();
    out.put(Op::NAMES[command.op.index()].as_bytes()).put(b" ");
    match command.op {
        Op::Delete if command.key == Key::NOREPLY => out.put(key).put(b" 0"),
        Op::Get { .. } | Op::Delete => out.put(key),
        Op::GetAndTouch { expiry, .. } => out.number(expiry.0).put(b" ").put(key),
        Op::Increment(delta) | Op::Decrement(delta) => out.put(key).put(b" ").number(delta),
        Op::Touch(expiry) => out.put(key).put(b" ").number(expiry.0),
        Op::Store { verb, flags, expiry } => {
            out.put(key).put(b" ").number(flags).put(b" ").number(expiry.0);
            out.put(b" ").number(length);
            if let StoreVerb::Cas(cas) = verb { out.put(b" ").number(cas) } else { out }
        }
        Op::Meta { verb, base64, .. } => {
            command.key.write(base64, out);
            match verb {
                MetaVerb::Set if meta == Meta::Draft => out.put(b" S").number(length),
                MetaVerb::Set => out.put(b" ").number(length),
                // From 1.6.40, `me` heeds its flag only if another word follows.
                MetaVerb::Debug if base64 => out.put(b" b"),
                _ => out,
            }
            .put(if base64 { b" b" } else { b"" })
            .put(command.flags)
        }
    }
    .put(CRLF);
}
