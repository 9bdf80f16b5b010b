//! What a server owes on one connection, and to whom.
//!
//! A reply is handed on only if it is of the kind that the oldest request expects and, where it names
//! a key, names that request's. Anything else is a failure of the whole connection.
//!
//! memcached makes a system call for each `get` line, so a batch's `get`s are gathered into few. Other
//! requests go ahead of them, but never ahead of one for the same key.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::{
    abilities::Abilities,
    encode::write_line,
    expect::Expect,
    pending::{KeyQueue, OpenMultiget, Pending, key_in},
};
use crate::protocol::{
    CRLF, Command, Expiry, Failure, Key, Kind, MetaVerb, Op, Outcome, Put, Reply, ServerCommand,
};

/// A server that has handled this many bytes is busy and not stalled, so its timeout starts again.
const PROGRESS: usize = 64 * 1024;

/// Room for this many requests is not worth giving back.
const KEPT_REQUESTS: usize = 2048;

/// A request that has ended.
pub struct Answered<'a, T> {
    pub tag: T,
    /// Empty for a [`ServerCommand`].
    pub key: Key<'a>,
    pub writes: bool,
    pub retrieves: bool,
    /// How long it took.
    pub micros: u64,
    pub outcome: Outcome<'a>,
}

pub struct Pipeline<T> {
    /// What the server at the other end can do.
    pub abilities: Abilities,
    pending: VecDeque<Pending<T>>,
    /// The keys of `pending`.
    keys: KeyQueue,
    open: OpenMultiget<T>,
    /// How many of `pending`, from the front, have been [sealed](Self::seal) and so may have reached the server.
    sealed: usize,
    /// The bytes of values stored and replies received since `progressed`.
    progress: usize,
    /// When `progress` last reached [`PROGRESS`].
    progressed: Option<Instant>,
    stopwatch: Stopwatch,
}

/// Remembers the last duration that it worked out. Requests come and go in batches, so the next is mostly the same.
#[derive(Default)]
struct Stopwatch(Option<(Instant, Instant, u64)>);

impl Stopwatch {
    #[inline]
    fn micros(&mut self, since: Instant, now: Instant) -> u64 {
        let known = self.0.filter(|&(from, to, _)| (from, to) == (since, now));
        let timed = known.unwrap_or_else(|| (since, now, (now - since).as_micros() as u64));
        self.0.insert(timed).2
    }
}

impl<T> Default for Pipeline<T> {
    fn default() -> Self {
        let (pending, keys) = Default::default();
        Self {
            abilities: Abilities::default(),
            pending,
            keys,
            open: OpenMultiget { cas: false, keys: Vec::new(), pending: Vec::new() },
            sealed: 0,
            progress: 0,
            progressed: None,
            stopwatch: Stopwatch::default(),
        }
    }
}

impl<T> Pipeline<T> {
    pub fn is_empty(&self) -> bool {
        self.pending.is_empty() && self.open.pending.is_empty()
    }

    /// Requests that are sealed and unanswered.
    pub fn sealed(&self) -> usize {
        self.sealed
    }

    /// Requests that the server cannot know of yet.
    #[inline]
    pub fn unsealed(&self) -> usize {
        self.pending.len() - self.sealed + self.open.pending.len()
    }

    /// Gives back the room that only a burst needed.
    pub fn trim(&mut self) {
        self.pending.shrink_to(KEPT_REQUESTS.max(4 * self.pending.len()));
        self.keys.trim(32 * KEPT_REQUESTS);
    }

    pub fn owes_writes(&self) -> bool {
        self.pending.iter().any(|pending| pending.writes)
    }

    /// When the oldest request was made.
    pub fn oldest(&self) -> Option<Instant> {
        self.pending.front().map(|pending| pending.since).or_else(|| self.open.since())
    }

    /// When the oldest request times out.
    pub fn deadline(&self, timeout: Duration) -> Option<Instant> {
        let since = self.oldest()?;
        Some(self.progressed.map_or(since, |progressed| progressed.max(since)) + timeout)
    }

    /// Appends a command's line to `out`, or keeps a `get` for [`Pipeline::seal`] to append. The caller
    /// has [adapted](Abilities::adapt) the command, and follows it with the value and a line end.
    #[inline]
    pub fn push(&mut self, command: &Command<'_>, tag: T, now: Instant, out: &mut Vec<u8>) {
        let key = command.key.bytes();
        let pending = Pending {
            tag: Some(tag),
            expect: Expect::of(command.op),
            since: now,
            span: key.len() as u8 + 1,
            writes: command.op.effect().writes(),
            value_len: command.value_len() as u32,
        };
        if let (Op::Get { cas }, false) = (command.op, self.abilities.proxy) {
            if !self.open.takes(key, cas) {
                self.close_multiget(out);
                self.open.cas = cas;
            }
            self.open.keys.put(b" ").put(key);
            return self.open.pending.push(Pending { expect: Expect::Value, ..pending });
        }
        if !self.open.yields_to(key, now) {
            self.close_multiget(out);
        }
        write_line(command, self.abilities.meta, out);
        self.keys.push(key);
        self.pending.push_back(pending);
        if Expect::of(command.op) == Expect::LoneValue {
            self.expect(Expect::End, None, now);
        }
    }

    pub fn push_for_server(
        &mut self,
        command: ServerCommand,
        tag: Option<T>,
        now: Instant,
        out: &mut Vec<u8>,
    ) {
        self.close_multiget(out);
        let (expect, line) = match command {
            ServerCommand::Version => (Expect::Version, out.put(b"version")),
            ServerCommand::Flush(Expiry(..=0)) => (Expect::Flushed, out.put(b"flush_all")),
            ServerCommand::Flush(Expiry(delay)) => {
                (Expect::Flushed, out.put(b"flush_all ").number(delay))
            }
            ServerCommand::Stats(group) => (Expect::Stats, out.put(group.request())),
            ServerCommand::Crawl => (Expect::Crawl, out.put(b"lru_crawler crawl all")),
        };
        line.put(CRLF);
        self.expect(expect, tag, now);
    }

    /// Completes what has been appended to `out`, before any of it is sent.
    pub fn seal(&mut self, out: &mut Vec<u8>) {
        self.close_multiget(out);
        self.sealed = self.pending.len();
    }

    fn close_multiget(&mut self, out: &mut Vec<u8>) {
        let Some(since) = self.open.since() else { return };
        out.put(if self.open.cas { b"gets" } else { b"get" }).put(&self.open.keys).put(CRLF);
        self.keys.append(&mut self.open.keys);
        self.pending.extend(self.open.pending.drain(..));
        self.expect(Expect::End, None, since);
    }

    fn expect(&mut self, expect: Expect, tag: Option<T>, since: Instant) {
        self.pending.push_back(Pending {
            tag,
            expect,
            since,
            span: 0,
            writes: false,
            value_len: 0,
        });
    }

    /// Ends the requests that `reply` answers: its own, and any keys that the server passed over.
    #[inline]
    pub fn accept(
        &mut self,
        reply: &Reply<'_>,
        now: Instant,
        mut deliver: impl FnMut(Answered<'_, T>),
    ) -> Result<(), Failure> {
        let found = if self.is_next_hit(reply) {
            Some((0, Outcome::Reply(reply)))
        } else {
            self.find(reply)
        };
        let (misses, outcome) = found.ok_or(Failure::Protocol)?;
        for _ in 0..misses {
            self.pop(Outcome::Miss, now, &mut deliver);
        }
        let takes_end = matches!(outcome, Outcome::Refused(..))
            && self.pending.front().is_some_and(|pending| pending.expect == Expect::LoneValue);
        self.pop(outcome, now, &mut deliver);
        self.sealed -= misses + 1;
        if takes_end {
            self.pop(outcome, now, &mut deliver);
            self.sealed -= 1;
        }
        self.progress += reply.frame.len();
        if self.progress >= PROGRESS {
            (self.progress, self.progressed) = (0, Some(now));
        }
        Ok(())
    }

    /// Whether `reply` is the value of the very next key, as most are.
    #[inline]
    fn is_next_hit(&self, reply: &Reply<'_>) -> bool {
        let next = self
            .pending
            .front()
            .filter(|pending| self.sealed > 0 && pending.expect == Expect::Value);
        let span = next.and_then(|pending| self.keys.pending()?.get(..pending.span.into()));
        reply.kind == Kind::Value && span.is_some_and(|span| key_in(span).bytes() == reply.key())
    }

    /// The position of the request that `reply` ends, and how.
    #[inline]
    fn find<'a>(&self, reply: &'a Reply<'a>) -> Option<(usize, Outcome<'a>)> {
        let mut keys = self.keys.pending()?;
        for (position, pending) in self.pending.iter().take(self.sealed).enumerate() {
            let (span, rest) = keys.split_at_checked(pending.span.into())?;
            let key = key_in(span);
            match (pending.expect, reply.kind) {
                (Expect::Value | Expect::LoneValue, Kind::Value) if reply.key() == key.bytes() => {
                    return Some((position, Outcome::Reply(reply)));
                }
                (Expect::Value | Expect::LoneValue, Kind::Value | Kind::End) => {}
                (expect, _) => return Some((position, expect.classify(reply, key)?)),
            }
            keys = rest;
        }
        None
    }

    /// Ends every request. The caller discards whatever it has not sent.
    pub fn fail(
        &mut self,
        failure: Failure,
        now: Instant,
        mut deliver: impl FnMut(Answered<'_, T>),
    ) {
        self.close_multiget(&mut Vec::new());
        while !self.is_empty() {
            self.pop(Outcome::Failed(failure), now, &mut deliver);
        }
        *self = Self::default();
    }

    #[inline]
    fn pop(
        &mut self,
        outcome: Outcome<'_>,
        now: Instant,
        deliver: &mut impl FnMut(Answered<'_, T>),
    ) {
        let Some(Pending { tag, expect, since, span, writes, value_len }) =
            self.pending.pop_front()
        else {
            return;
        };
        self.progress += value_len as usize;
        if let Some(tag) = tag {
            let micros = self.stopwatch.micros(since, now);
            let key = self.keys.front(span);
            let retrieves =
                matches!(expect, Expect::Value | Expect::LoneValue | Expect::Meta(MetaVerb::Get));
            deliver(Answered { tag, key, writes, retrieves, micros, outcome });
        }
        self.keys.pop(span);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a server is sent for requests such as "get a", each made so many milliseconds in.
    fn sent(requests: &[(u64, &str)]) -> String {
        let (mut pipeline, mut out, start) = (Pipeline::default(), Vec::new(), Instant::now());
        for (millis, request) in requests {
            let (verb, key) = request.split_once(' ').unwrap();
            let delete = Command::delete(Key::new(key.as_bytes()).unwrap());
            let op = if verb == "delete" { Op::Delete } else { Op::Get { cas: verb == "gets" } };
            pipeline.push(
                &Command { op, ..delete },
                (),
                start + Duration::from_millis(*millis),
                &mut out,
            );
        }
        pipeline.seal(&mut out);
        String::from_utf8(out).unwrap().replace("\r\n", ";")
    }

    #[test]
    fn gets_share_a_line_behind_writes_to_other_keys() {
        assert_eq!(sent(&[(0, "get a"), (0, "delete x"), (0, "get x")]), "delete x;get a x;");
    }

    #[test]
    fn write_stays_behind_a_get_of_its_key_or_an_older_one() {
        assert_eq!(sent(&[(0, "get a"), (0, "delete a"), (0, "get a")]), "get a;delete a;get a;");
        assert_eq!(sent(&[(0, "get a"), (1, "get b"), (1, "delete x")]), "get a b;delete x;");
    }

    #[test]
    fn get_and_gets_keep_their_order() {
        assert_eq!(sent(&[(0, "get a"), (0, "gets a"), (0, "get a")]), "get a;gets a;get a;");
    }
}
