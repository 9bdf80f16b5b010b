//! Classic text commands. Faults are found in memcached's order, so that its error is the one given.

use super::{
    CRLF, Command, Expiry, Key, Limits, MetaVerb, Op, Parser, Put, Request, Scratch, StatsGroup,
    Step, Style, VERSION,
    command::StoreVerb,
    key, meta,
    request::Line,
    words::{self, Words},
};

pub const ERROR: &[u8] = b"ERROR\r\n";
pub const BAD_FORMAT: &[u8] = b"CLIENT_ERROR bad command line format\r\n";
pub const BAD_CHUNK: &[u8] = b"CLIENT_ERROR bad data chunk\r\n";
pub const TOO_LARGE: &[u8] = b"SERVER_ERROR object too large for cache\r\n";
const BAD_EXPIRY: &[u8] = b"CLIENT_ERROR invalid exptime argument\r\n";
const BAD_DELTA: &[u8] = b"CLIENT_ERROR invalid numeric delta argument\r\n";
const BAD_DELETE: &[u8] =
    b"CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]\r\n";
const REFUSED: &[u8] =
    b"CLIENT_ERROR not available through mcring; send it to the server itself\r\n";

#[inline]
pub fn parse<'a>(line: &Line<'a>, limits: &Limits, scratch: &'a mut Scratch) -> Step<'a> {
    // memcached reads the line as a C string.
    let text = memchr::memchr(0, line.text).map_or(line.text, |nul| &line.text[..nul]);
    let mut words = Words::new(text);
    let verb = words.next().unwrap_or_default();
    match verb {
        b"get" | b"gets" | b"gat" | b"gats" => retrieve(line, text.len(), verb, words),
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
        b"quit" => line.is(Request::Close(b"")),
        b"shutdown" | b"watch" | b"slabs" | b"lru" | b"lru_crawler" | b"cache_memlimit"
        | b"extstore" | b"refresh_certs" => line.answer(REFUSED),
        // A browser can be made to post a body full of commands.
        _ if words.last().is_some_and(|word| word.starts_with(b"HTTP/")) => {
            line.is(Request::Close(b""))
        }
        _ => line.answer(ERROR),
    }
}

/// Whether the line that `input` starts with may be as long as a multiget.
pub fn is_retrieval(input: &[u8]) -> bool {
    let start = &input[..input.len().min(128)];
    matches!(Words::new(start).next(), Some(b"get" | b"gets" | b"gat" | b"gats"))
}

#[inline]
fn retrieve<'a>(line: &Line<'a>, end: usize, verb: &[u8], mut words: Words<'a>) -> Step<'a> {
    if words.rest().is_empty() {
        return line.answer(ERROR);
    }
    let cas = verb.len() == 4;
    let op = if verb.starts_with(b"get") {
        Op::Get { cas }
    } else if let Some(expiry) = words.next().and_then(words::expiry) {
        Op::GetAndTouch { cas, expiry }
    } else {
        return line.answer(BAD_EXPIRY);
    };
    let keys = words.rest().len();
    if keys == 0 {
        return line.answer(b"END\r\n");
    }
    if keys > key::MAX_LEN && words.any(|key| key.len() > key::MAX_LEN) {
        return line.answer(BAD_FORMAT);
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
    fn of(fields: &[&[u8]], count: usize) -> Self {
        Self(count.checked_sub(1).and_then(|last| fields.get(last)) == Some(&&b"noreply"[..]))
    }

    fn mute(self, reply: &'static [u8]) -> &'static [u8] {
        if self.0 { b"" } else { reply }
    }

    fn answer(self, reply: &'static [u8]) -> Request<'static> {
        Request::Answer(self.mute(reply))
    }

    fn style(self) -> Style {
        if self.0 { Style::Preset } else { Style::Line }
    }

    fn forward(self, command: Command<'_>) -> Request<'_> {
        Request::Forward { command, style: self.style(), preset: b"" }
    }
}

fn store<'a>(line: &Line<'a>, verb: StoreVerb, words: Words<'a>, limits: &Limits) -> Step<'a> {
    let (fields @ [key, flags, expiry, length, cas, _], count) = words.fields();
    let required = if matches!(verb, StoreVerb::Cas(_)) { 5 } else { 4 };
    if count != required && count != required + 1 {
        // A NUL may have cut the length off.
        let length = Words::new(line.text).nth(4).and_then(words::length);
        return line.skipping(length, Request::Answer(ERROR));
    }
    let noreply = NoReply::of(&fields, count);
    let length = words::length(length);
    let verb = match verb {
        StoreVerb::Cas(_) => words::unsigned(cas).map(StoreVerb::Cas),
        other => Some(other),
    };
    let (Some(verb), Some(key), Some(flags), Some(expiry), Some(length)) =
        (verb, Key::from_word(key), words::flags(flags), words::expiry(expiry), length)
    else {
        return line.skipping(length, noreply.answer(BAD_FORMAT));
    };
    if length > limits.max_value_size {
        let preset = noreply.mute(TOO_LARGE);
        // A failed `set` must not leave the value that it meant to replace.
        let request = match verb {
            StoreVerb::Set => {
                Request::Forward { command: Command::delete(key), style: Style::Preset, preset }
            }
            _ => Request::Answer(preset),
        };
        return line.skipping(Some(length), request);
    }
    line.with_value(length, |value| match value {
        Some(_) => noreply
            .forward(Command { value, ..Command::classic(key, Op::Store { verb, flags, expiry }) }),
        None => noreply.answer(BAD_CHUNK),
    })
}

fn delete(words: Words<'_>) -> Request<'_> {
    let (fields @ [key, hold, _], count @ 1..=3) = words.fields() else {
        return Request::Answer(ERROR);
    };
    let noreply = NoReply(count > 1 && NoReply::of(&fields, count).0);
    if count != 1 + usize::from(hold == b"0") + usize::from(noreply.0) {
        return noreply.answer(BAD_DELETE);
    }
    match Key::from_word(key) {
        Some(key) => noreply.forward(Command::classic(key, Op::Delete)),
        None => noreply.answer(BAD_FORMAT),
    }
}

/// A key and one number.
fn update<'a>(
    words: Words<'a>,
    bad_number: &'static [u8],
    op: fn(&[u8]) -> Option<Op>,
) -> Request<'a> {
    let (fields @ [key, number, _], count @ 2..=3) = words.fields() else {
        return Request::Answer(ERROR);
    };
    let noreply = NoReply::of(&fields, count);
    match (Key::from_word(key), op(number)) {
        (Some(key), Some(op)) => noreply.forward(Command::classic(key, op)),
        (None, _) => noreply.answer(BAD_FORMAT),
        (_, None) => noreply.answer(bad_number),
    }
}

fn flush(words: Words<'_>, limits: &Limits) -> Request<'static> {
    let (fields @ [delay, _], count @ 0..=2) = words.fields() else {
        return Request::Answer(ERROR);
    };
    let noreply = NoReply::of(&fields, count);
    if !limits.allow_flush {
        return noreply.answer(b"CLIENT_ERROR flush_all not allowed\r\n");
    }
    let delay =
        if count == usize::from(noreply.0) { Some(Expiry(0)) } else { words::expiry(delay) };
    delay.map_or(noreply.answer(BAD_EXPIRY), |delay| Request::Flush {
        delay,
        style: noreply.style(),
    })
}

/// Accepted and ignored: the servers' logging is not a client's to change.
fn verbosity(words: Words<'_>) -> Request<'static> {
    let (fields @ [level, _], count @ 1..=2) = words.fields() else {
        return Request::Answer(ERROR);
    };
    let reply = if words::unsigned(level).is_some() { b"OK\r\n" } else { BAD_FORMAT };
    NoReply::of(&fields, count).answer(reply)
}

fn stats(mut words: Words<'_>) -> Request<'static> {
    match words.next().unwrap_or_default() {
        b"reset" => Request::Answer(b"RESET\r\n"),
        b"cachedump" | b"detail" => Request::Answer(REFUSED),
        name => StatsGroup::named(name)
            .map_or(Request::Answer(ERROR), |group| Request::Stats { group, style: Style::Line }),
    }
}
