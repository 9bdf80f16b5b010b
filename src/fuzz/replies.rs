//! A server's bytes, and what they make the proxy tell a client.

use std::time::Instant;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};

use super::{
    Stream, however_split,
    requests::{self, Event, LIMITS},
    stretched,
};
use crate::protocol::{
    Answered, Command, Failure, Framed, Key, Kind, MAX_STATS, Outcome, OwnedCommand, Reply, Style,
    metadump::{self, Line},
};

const MAX_VALUE: usize = LIMITS.max_value_size;
/// A line, a value and its line end.
const MAX_REPLY: usize = 2048 + MAX_VALUE + 2;

/// A request that a server has been sent.
struct Asked {
    command: OwnedCommand,
    style: Style,
    preset: Vec<u8>,
}

/// A client's requests in any protocol, then `=>`, then what the server says to them.
pub fn replies(input: &[u8]) {
    let Some(at) = memchr::memmem::find(input, b"=>") else { return };
    let forwarded = |event| match event {
        Event::Forward { command, style, preset } => Some(Asked { command, style, preset }),
        _ => None,
    };
    let asked: Vec<Asked> =
        requests::parse(Stream::whole(&input[..at])).into_iter().filter_map(forwarded).collect();
    let told = however_split(&stretched(&input[at + 2..]), |stream| answer(&asked, stream));
    assert!(told.iter().all(Option::is_some), "every request ends");
}

/// What each request's client is told, if the connection ends with `stream`.
fn answer(asked: &[Asked], mut stream: Stream<'_>) -> Vec<Option<Vec<u8>>> {
    let (mut pipeline, _) = requests::send(asked.iter().map(|asked| &asked.command));
    let (mut told, now) = (vec![None; asked.len()], Instant::now());
    let mut deliver = |answered: Answered<'_, usize>| {
        let before = told[answered.tag].replace(render(&asked[answered.tag], &answered));
        assert_eq!(before, None, "a request ends once");
    };
    let failure = loop {
        match Reply::parse(stream.unread(), MAX_VALUE) {
            Ok(Framed::Reply(reply)) => match pipeline.accept(&reply, now, &mut deliver) {
                Ok(()) => stream.consume(reply.frame.len()),
                Err(failure) => break failure,
            },
            Ok(Framed::Incomplete { need }) if stream.wait(need, longest(stream.unread())) => {}
            Ok(Framed::Incomplete { .. }) => break Failure::Closed,
            Err(failure) => break failure,
        }
    };
    pipeline.fail(failure, now, &mut deliver);
    told
}

/// The most that the reply which `start` begins may take.
fn longest(start: &[u8]) -> usize {
    if start.starts_with(b"STAT") { MAX_STATS } else { MAX_REPLY }
}

/// The client must get nothing or one whole reply, and no value that names another key.
fn render(asked: &Asked, answered: &Answered<'_, usize>) -> Vec<u8> {
    let key = asked.command.key.as_key();
    assert_eq!(answered.key, key);
    if let Outcome::Reply(reply) = answered.outcome {
        assert!(reply.data().len() <= MAX_VALUE);
        if reply.kind == Kind::Value {
            assert!(reply.frame.starts_with(&[b"VALUE ", key.bytes(), b" "].concat()));
        }
    }
    let mut told = asked.preset.clone();
    let rest = asked.style.render(key, answered.outcome, &mut told);
    told.extend_from_slice(rest);
    let framed = match told[..] {
        [] => 0,
        [0x81, _, _, _, _, _, _, _, a, b, c, d, ..] => {
            24 + u32::from_be_bytes([a, b, c, d]) as usize
        }
        _ => text_length(&told),
    };
    assert_eq!(framed, told.len(), "{}", told.escape_ascii());
    told
}

/// How much of `bytes` a text client takes for one reply.
fn text_length(bytes: &[u8]) -> usize {
    let line = bytes.split_inclusive(|&byte| byte == b'\n').next().unwrap_or_default();
    let text = String::from_utf8_lossy(line.strip_suffix(b"\r\n").expect("a line end"));
    match text.split(' ').collect::<Vec<_>>()[..] {
        ["VA", length, ..] | ["VALUE", _, _, length, ..] => {
            line.len() + length.parse::<usize>().expect("a length") + 2
        }
        _ => line.len(),
    }
}

/// A server's listing of its keys. Whatever key it names can be deleted safely, and every key can be named.
pub fn metadump(input: &[u8]) {
    for line in stretched(input).split_inclusive(|&byte| byte == b'\n') {
        if let Line::Key(key) = metadump::parse(line) {
            requests::assert_arrive_as_meant(&[Command::delete(key.as_key()).into()]);
        }
        let listed = format!("key={} exp=-1\n", percent_encode(line, NON_ALPHANUMERIC));
        let expected = Key::new(line).map_or(Line::Nothing, |key| Line::Key(key.into()));
        assert_eq!(metadump::parse(listed.as_bytes()), expected);
    }
}
