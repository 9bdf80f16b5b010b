//! What classic and meta commands share: a line, and the value that may follow it.

use super::request::{Parser, Request, Step};
use crate::protocol::CRLF;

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
            return Parser::line(self.len - 1).incomplete(used);
        };
        Step { request: request(block.strip_suffix(CRLF)), used, next: Parser::LINE }
    }
}
