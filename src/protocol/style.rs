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
    /// `hide` is the reply that quiet mode leaves out. `strip_key` takes back the proxy's `k` flag.
    Meta {
        hide: Option<Kind>,
        strip_key: bool,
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
            (Self::Meta { hide, strip_key }, Outcome::Reply(reply)) => {
                out.clear();
                return match reply.kind {
                    kind if Some(kind) == hide => b"",
                    Kind::Unknown | Kind::ClientError | Kind::ServerError => reply.frame,
                    _ if strip_key => without_key(reply, out),
                    _ => reply.frame,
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

fn without_key<'a>(reply: &Reply<'a>, out: &mut Vec<u8>) -> &'a [u8] {
    for word in Words::new(reply.line()).filter(|&word| !word.starts_with(b"k") && word != b"b") {
        out.put(word).put(b" ");
    }
    out.pop();
    out.put(CRLF);
    reply.block()
}
