//! Puts right the key in a meta reply. The proxy asks for the key by rules of its own, whatever the client asked for.

use crate::protocol::{CRLF, Key, Kind, Put, Reply, words::Words};

/// What to do about the key in a meta reply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Echo {
    Keep,
    Remove,
    /// Put the client's key in place of the server's, in the same encoding.
    Replace,
    /// Put it in, in base64, after those of [`Echo::RETURNED`] whose bits are set.
    Insert(u8),
}

impl Echo {
    /// The other flags that a reply returns, which it does in the order of the request.
    const RETURNED: &[u8] = b"cfhlstO";

    /// Inserts the key where a `k` that followed `flags` would have put it.
    pub(super) fn after(flags: &[u8]) -> Self {
        Self::Insert(Words::new(flags).fold(0, |bits, flag| bits | Self::bit(flag)))
    }

    fn bit(flag: &[u8]) -> u8 {
        Self::RETURNED
            .iter()
            .position(|letter| flag.first() == Some(letter))
            .map_or(0, |at| 1 << at)
    }

    /// Writes the reply's line to `out` as the newest memcached would, and returns the rest. Older ones
    /// say `OK` for `HD`, and put spaces where there need be none.
    pub(super) fn apply<'a>(self, key: Key<'_>, reply: &Reply<'a>, out: &mut Vec<u8>) -> &'a [u8] {
        if reply.kind == Kind::Debug {
            return reply.frame;
        }
        let mut words = Words::new(reply.line());
        let code = words.next().unwrap_or_default();
        out.put(if reply.kind == Kind::Ok { b"HD" } else { code });
        if reply.kind == Kind::MetaValue {
            out.put(b" ").put(words.next().unwrap_or_default());
        }
        let mut echo = self;
        for flag in words {
            match echo {
                Self::Remove if flag.starts_with(b"k") || flag == b"b" => continue,
                Self::Replace if flag.starts_with(b"k") => {
                    key.write(Words::new(reply.line()).any(|flag| flag == b"b"), out.put(b" k"));
                    continue;
                }
                Self::Insert(earlier) if Self::bit(flag) & earlier == 0 => {
                    key.write_echo(true, out);
                    echo = Self::Keep;
                }
                _ => {}
            }
            out.put(b" ").put(flag);
        }
        if let Self::Insert(_) = echo {
            key.write_echo(true, out);
        }
        out.put(CRLF);
        reply.block()
    }
}
