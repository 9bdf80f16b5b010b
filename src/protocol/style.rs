//! How the end of a command is told to the client that sent it.

use std::io::Write;

use super::{CRLF, Failure, Key, Kind, Outcome, Put, Reply, binary, words::Words};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Style {
    /// The server's line as it is.
    Line,
    /// One key of a retrieval. The last is followed by [`Style::write_end`].
    Value {
        last: bool,
    },
    /// The preset, whatever happens: nothing for `noreply`, or an error that is already decided.
    Preset,
    /// `hide` is the reply that quiet mode leaves out.
    Meta {
        hide: Option<Kind>,
        echo: Echo,
    },
    Binary(binary::Context),
}

impl Style {
    /// Writes the reply over the preset that `out` holds. Returns the part of the server's reply
    /// that must follow, so that the caller can pass a large one on without copying it.
    #[inline]
    pub fn render<'a>(self, key: Key<'_>, outcome: Outcome<'a>, out: &mut Vec<u8>) -> &'a [u8] {
        match (self, outcome) {
            (Self::Line | Self::Value { .. }, Outcome::Reply(reply)) => return reply.frame,
            (Self::Meta { hide, echo }, Outcome::Reply(reply)) => {
                out.clear();
                return match reply.kind {
                    kind if Some(kind) == hide => b"",
                    Kind::Unknown | Kind::ClientError | Kind::ServerError => reply.frame,
                    _ => echo.apply(key, reply, out),
                };
            }
            (Self::Line | Self::Meta { .. }, Outcome::Failed(failure)) => {
                out.clear();
                write_failure(failure, out);
            }
            (Self::Binary(context), _) => return context.render(key, outcome, out),
            (Self::Preset, _) | (_, Outcome::Miss) | (Self::Value { .. }, Outcome::Failed(_)) => {}
        }
        b""
    }

    /// Whether a failed retrieval may be passed off as a miss. A binary touch is sent as one, but is a write.
    pub fn may_miss(self) -> bool {
        !matches!(self, Self::Binary(context) if context.is_touch())
    }

    /// Ends a retrieval, with the failure of one of its keys if that is to be reported.
    pub fn write_end(failure: Option<Failure>, out: &mut Vec<u8>) {
        match failure {
            None => out.extend_from_slice(b"END\r\n"),
            Some(failure) => write_failure(failure, out),
        }
    }

    pub fn write_stats(self, stats: &[(&str, String)], out: &mut Vec<u8>) {
        if let Self::Binary(context) = self {
            return context.write_stats(stats, out);
        }
        for (name, value) in stats {
            out.put(b"STAT ").put(name.as_bytes()).put(b" ").put(value.as_bytes()).put(CRLF);
        }
        Self::write_end(None, out);
    }
}

fn write_failure(failure: Failure, out: &mut Vec<u8>) {
    // Writing to a vector cannot fail.
    let _ = write!(out, "SERVER_ERROR {failure}\r\n");
}

/// What to do about the key in a meta reply, since the proxy asks for it by rules of its own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Echo {
    Keep,
    Remove,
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

    /// Writes the reply's line to `out` if it has to change, and returns the rest.
    fn apply<'a>(self, key: Key<'_>, reply: &Reply<'a>, out: &mut Vec<u8>) -> &'a [u8] {
        let line = reply.line();
        let mut flags = Words::new(line);
        flags.nth(usize::from(reply.kind == Kind::MetaValue));
        match self {
            Self::Keep => return reply.frame,
            Self::Remove => {
                out.put(line[..line.len() - flags.rest().len()].trim_ascii_end());
                for flag in flags.filter(|&flag| !flag.starts_with(b"k") && flag != b"b") {
                    out.put(b" ").put(flag);
                }
            }
            Self::Insert(earlier) => {
                while flags.clone().next().is_some_and(|flag| Self::bit(flag) & earlier != 0) {
                    flags.next();
                }
                let later = flags.rest();
                let head = &line[..line.len() - later.len()];
                key.write_echo(true, out.put(head.strip_suffix(b" ").unwrap_or(head)));
                out.put(if later.is_empty() { b"" } else { b" " }).put(later);
            }
        }
        out.put(CRLF);
        reply.block()
    }
}
