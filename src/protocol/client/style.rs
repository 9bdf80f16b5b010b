//! How the end of a command is told to the client that sent it.

use std::{fmt::Display, io::Write};

use super::{binary, echo::Echo};
use crate::protocol::{CRLF, Failure, Key, Kind, Outcome, Put, Reply};

/// The form in which a client expects the reply to one command.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Style {
    /// The server's line as it is.
    Line,
    /// One key of a retrieval. The last is followed by [`Style::write_end`].
    Value {
        last: bool,
    },
    /// The reply that was preset when the request was parsed, whatever happens. For `noreply` that is nothing.
    Preset,
    /// The same, for a value that was too large. The command only removes the one that it was to replace.
    TooLarge,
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
    #[inline(always)]
    pub fn render<'a>(self, key: Key<'_>, outcome: Outcome<'a>, out: &mut Vec<u8>) -> &'a [u8] {
        match (self, outcome) {
            (Self::Line | Self::Value { .. }, Outcome::Reply(reply)) => return reply.frame,
            // Before 1.6.18 a miss lacks the key and the opaque token, which the preset has.
            (Self::Meta { .. }, Outcome::Reply(Reply { kind: Kind::Miss, .. })) => {}
            (Self::Meta { hide, echo }, Outcome::Reply(reply)) => {
                out.clear();
                let kind = if reply.kind == Kind::Ok { Kind::Done } else { reply.kind };
                if Some(kind) != hide {
                    return echo.apply(key, reply, out);
                }
            }
            (Self::Line | Self::Meta { .. }, Outcome::Refused(_, reply)) => {
                out.clear();
                return reply.frame;
            }
            (Self::Line | Self::Meta { .. }, Outcome::Failed(failure)) => {
                out.clear();
                write_failure(failure, out);
            }
            (Self::Binary(context), _) => return context.render(key, outcome, out),
            (Self::Preset | Self::TooLarge | Self::Value { .. }, _) | (_, Outcome::Miss) => {}
        }
        b""
    }

    /// The same, for a command that went to its server without the first `stripped` bytes of `key`. Wherever the
    /// reply names the key, it gets those back.
    pub fn render_restored<'a>(
        self,
        key: Key<'_>,
        stripped: usize,
        outcome: Outcome<'a>,
        out: &mut Vec<u8>,
    ) -> &'a [u8] {
        let (prefix, stored) = key.bytes().split_at_checked(stripped).unwrap_or_default();
        match (self, outcome) {
            (Self::Value { .. }, Outcome::Reply(reply)) => {
                out.put(b"VALUE ").put(prefix);
                reply.frame.strip_prefix(b"VALUE ").unwrap_or_default()
            }
            (Self::Meta { .. }, Outcome::Reply(reply)) if reply.kind == Kind::Debug => {
                let named = reply.frame.strip_prefix(b"ME ").unwrap_or_default();
                let raw = named.strip_prefix(stored).filter(|rest| rest.starts_with(b" "));
                out.clear();
                key.write(raw.is_none(), out.put(b"ME "));
                raw.or_else(|| named.get(memchr::memchr(b' ', named)?..)).unwrap_or(CRLF)
            }
            (Self::Meta { hide, echo: Echo::Keep }, _) => {
                Self::Meta { hide, echo: Echo::Replace }.render(key, outcome, out)
            }
            _ => self.render(key, outcome, out),
        }
    }

    /// Whether a retrieval that ended badly may be passed off as a miss. A binary touch is sent as one,
    /// but is a write, and a meta client is told of a refusal in the server's words.
    pub fn may_miss(self, outcome: Outcome<'_>) -> bool {
        match self {
            Self::Binary(context) => !context.is_touch(),
            Self::Meta { .. } => matches!(outcome, Outcome::Failed(_)),
            _ => true,
        }
    }

    /// Ends a retrieval, with the error of one of its keys if that is to be reported.
    pub fn write_end(error: Option<Fault>, out: &mut Vec<u8>) {
        match error {
            None => out.extend_from_slice(b"END\r\n"),
            Some(Fault::Failed(failure)) => write_failure(failure, out),
            Some(Fault::Refused) => write_failure("server refused the request", out),
        }
    }

    pub fn write_stats(self, stats: &[(String, String)], out: &mut Vec<u8>) {
        if let Self::Binary(context) = self {
            return context.write_stats(stats, out);
        }
        for (name, value) in stats {
            out.put(b"STAT ").put(name.as_bytes()).put(b" ").put(value.as_bytes()).put(CRLF);
        }
        Self::write_end(None, out);
    }
}

/// Why one key of a retrieval has no answer.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Refused,
    Failed(Failure),
}

fn write_failure(failure: impl Display, out: &mut Vec<u8>) {
    // Writing to a vector cannot fail.
    let _ = write!(out, "SERVER_ERROR {failure}\r\n");
}
