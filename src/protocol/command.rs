//! A validated request for one key, and its encoding for a server.
//!
//! Nothing here is quiet: every command has exactly one reply.

use std::time::{Duration, SystemTime};

use bytes::Bytes;

use super::{
    CRLF, Expiry, Key, KeyBuf, Put,
    words::{self, Words},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Command<'a> {
    pub key: Key<'a>,
    pub op: Op,
    /// Meta flags as they will be sent, each after a space.
    pub(super) flags: &'a [u8],
    /// Follows the line, and is itself followed by a line end.
    pub value: Option<&'a [u8]>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Op {
    Get { cas: bool },
    GetAndTouch { cas: bool, expiry: Expiry },
    Store { verb: StoreVerb, flags: u32, expiry: Expiry },
    Delete,
    Increment(u64),
    Decrement(u64),
    Touch(Expiry),
    Meta { verb: MetaVerb, base64: bool, effect: Effect },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StoreVerb {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    Cas(u64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MetaVerb {
    Get,
    Set,
    Delete,
    Arithmetic,
    Debug,
}

/// What a command does to its item, which is all that the journal and a handover need to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Any server with the current value can answer.
    Read,
    /// Returns a CAS number, which is good only on the server that gave it.
    ReadForUpdate,
    /// Stores a value whatever was there.
    Overwrite,
    /// Removes whatever was there.
    Delete,
    /// Changes the item, depending on what was there.
    Update,
}

impl Effect {
    pub fn writes(self) -> bool {
        !matches!(self, Self::Read | Self::ReadForUpdate)
    }
}

impl Op {
    /// The names that [`Op::index`] points into.
    pub const NAMES: [&str; 19] = [
        "get", "gets", "gat", "gats", "set", "add", "replace", "append", "prepend", "cas",
        "delete", "incr", "decr", "touch", "mg", "ms", "md", "ma", "me",
    ];

    pub fn index(self) -> usize {
        match self {
            Self::Get { cas } => usize::from(cas),
            Self::GetAndTouch { cas, .. } => 2 + usize::from(cas),
            Self::Store { verb: StoreVerb::Set, .. } => 4,
            Self::Store { verb: StoreVerb::Add, .. } => 5,
            Self::Store { verb: StoreVerb::Replace, .. } => 6,
            Self::Store { verb: StoreVerb::Append, .. } => 7,
            Self::Store { verb: StoreVerb::Prepend, .. } => 8,
            Self::Store { verb: StoreVerb::Cas(_), .. } => 9,
            Self::Delete => 10,
            Self::Increment(_) => 11,
            Self::Decrement(_) => 12,
            Self::Touch(_) => 13,
            Self::Meta { verb, .. } => 14 + verb as usize,
        }
    }

    pub fn effect(self) -> Effect {
        match self {
            Self::Get { cas: false } => Effect::Read,
            Self::Get { cas: true } => Effect::ReadForUpdate,
            Self::Store { verb: StoreVerb::Set, .. } => Effect::Overwrite,
            Self::Delete => Effect::Delete,
            Self::Meta { effect, .. } => effect,
            _ => Effect::Update,
        }
    }

    /// Whether it fetches an item, so that it ends in a hit or a miss and its reply may be large.
    pub fn retrieves(self) -> bool {
        matches!(
            self,
            Self::Get { .. } | Self::GetAndTouch { .. } | Self::Meta { verb: MetaVerb::Get, .. }
        )
    }
}

impl<'a> Command<'a> {
    pub(super) fn classic(key: Key<'a>, op: Op) -> Self {
        Self { key, op, flags: b"", value: None }
    }

    /// Deletes any key, by a command that old servers know if the key allows.
    pub fn delete(key: Key<'a>) -> Self {
        if key.is_text() {
            return Self::classic(key, Op::Delete);
        }
        Self::classic(
            key,
            Op::Meta { verb: MetaVerb::Delete, base64: true, effect: Effect::Delete },
        )
    }

    /// A meta command of the proxy's own making. `flags` are trusted, and each follows a space.
    pub fn meta(verb: MetaVerb, key: Key<'a>, flags: &'a [u8], value: Option<&'a [u8]>) -> Self {
        let effect = super::meta::effect(verb, flags);
        Self { key, op: Op::Meta { verb, base64: !key.is_text(), effect }, flags, value }
    }

    /// Appends the command line, without the value.
    pub(super) fn write_line(&self, out: &mut Vec<u8>) {
        let key = self.key.bytes();
        let length = self.value.map_or(0, <[u8]>::len);
        out.put(Op::NAMES[self.op.index()].as_bytes()).put(b" ");
        match self.op {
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
                self.key.write(base64, out);
                if verb == MetaVerb::Set {
                    out.put(b" ").number(length);
                }
                out.put(if base64 { b" b" } else { b"" }).put(self.flags)
            }
        }
        .put(CRLF);
    }
}

/// A [`Command`] that can outlive the buffer it was read from.
#[derive(Clone, Debug, PartialEq)]
pub struct OwnedCommand {
    pub key: KeyBuf,
    pub op: Op,
    flags: Vec<u8>,
    pub value: Option<Bytes>,
}

impl From<Command<'_>> for OwnedCommand {
    fn from(command: Command<'_>) -> Self {
        let Command { key, op, flags, value } = command;
        Self {
            key: key.into(),
            op,
            flags: flags.to_vec(),
            value: value.map(Bytes::copy_from_slice),
        }
    }
}

impl OwnedCommand {
    pub fn as_command(&self) -> Command<'_> {
        Command {
            key: self.key.as_key(),
            op: self.op,
            flags: &self.flags,
            value: self.value.as_deref(),
        }
    }

    /// Makes whatever this command stores or touches expire within `cap`.
    pub fn cap_life(&mut self, cap: Duration, now: SystemTime) {
        match &mut self.op {
            Op::Store { expiry, .. } | Op::GetAndTouch { expiry, .. } | Op::Touch(expiry) => {
                *expiry = expiry.capped(cap, now);
            }
            Op::Meta { verb, .. } => {
                let mut flags = Vec::new();
                for flag in Words::new(&self.flags) {
                    match flag {
                        [letter @ (b'T' | b'N'), time @ ..] => {
                            let expiry = words::expiry(time).unwrap_or(Expiry::NEVER);
                            flags.put(&[b' ', *letter]).number(expiry.capped(cap, now).0)
                        }
                        other => flags.put(b" ").put(other),
                    };
                }
                if *verb == MetaVerb::Set && !Words::new(&flags).any(|flag| flag.starts_with(b"T"))
                {
                    flags.put(b" T").number(Expiry::after(cap, now).0);
                }
                self.flags = flags;
            }
            Op::Get { .. } | Op::Delete | Op::Increment(_) | Op::Decrement(_) => {}
        }
    }
}
