//! The parser of a client's stream: which protocol it speaks, and where each request ends.
//!
//! The requests are the same however the bytes were split, and time is linear in the bytes.

use super::{Command, Expiry, Op, Refusal, StatsGroup, Style, binary, text};

/// The longest line other than a retrieval's. memcached's read buffer has this size.
const MAX_LINE: usize = 16 * 1024;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub max_value_size: usize,
    /// The longest `get`, `gets`, `gat` or `gats` line.
    pub max_retrieval: usize,
    pub allow_flush: bool,
}

/// Room for the parts of a request that are not in the input as they stand.
#[derive(Default)]
pub struct Scratch {
    pub(super) key: Vec<u8>,
    pub(super) flags: Vec<u8>,
    pub(super) reply: Vec<u8>,
}

#[derive(Debug, PartialEq)]
pub enum Request<'a> {
    /// More input is needed: `need` bytes in all, if that is known yet.
    Incomplete {
        need: usize,
    },
    /// For a server. A multiget yields one of these for each key. `preset` is what `style` cannot
    /// work out later: the reply to a meta miss, or an error that is due whatever the server says.
    Forward {
        command: Command<'a>,
        style: Style,
        preset: &'a [u8],
    },
    /// Needs no server. The reply may be empty.
    Answer(&'a [u8]),
    /// The same, for an error.
    Refuse(Refusal, &'a [u8]),
    /// The connection ends after this reply.
    Quit(&'a [u8]),
    /// The same, for input that cannot be read any further.
    Close(&'a [u8]),
    Flush {
        delay: Expiry,
        style: Style,
    },
    Stats {
        group: StatsGroup,
        style: Style,
    },
}

impl<'a> Request<'a> {
    pub(super) fn invalid(reply: &'a [u8]) -> Self {
        Self::Refuse(Refusal::Invalid, reply)
    }
}

/// A request, the input it used, and the parser for what follows. Dropping a step unreads it.
#[derive(Debug)]
pub struct Step<'a> {
    pub request: Request<'a>,
    pub used: usize,
    pub next: Parser,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Parser(State);

#[derive(Clone, Copy, Debug, Default)]
enum State {
    /// The first byte decides the protocol.
    #[default]
    Start,
    /// At the start of a line whose first `searched` bytes hold no line end.
    Line {
        searched: usize,
    },
    /// Inside a checked multiget: `keys` bytes of keys, then `tail` bytes to the next line.
    Keys {
        op: Op,
        keys: usize,
        tail: usize,
    },
    Frame,
    /// Inside the value of a refused request.
    Skip {
        left: usize,
        binary: bool,
    },
}

impl Parser {
    pub(super) const LINE: Self = Self(State::Line { searched: 0 });
    pub(super) const FRAME: Self = Self(State::Frame);

    pub(super) fn keys(op: Op, keys: usize, tail: usize) -> Self {
        Self(State::Keys { op, keys, tail })
    }

    pub(super) fn skip(left: usize, binary: bool) -> Self {
        match (left, binary) {
            (0, true) => Self::FRAME,
            (0, false) => Self::LINE,
            _ => Self(State::Skip { left, binary }),
        }
    }

    /// Whether it is inside the value of a refused request.
    pub fn is_skipping(self) -> bool {
        matches!(self.0, State::Skip { .. })
    }

    /// Reads the next request. After [`Request::Incomplete`], call again with the same input and more.
    #[inline]
    pub fn next<'a>(self, input: &'a [u8], limits: &Limits, scratch: &'a mut Scratch) -> Step<'a> {
        let Some(&first) = input.first() else { return self.incomplete(0) };
        match self.0 {
            State::Start if first == binary::REQUEST => binary::parse(input, limits, scratch),
            State::Start => line(input, 0, limits, scratch),
            State::Line { searched } => line(input, searched, limits, scratch),
            State::Keys { op, keys, tail } => text::next_key(input, op, keys, tail),
            State::Frame => binary::parse(input, limits, scratch),
            State::Skip { left, binary } => {
                let used = left.min(input.len());
                Step { request: Request::Answer(b""), used, next: Self::skip(left - used, binary) }
            }
        }
    }

    pub(super) fn incomplete(self, need: usize) -> Step<'static> {
        Step { request: Request::Incomplete { need }, used: 0, next: self }
    }
}

/// A complete line at the start of the input.
pub(super) struct Line<'a> {
    /// Without the line end.
    pub text: &'a [u8],
    /// With the line end.
    pub len: usize,
    pub input: &'a [u8],
}

impl<'a> Line<'a> {
    /// A request that is this line alone.
    pub fn is(&self, request: Request<'a>) -> Step<'a> {
        Step { request, used: self.len, next: Parser::LINE }
    }

    pub fn answer(&self, reply: &'a [u8]) -> Step<'a> {
        self.is(Request::Answer(reply))
    }

    pub fn invalid(&self, reply: &'a [u8]) -> Step<'a> {
        self.is(Request::invalid(reply))
    }

    /// A storage command that stores nothing. Its value is skipped, so that it is never run.
    pub fn skipping(&self, length: Option<usize>, request: Request<'a>) -> Step<'a> {
        let left = length.map_or(0, |length| length + 2);
        Step { request, used: self.len, next: Parser::skip(left, false) }
    }

    /// A storage command, made from its value once that is here, or from `None` if the value does
    /// not end where it should.
    pub fn with_value(
        &self,
        length: usize,
        request: impl FnOnce(Option<&'a [u8]>) -> Request<'a>,
    ) -> Step<'a> {
        let used = self.len + length + 2;
        let Some(block) = self.input.get(self.len..used) else {
            return Parser(State::Line { searched: self.len - 1 }).incomplete(used);
        };
        Step { request: request(block.strip_suffix(super::CRLF)), used, next: Parser::LINE }
    }
}

#[inline]
fn line<'a>(
    input: &'a [u8],
    searched: usize,
    limits: &Limits,
    scratch: &'a mut Scratch,
) -> Step<'a> {
    let unsearched = input.get(searched..).unwrap_or_default();
    let end = memchr::memchr(b'\n', unsearched).map(|at| searched + at);
    let length = end.unwrap_or(input.len());
    if length > MAX_LINE && (length > limits.max_retrieval || !text::is_retrieval(input)) {
        let request = Request::Close(b"CLIENT_ERROR line too long\r\n");
        return Step { request, used: input.len(), next: Parser::LINE };
    }
    let Some(end) = end else {
        return Parser(State::Line { searched: input.len() }).incomplete(0);
    };
    let text = &input[..end];
    let text = text.strip_suffix(b"\r").unwrap_or(text);
    text::parse(&Line { text, len: end + 1, input }, limits, scratch)
}
