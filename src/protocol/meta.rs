//! Meta commands. Flags are checked as memcached checks them and then written out afresh, without
//! `q` and without those that the command ignores, and with `k` so that the reply names its key.

use super::{
    CRLF, Command, Effect, Key, Kind, Limits, MetaVerb, Op, Put, Request, Scratch, Step, Style,
    request::Line,
    style::Echo,
    text::{BAD_CHUNK, BAD_FORMAT, ERROR, TOO_LARGE},
    words::{self, Words},
};

/// The most words in a line, the command included.
const MAX_WORDS: usize = 19;
/// The longest opaque token, its `O` included.
const MAX_OPAQUE: usize = 32;
const BAD_TOKEN: &[u8] = b"CLIENT_ERROR bad token in command line format\r\n";

type Refusal = &'static [u8];

/// `mg`, `md` and `ma`.
pub fn keyed<'a>(verb: MetaVerb, mut words: Words<'a>, scratch: &'a mut Scratch) -> Request<'a> {
    let Some(word) = words.next() else { return Request::Answer(ERROR) };
    let Some(key) = Key::from_word(word) else { return Request::Answer(BAD_FORMAT) };
    if words.clone().count() + 2 > MAX_WORDS {
        return Request::Answer(match verb {
            MetaVerb::Get => b"CLIENT_ERROR options flags are too long\r\n",
            _ => b"CLIENT_ERROR options flags too long\r\n",
        });
    }
    match translate(verb, key, words, scratch) {
        Ok((command, style, preset)) => Request::Forward { command, style, preset },
        Err(refusal) => Request::Answer(refusal),
    }
}

pub fn set<'a>(
    line: &Line<'a>,
    mut words: Words<'a>,
    limits: &Limits,
    scratch: &'a mut Scratch,
) -> Step<'a> {
    let Some(word) = words.next() else { return line.answer(ERROR) };
    // A NUL may have cut the length off.
    let skipped = Words::new(line.text).nth(2).and_then(words::length);
    let refuse = |refusal| line.skipping(skipped, Request::Answer(refusal));
    let Some(key) = Key::from_word(word) else { return refuse(BAD_FORMAT) };
    if words.clone().count() + 2 > MAX_WORDS {
        return refuse(b"CLIENT_ERROR options flags too long\r\n");
    }
    let Some(length) = words.next().and_then(words::length) else { return refuse(BAD_FORMAT) };
    let (command, style, _) = match translate(MetaVerb::Set, key, words, scratch) {
        Ok(translated) => translated,
        Err(refusal) => return line.skipping(Some(length), Request::Answer(refusal)),
    };
    if length > limits.max_value_size {
        // Unlike the classic commands, `ms` removes the old value in every mode.
        let command = Command::delete(command.key);
        return line.skipping(
            Some(length),
            Request::Forward { command, style: Style::Preset, preset: TOO_LARGE },
        );
    }
    line.with_value(length, |value| match value {
        Some(_) => Request::Forward { command: Command { value, ..command }, style, preset: b"" },
        None => Request::Answer(BAD_CHUNK),
    })
}

/// `me`.
pub fn debug<'a>(mut words: Words<'a>, scratch: &'a mut Scratch) -> Request<'a> {
    let key = words.next().and_then(Key::from_word);
    let base64 = words.next() == Some(b"b");
    let key =
        if base64 { key.and_then(|key| Key::decode(key.bytes(), &mut scratch.key)) } else { key };
    let Some(key) = key else { return Request::Answer(BAD_FORMAT) };
    // The server may print the key raw.
    if key.bytes().contains(&b'\n') {
        return Request::Answer(b"CLIENT_ERROR me cannot show a key with a line feed\r\n");
    }
    let op = Op::Meta { verb: MetaVerb::Debug, base64, effect: Effect::Read };
    let style = Style::Meta { hide: None, echo: Echo::Keep };
    Request::Forward { command: Command::classic(key, op), style, preset: b"EN\r\n" }
}

/// What a command with these checked flags does to its item.
pub fn effect(verb: MetaVerb, flags: &[u8]) -> Effect {
    let any = |letters: &[u8]| {
        Words::new(flags).any(|flag| flag.first().is_some_and(|l| letters.contains(l)))
    };
    let conditional = || {
        Words::new(flags).any(|flag| matches!(flag, [b'C', ..] | [b'M', b'E' | b'A' | b'P' | b'R']))
    };
    match verb {
        MetaVerb::Get if any(b"NRT") => Effect::Update,
        MetaVerb::Get if any(b"cC") => Effect::ReadForUpdate,
        MetaVerb::Get | MetaVerb::Debug => Effect::Read,
        MetaVerb::Set if !conditional() => Effect::Overwrite,
        MetaVerb::Delete if !any(b"CIx") => Effect::Delete,
        MetaVerb::Set | MetaVerb::Delete | MetaVerb::Arithmetic => Effect::Update,
    }
}

/// The command without its value, its style, and its reply to a miss.
fn translate<'a>(
    verb: MetaVerb,
    key: Key<'a>,
    given: Words<'a>,
    scratch: &'a mut Scratch,
) -> Result<(Command<'a>, Style, &'a [u8]), Refusal> {
    let Scratch { key: decoded, flags, reply } = scratch;
    let base64 = given.clone().any(|flag| flag.starts_with(b"b"));
    let key = if base64 { Key::decode(key.bytes(), decoded) } else { Some(key) };
    let (key, seen) = copy_flags(verb, key, given, flags).map_err(|refusal| match verb {
        MetaVerb::Delete | MetaVerb::Arithmetic => b"CLIENT_ERROR invalid or duplicate flag\r\n",
        _ => refusal,
    })?;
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
    let op = Op::Meta { verb, base64, effect: effect(verb, flags) };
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
/// whatever is added to it. Whether `E` and `x` are known is the server's to say.
fn forwarded(verb: MetaVerb) -> &'static [u8] {
    match verb {
        MetaVerb::Get => b"cfhklstuvxCENORT",
        MetaVerb::Set => b"cksxCEFIMNOT",
        MetaVerb::Delete => b"kxCEIOT",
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
) -> Result<(Key<'a>, Letters), Refusal> {
    let mut seen = Letters::default();
    let mut fault: Option<Refusal> = None;
    out.clear();
    for (&letter, token) in given.filter_map(<[u8]>::split_first) {
        if letter >= 127 || seen.has(letter) {
            return Err(b"CLIENT_ERROR duplicate flag\r\n");
        }
        seen.0 |= 1 << letter;
        let start = out.len();
        out.put(&[b' ', letter]);
        let written: Result<_, Refusal> = match letter {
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
            b'M' if token.len() != 1 => Err(b"CLIENT_ERROR incorrect length for M token\r\n"),
            b'M' | b'O' => Ok(out.put(token)),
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

fn check_mode_and_opaque(verb: MetaVerb, flags: &[u8]) -> Result<(), Refusal> {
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
