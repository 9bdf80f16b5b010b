//! Classic text commands. Faults are found in the newest memcached's order, so that its error is the
//! one given.

use super::{
    line::Line,
    meta,
    request::{Limits, Parser, Request, Scratch, Step},
    style::Style,
};
use crate::protocol::{
    CRLF, Command, Expiry, Key, MetaVerb, Op, Put, Refusal, StatsGroup, StoreVerb, VERSION,
    error_lines::{BAD_CHUNK, BAD_FORMAT, NO_FLUSH, TOO_LARGE},
    key,
    words::{self, Words},
};

const ERROR: &[u8] = b"ERROR\r\n";
const BAD_EXPIRY: &[u8] = b"CLIENT_ERROR invalid exptime argument\r\n";
const BAD_DELTA: &[u8] = b"CLIENT_ERROR invalid numeric delta argument\r\n";
const REFUSED: &[u8] =
    b"CLIENT_ERROR not available through mcring; send it to the server itself\r\n";

#[inline]
pub fn parse<'a>(line: &Line<'a>, limits: &Limits, scratch: &'a mut Scratch) -> Step<'a> {
    if words::find(0, line.text).is_some() {
        return with_nul(line);
    }
    let mut words = Words::new(line.text);
    let verb = words.next().unwrap_or_default();
    match verb {
        b"get" | b"gets" | b"gat" | b"gats" => retrieve(line, verb, words),
        b"set" => store(line, StoreVerb::Set, words, limits),
        b"add" => store(line, StoreVerb::Add, words, limits),
        b"replace" => store(line, StoreVerb::Replace, words, limits),
        b"append" => store(line, StoreVerb::Append, words, limits),
        b"prepend" => store(line, StoreVerb::Prepend, words, limits),
        b"cas" => store(line, StoreVerb::Cas(0), words, limits),
        b"delete" => line.is(delete(words)),
        b"incr" => line.is(update(words, BAD_DELTA, |n| words::unsigned(n).map(Op::Increment))),
        b"decr" => line.is(update(words, BAD_DELTA, |n| words::unsigned(n).map(Op::Decrement))),
        b"touch" => line.is(update(words, BAD_EXPIRY, |n| words::expiry(n).map(Op::Touch))),
        b"mg" => line.is(meta::keyed(MetaVerb::Get, words, scratch)),
        b"md" => line.is(meta::keyed(MetaVerb::Delete, words, scratch)),
        b"ma" => line.is(meta::keyed(MetaVerb::Arithmetic, words, scratch)),
        b"ms" => meta::set(line, words, limits, scratch),
        b"me" => line.is(meta::debug(words, scratch)),
        b"mn" => line.answer(b"MN\r\n"),
        b"flush_all" => line.is(flush(words, limits)),
        b"stats" => line.is(stats(words)),
        b"verbosity" => line.is(verbosity(words)),
        b"version" => {
            scratch.reply.clear();
            line.answer(scratch.reply.put(b"VERSION ").put(VERSION.as_bytes()).put(CRLF))
        }
        b"quit" => line.is(Request::Quit(b"")),
        b"shutdown" | b"watch" | b"slabs" | b"lru" | b"lru_crawler" | b"cache_memlimit"
        | b"extstore" | b"refresh_certs" => {
            line.is(Request::Refuse(Refusal::Unsupported, NoReply::of(words).mute(REFUSED)))
        }
        // A web page can make a browser post a body full of commands, so an HTTP request ends the connection.
        _ if words.clone().last().is_some_and(|word| word.starts_with(b"HTTP/")) => {
            line.is(Request::Close(b""))
        }
        _ if line.len < b"mn\r\n".len() => line.invalid(BAD_FORMAT),
        _ => line.is(NoReply::of(words).invalid(ERROR)),
    }
}

/// Before 1.6.40 memcached ends a line at a NUL, and since then it does not. So the line would name one
/// key on one server and another on the next.
#[cold]
fn with_nul<'a>(line: &Line<'a>) -> Step<'a> {
    let mut words = Words::new(line.text);
    let length = match words.next().unwrap_or_default() {
        b"set" | b"add" | b"replace" | b"append" | b"prepend" | b"cas" => words.nth(3),
        b"ms" => words.nth(1),
        _ => None,
    };
    let noreply = NoReply::of(Words::new(line.text));
    line.skipping(length.and_then(words::meant_length), noreply.invalid(BAD_FORMAT))
}

/// Whether the line that `input` starts with may be as long as a multiget.
pub fn is_retrieval(input: &[u8]) -> bool {
    let start = &input[..input.len().min(128)];
    matches!(Words::new(start).next(), Some(b"get" | b"gets" | b"gat" | b"gats"))
}

#[inline]
fn retrieve<'a>(line: &Line<'a>, verb: &[u8], mut words: Words<'a>) -> Step<'a> {
    let (cas, end) = (verb.len() == 4, line.text.len());
    let expiry = if verb.starts_with(b"gat") { words.next() } else { None };
    let keys = words.rest().len();
    if keys == 0 {
        return line.invalid(BAD_FORMAT);
    }
    let op = match expiry.map(words::expiry) {
        None => Op::Get { cas },
        Some(Some(expiry)) => Op::GetAndTouch { cas, expiry },
        Some(None) => return line.invalid(BAD_EXPIRY),
    };
    if keys > key::MAX_LEN && words.any(|key| key.len() > key::MAX_LEN) {
        return line.invalid(BAD_FORMAT);
    }
    let mut step = next_key(&line.input[end - keys..], op, keys, line.len - end);
    step.used += end - keys;
    step
}

/// The next key of a checked multiget.
#[inline]
pub fn next_key(input: &[u8], op: Op, keys: usize, tail: usize) -> Step<'_> {
    let mut words = Words::new(input.get(..keys).unwrap_or_default());
    let Some(key) = words.next().and_then(Key::from_word) else {
        return Parser::keys(op, keys, tail).incomplete(0);
    };
    let (used, next, last) = match words.rest().len() {
        0 => (keys + tail, Parser::LINE, true),
        left => (keys - left, Parser::keys(op, left, tail), false),
    };
    let command = Command::classic(key, op);
    Step {
        request: Request::Forward { command, style: Style::Value { last }, preset: b"" },
        used,
        next,
    }
}

/// Whether a line ends in `noreply`, which silences its errors too.
#[derive(Clone, Copy)]
struct NoReply(bool);

impl NoReply {
    /// `words` follow the key, which is never the option.
    #[inline]
    fn of(words: Words<'_>) -> Self {
        let rest = words.rest();
        let end = rest.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1);
        Self(matches!(rest[..end].strip_suffix(b"noreply"), Some([] | [.., b' '])))
    }

    fn mute(self, reply: &'static [u8]) -> &'static [u8] {
        if self.0 { b"" } else { reply }
    }

    fn invalid(self, reply: &'static [u8]) -> Request<'static> {
        Request::invalid(self.mute(reply))
    }

    fn style(self) -> Style {
        if self.0 { Style::Preset } else { Style::Line }
    }

    fn forward(self, command: Command<'_>) -> Request<'_> {
        Request::Forward { command, style: self.style(), preset: b"" }
    }
}

fn store<'a>(line: &Line<'a>, verb: StoreVerb, words: Words<'a>, limits: &Limits) -> Step<'a> {
    let noreply = NoReply::of(words.clone());
    let ([key, flags, expiry, length, cas], _) = words.fields();
    let Some(length) = words::length(length) else {
        // Without a length it is not known where the line's options end, so the error is always told.
        return line.skipping(words::meant_length(length), Request::invalid(BAD_FORMAT));
    };
    let verb = match verb {
        StoreVerb::Cas(_) => words::unsigned(cas).map(StoreVerb::Cas),
        other => Some(other),
    };
    let (Some(verb), Some(key), Some(flags), Some(expiry)) =
        (verb, Key::from_word(key), words::stored_flags(flags), words::stored_expiry(expiry))
    else {
        return line.skipping(Some(length), noreply.invalid(BAD_FORMAT));
    };
    if length > limits.max_value_size {
        let preset = noreply.mute(TOO_LARGE);
        // A failed `set` must not leave the value that it meant to replace.
        let request = match verb {
            StoreVerb::Set => {
                Request::Forward { command: Command::delete(key), style: Style::TooLarge, preset }
            }
            _ => Request::Refuse(Refusal::TooLarge, preset),
        };
        return line.skipping(Some(length), request);
    }
    line.with_value(length, |value| match value {
        Some(_) => noreply
            .forward(Command { value, ..Command::classic(key, Op::Store { verb, flags, expiry }) }),
        None => noreply.invalid(BAD_CHUNK),
    })
}

fn delete(mut words: Words<'_>) -> Request<'_> {
    let (key, noreply) = (words.next().and_then(Key::from_word), NoReply::of(words.clone()));
    match key {
        // This is more than a hold time and the option. The newest memcached would delete one key of a list.
        Some(_) if words.count() > 2 => Request::invalid(ERROR),
        Some(key) => noreply.forward(Command::classic(key, Op::Delete)),
        None => noreply.invalid(BAD_FORMAT),
    }
}

/// A key and one number.
fn update<'a>(
    words: Words<'a>,
    bad_number: &'static [u8],
    op: fn(&[u8]) -> Option<Op>,
) -> Request<'a> {
    let noreply = NoReply::of(words.clone());
    let ([key, number], 2..) = words.fields() else { return Request::invalid(BAD_FORMAT) };
    match (Key::from_word(key), op(number)) {
        (Some(key), Some(op)) => noreply.forward(Command::classic(key, op)),
        (None, _) => noreply.invalid(BAD_FORMAT),
        (_, None) => noreply.invalid(bad_number),
    }
}

fn flush(words: Words<'_>, limits: &Limits) -> Request<'static> {
    let noreply = NoReply::of(words.clone());
    let ([delay], count) = words.fields();
    if !limits.allow_flush {
        return Request::ForbiddenFlush(noreply.mute(NO_FLUSH));
    }
    let delay =
        if count == usize::from(noreply.0) { Some(Expiry(0)) } else { words::expiry(delay) };
    delay.map_or(noreply.invalid(BAD_EXPIRY), |delay| Request::Flush {
        delay,
        style: noreply.style(),
    })
}

/// Accepted and ignored: the servers' logging is not a client's to change.
fn verbosity(mut words: Words<'_>) -> Request<'static> {
    let noreply = NoReply::of(words.clone());
    match words.next().and_then(words::flags) {
        Some(_) => Request::Answer(noreply.mute(b"OK\r\n")),
        None => noreply.invalid(BAD_FORMAT),
    }
}

fn stats(mut words: Words<'_>) -> Request<'static> {
    match words.next().unwrap_or_default() {
        b"reset" => Request::Answer(b"RESET\r\n"),
        b"cachedump" | b"detail" => Request::Refuse(Refusal::Unsupported, REFUSED),
        name => StatsGroup::named(name)
            .map_or(Request::invalid(ERROR), |group| Request::Stats { group, style: Style::Line }),
    }
}
