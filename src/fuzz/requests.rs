//! A client's bytes, and what they make the proxy send to a server.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant, SystemTime},
};

use super::{Stream, however_split, stretched};
use crate::protocol::{
    self, Expiry, Key, KeyBuf, Limits, Op, OwnedCommand, Parser, Pipeline, Request, Scratch,
    StatsGroup, Step, Style,
};

/// Small, so that inputs pass them often. A retrieval may still be longer than any other line.
pub(super) const LIMITS: Limits =
    Limits { max_value_size: 300, max_retrieval: 20 * 1024, allow_flush: true };
const MAX_UPSTREAM_LINE: usize = 8 * 1024;

/// A request that owns its parts.
#[derive(Debug, PartialEq)]
pub(super) enum Event {
    Forward { command: OwnedCommand, style: Style, preset: Vec<u8> },
    Answer(Vec<u8>),
    Close(Vec<u8>),
    Flush(Expiry, Style),
    Stats(StatsGroup, Style),
}

/// Classic and meta requests.
pub fn text(input: &[u8]) {
    check(&[b"mn\r\n", &*stretched(input)].concat());
}

/// Binary requests.
pub fn binary(input: &[u8]) {
    let mut noop = [0; 24];
    noop[..2].copy_from_slice(&[0x80, 0x0a]);
    check(&[&noop, &*stretched(input)].concat());
}

fn check(input: &[u8]) {
    let mut commands = Vec::new();
    for event in however_split(input, parse) {
        if let Event::Forward { command, .. } = event {
            assert!(Key::new(command.key.as_key().bytes()).is_some(), "{command:?}");
            assert!(command.value.as_ref().is_none_or(|v| v.len() <= LIMITS.max_value_size));
            commands.push(command);
        }
    }
    assert_arrive_as_meant(&commands);
    // As they are sent to a stand-in.
    for command in &mut commands {
        command.cap_life(Duration::from_mins(5), SystemTime::UNIX_EPOCH);
    }
    assert_arrive_as_meant(&commands);
}

pub(super) fn parse(mut stream: Stream<'_>) -> Vec<Event> {
    let (mut parser, mut scratch, mut events) = (Parser::default(), Scratch::default(), Vec::new());
    while !matches!(events.last(), Some(Event::Close(_))) {
        let Step { request, used, next } =
            protocol::parse(parser, stream.unread(), &LIMITS, &mut scratch);
        parser = next;
        events.extend(match request {
            Request::Incomplete { need } if stream.wait(need, LIMITS.max_retrieval) => continue,
            Request::Incomplete { .. } => break,
            Request::Answer([]) | Request::Refuse(_, []) | Request::ForbiddenFlush([]) => None,
            Request::Answer(reply) | Request::Refuse(_, reply) | Request::ForbiddenFlush(reply) => {
                Some(Event::Answer(reply.to_vec()))
            }
            Request::Quit(reply) | Request::Close(reply) => Some(Event::Close(reply.to_vec())),
            Request::Flush { delay, style } => Some(Event::Flush(delay, style)),
            Request::Stats { group, style } => Some(Event::Stats(group, style)),
            Request::Forward { command, style, preset } => {
                Some(Event::Forward { command: command.into(), style, preset: preset.to_vec() })
            }
        });
        stream.consume(used);
    }
    events
}

/// A pipeline that has sent `commands`, each tagged with its position, and the bytes that it sent.
pub(super) fn send<'a>(
    commands: impl IntoIterator<Item = &'a OwnedCommand>,
) -> (Pipeline<usize>, Vec<u8>) {
    let (mut pipeline, mut sent, now) = (Pipeline::default(), Vec::new(), Instant::now());
    for (position, command) in commands.into_iter().enumerate() {
        pipeline.push(&command.as_command(), position, now, &mut sent);
        if let Some(value) = &command.value {
            sent.extend_from_slice(value);
            sent.extend_from_slice(b"\r\n");
        }
    }
    pipeline.seal(&mut sent);
    (pipeline, sent)
}

/// A server must read what it is sent as these commands and nothing else, and answer every one.
///
/// The proxy's own parser stands in for the server's. The differential tests hold the two alike.
pub(super) fn assert_arrive_as_meant(commands: &[OwnedCommand]) {
    let (_, sent) = send(commands);
    let (mut parser, mut scratch, mut unread) = (Parser::default(), Scratch::default(), &sent[..]);
    let (mut mid_line, mut arrived) = (false, Vec::new());
    for _ in commands {
        let line = || unread.iter().position(|&byte| byte == b'\n').expect("a line end");
        assert!(mid_line || line() < MAX_UPSTREAM_LINE);
        let Step { request, used, next } = protocol::parse(parser, unread, &LIMITS, &mut scratch);
        let Request::Forward { command, style, .. } = request else {
            panic!("{} is read as {request:?}", unread.escape_ascii());
        };
        let quiet =
            matches!(style, Style::Preset | Style::TooLarge | Style::Meta { hide: Some(_), .. });
        assert!(!quiet, "{command:?} may get no reply");
        arrived.push(command.into());
        (parser, unread) = (next, &unread[used..]);
        mid_line = style == Style::Value { last: false };
    }
    assert_eq!(unread, b"");
    assert_eq!(by_key(&arrived), by_key(commands));
}

/// An operation and its value.
type OpAndValue<'a> = (Op, Option<&'a [u8]>);

/// What is asked of each key, in order.
fn by_key(commands: &[OwnedCommand]) -> BTreeMap<&KeyBuf, Vec<OpAndValue<'_>>> {
    let mut keys = BTreeMap::<_, Vec<_>>::new();
    for command in commands {
        let mut op = command.op;
        // It tells who sent the command, which a server cannot see.
        if let Op::Meta { any_form, .. } = &mut op {
            *any_form = false;
        }
        keys.entry(&command.key).or_default().push((op, command.value.as_deref()));
    }
    keys
}
