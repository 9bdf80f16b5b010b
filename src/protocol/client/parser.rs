//! The parser of a client's stream: which protocol it speaks, and where each request ends.
//!
//! The requests are the same however the bytes were split, and time is linear in the bytes.

use super::{
    binary,
    line::Line,
    request::{Limits, Parser, Request, Scratch, State, Step},
    text,
};
use crate::protocol::words;

/// The longest line other than a retrieval's. memcached's read buffer has this size.
const MAX_LINE: usize = 16 * 1024;

/// Reads the next request. After [`Request::Incomplete`], call again with the same input and more.
#[inline]
pub fn parse<'a>(
    parser: Parser,
    input: &'a [u8],
    limits: &Limits,
    scratch: &'a mut Scratch,
) -> Step<'a> {
    let Some(&first) = input.first() else { return parser.incomplete(0) };
    match parser.0 {
        State::Start if first == binary::REQUEST => binary::parse(input, limits, scratch),
        State::Start => line(input, 0, limits, scratch),
        State::Line { searched } => line(input, searched, limits, scratch),
        State::Keys { op, keys, tail } => text::next_key(input, op, keys, tail),
        State::Frame => binary::parse(input, limits, scratch),
        State::Skip { left, binary } => {
            let used = left.min(input.len());
            Step { request: Request::Answer(b""), used, next: Parser::skip(left - used, binary) }
        }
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
    let end = words::find(b'\n', unsearched).map(|at| searched + at);
    let length = end.unwrap_or(input.len());
    if length > MAX_LINE && (length > limits.max_retrieval || !text::is_retrieval(input)) {
        let request = Request::Close(b"CLIENT_ERROR line too long\r\n");
        return Step { request, used: input.len(), next: Parser::LINE };
    }
    let Some(end) = end else {
        return Parser::line(input.len()).incomplete(0);
    };
    let text = &input[..end];
    let text = text.strip_suffix(b"\r").unwrap_or(text);
    text::parse(&Line { text, len: end + 1, input }, limits, scratch)
}
