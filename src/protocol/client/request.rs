//! A client's requests, and what the parser carries from one to the next.

use super::style::Style;
use crate::protocol::{Command, Expiry, Op, Refusal, StatsGroup};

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
    /// A flush that the pool does not allow, and its refusal, which may be empty.
    ForbiddenFlush(&'a [u8]),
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

/// How far a client's stream has been read.
#[derive(Clone, Copy, Debug, Default)]
pub struct Parser(pub(super) State);

#[derive(Clone, Copy, Debug, Default)]
pub(super) enum State {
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

    pub(super) fn line(searched: usize) -> Self {
        Self(State::Line { searched })
    }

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

    pub(super) fn incomplete(self, need: usize) -> Step<'static> {
        Step { request: Request::Incomplete { need }, used: 0, next: self }
    }
}
