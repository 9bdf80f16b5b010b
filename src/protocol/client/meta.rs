//! Meta commands. Flags are checked as the newest memcached checks them and then written out afresh,
//! without `q` and without those that the command ignores, and with `k` so that the reply names its key.

use super::{
    echo::Echo,
    line::Line,
    request::{Limits, Request, Scratch, Step},
    style::Style,
};
use crate::protocol::{
    CRLF, Command, Effect, Key, Kind, MetaVerb, Op, Put,
    error_lines::{BAD_CHUNK, BAD_FORMAT, TOO_LARGE},
    words::{self, Words},
};

/// The most words in a line, the command included.
const MAX_WORDS: usize = 20;
/// The longest opaque token, its `O` included.
const MAX_OPAQUE: usize = 32;
const BAD_TOKEN: &[u8] = b"CLIENT_ERROR bad token in command line format\r\n";

type ErrorLine = &'static [u8];

/// `mg`, `md` and `ma`.
pub fn keyed<'a>(verb: MetaVerb, mut words: Words<'a>, scratch: &'a mut Scratch) -> Request<'a> {
    let Some(key) = words.next() else { return Request::invalid(BAD_FORMAT) };
    match translate(verb, key, words, scratch) {
        Ok((command, style, preset)) => Request::Forward { command, style, preset },
        Err(error) => Request::invalid(error),
    }
}

pub fn set<'a>(
    line: &Line<'a>,
    mut words: Words<'a>,
    limits: &Limits,
    scratch: &'a mut Scratch,
) -> Step<'a> {
    let (key, length) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    let Some(length) = words::length(length) else {
        return line.skipping(words::meant_length(length), Request::invalid(BAD_FORMAT));
    };
    let (command, style, _) = match translate(MetaVerb::Set, key, words, scratch) {
        Ok(translated) => translated,
        Err(error) => return line.skipping(Some(length), Request::invalid(error)),
    };
    if length > limits.max_value_size {
        // Unlike the classic commands, `ms` removes the old value in every mode.
        let command = Command::delete(command.key);
        return line.skipping(
            Some(length),
            Request::Forward { command, style: Style::TooLarge, preset: TOO_LARGE },
        );
    }
    line.with_value(length, |value| match value {
        Some(_) => Request::Forward { command: Command { value, ..command }, style, preset: b"" },
        None => Request::invalid(BAD_CHUNK),
    })
}

/// `me`.
pub fn debug<'a>(mut words: Words<'a>, scratch: &'a mut Scratch) -> Request<'a> {
    let key = words.next().and_then(Key::from_word);
    let base64 = words.next() == Some(b"b");
    let key =
        if base64 { key.and_then(|key| Key::decode(key.bytes(), &mut scratch.key)) } else { key };
    let Some(key) = key else { return Request::invalid(BAD_FORMAT) };
    // The server may print the key raw.
    if key.bytes().contains(&b'\n') {
        return Request::invalid(b"CLIENT_ERROR me cannot show a key with a line feed\r\n");
    }
    let op = Op::Meta { verb: MetaVerb::Debug, base64, effect: Effect::Read, any_form: false };
    let style = Style::Meta { hide: None, echo: Echo::Keep };
    Request::Forward { command: Command::classic(key, op), style, preset: b"EN\r\n" }
}

/// The command without its value, its style, and its reply to a miss.
fn translate<'a>(
    verb: MetaVerb,
    key: &'a [u8],
    given: Words<'a>,
    scratch: &'a mut Scratch,
) -> Result<(Command<'a>, Style, &'a [u8]), ErrorLine> {
    let Scratch { key: decoded, flags, reply } = scratch;
    // memcached gives up on the whole line at a word that cannot begin a flag.
    let is_flag = |word: &[u8]| matches!(word.first(), Some(b'0'..=b'9' | b'A'..=b'z'));
    if !given.clone().all(is_flag) {
        return Err(BAD_FORMAT);
    }
    let worded = |error: ErrorLine| -> ErrorLine {
        match verb {
            MetaVerb::Arithmetic => b"CLIENT_ERROR invalid or duplicate flag\r\n",
            _ => error,
        }
    };
    let key = Key::from_word(key).ok_or(worded(BAD_FORMAT))?;
    if given.clone().count() + 2 + usize::from(verb == MetaVerb::Set) > MAX_WORDS {
        return Err(worded(b"CLIENT_ERROR options flags are too long\r\n"));
    }
    let base64 = given.clone().any(|flag| flag.starts_with(b"b"));
    let key = if base64 { Key::decode(key.bytes(), decoded) } else { Some(key) };
    let (key, seen) = copy_flags(verb, key, given, flags).map_err(worded)?;
    check_mode_and_opaque(verb, flags)?;

    let quiet = seen.has(b'q');
    reply.clear();
    if verb == MetaVerb::Get && !quiet {
        write_miss(key, base64, flags, reply);
    }
    let echo = arrange_echo(key, seen.has(b'k'), flags);
    let hide = quiet.then_some(match verb {
        MetaVerb::Get => Kind::Miss,
        MetaVerb::Arithmetic if seen.has(b'v') => Kind::MetaValue,
        _ => Kind::Done,
    });
    let op = Op::Meta { verb, base64, effect: Effect::of(verb, flags), any_form: false };
    Ok((Command { key, op, flags, value: None }, Style::Meta { hide, echo }, reply))
}

/// Makes `flags` ask for the key exactly if that is safe, and says how to put the reply right.
fn arrange_echo(key: Key<'_>, wanted: bool, flags: &mut Vec<u8>) -> Echo {
    if !wanted {
        flags.put(key.echo_flag().as_bytes());
        return Echo::Remove;
    }
    let unsafe_at = memchr::memmem::find(flags, b" k").filter(|_| !key.is_text());
    unsafe_at.map_or(Echo::Keep, |at| {
        flags.drain(at..at + 2);
        Echo::after(&flags[..at])
    })
}

#[derive(Clone, Copy, Default)]
struct Letters(u128);

impl Letters {
    fn has(self, letter: u8) -> bool {
        self.0 >> (letter & 127) & 1 == 1
    }
}

/// The flags that a command acts on. Leaving out the rest keeps every line under [`MAX_WORDS`],
/// whatever is added to it. A server that does not know `E` or `x` says so itself, and safely.
fn forwarded(verb: MetaVerb) -> &'static [u8] {
    match verb {
        MetaVerb::Get => b"cfhklstuvxCENORT",
        MetaVerb::Set => b"cksxCEFIMNOT",
        MetaVerb::Delete => b"kxCEFIOT",
        MetaVerb::Arithmetic => b"cktvxCDEJMNOT",
        MetaVerb::Debug => b"",
    }
}

/// As in memcached, an unknown or repeated flag is reported at once, and otherwise the last fault.
fn copy_flags<'a>(
    verb: MetaVerb,
    key: Option<Key<'a>>,
    given: Words<'_>,
    out: &mut Vec<u8>,
) -> Result<(Key<'a>, Letters), ErrorLine> {
    let mut seen = Letters::default();
    let mut fault: Option<ErrorLine> = None;
    out.clear();
    for (&letter, token) in given.filter_map(<[u8]>::split_first) {
        if seen.has(letter) {
            return Err(b"CLIENT_ERROR duplicate flag\r\n");
        }
        seen.0 |= 1 << (letter & 127);
        let start = out.len();
        out.put(&[b' ', letter]);
        let written: Result<_, ErrorLine> = match letter {
            b'b' => key.map(|_| &mut *out).ok_or(b"CLIENT_ERROR error decoding key\r\n"),
            b'N' | b'R' | b'T' => {
                words::expiry(token).map(|time| out.number(time.0)).ok_or(BAD_TOKEN)
            }
            b'C' | b'E' => words::unsigned(token).map(|cas| out.number(cas)).ok_or(BAD_TOKEN),
            b'F' => words::flags(token)
                .map(|flags| out.number(flags))
                .ok_or(fault.unwrap_or(BAD_FORMAT)),
            b'J' => words::unsigned(token)
                .map(|initial| out.number(initial))
                .ok_or(b"CLIENT_ERROR invalid numeric initial value\r\n"),
            b'D' => words::unsigned(token)
                .map(|delta| out.number(delta))
                .ok_or(b"CLIENT_ERROR invalid numeric delta value\r\n"),
            // Only its first character counts.
            b'M' => Ok(out.put(token.get(..1).unwrap_or(b"?"))),
            b'O' => Ok(out.put(token)),
            _ if b"cfhklqstuvxILP".contains(&letter) => Ok(&mut *out),
            _ => return Err(b"CLIENT_ERROR invalid flag\r\n"),
        };
        fault = written.err().or(fault);
        if !forwarded(verb).contains(&letter) {
            out.truncate(start);
        }
    }
    match (fault, key) {
        (None, Some(key)) => Ok((key, seen)),
        (fault, _) => Err(fault.unwrap_or(BAD_FORMAT)),
    }
}

fn check_mode_and_opaque(verb: MetaVerb, flags: &[u8]) -> Result<(), ErrorLine> {
    let mut opaque_fits = true;
    for flag in Words::new(flags) {
        match (flag, verb) {
            ([b'M', mode], MetaVerb::Set) if !b"SEAPR".contains(mode) => {
                return Err(b"CLIENT_ERROR invalid mode for ms M token\r\n");
            }
            ([b'M', mode], MetaVerb::Arithmetic) if !b"I+D-".contains(mode) => {
                return Err(b"CLIENT_ERROR invalid mode for ma M token\r\n");
            }
            ([b'O', ..], _) => opaque_fits = flag.len() <= MAX_OPAQUE,
            _ => {}
        }
    }
    if opaque_fits { Ok(()) } else { Err(b"CLIENT_ERROR opaque token too long\r\n") }
}

/// What a server would say to this `mg` if it lacked the key.
fn write_miss(key: Key<'_>, base64: bool, flags: &[u8], out: &mut Vec<u8>) {
    out.put(b"EN");
    for flag in Words::new(flags) {
        if flag.starts_with(b"O") {
            out.put(b" ").put(flag);
        } else if flag == b"k" {
            key.write_echo(base64, out);
        }
    }
    out.put(CRLF);
}
