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
    Abilities, CRLF, Command, Expiry, Failure, Key, Kind, MetaVerb, Op, Outcome, Put, Reply,
    StatsGroup, expect::Expect,
};

/// `get`s are merged into lines of at most this length, half of memcached's read buffer.
const MAX_MERGED: usize = 8 * 1024;

/// A server that gets through this many bytes is busy, not stalled, and its time starts anew.
const PROGRESS: usize = 64 * 1024;

/// Room for this many requests is not worth giving back.
const KEPT: usize = 2048;

/// A request that concerns the whole server.
#[derive(Clone, Copy, Debug)]
pub enum Order {
    Version,
    Flush(Expiry),
    Stats(StatsGroup),
    /// Starts to reclaim the items that have expired or been flushed.
    Crawl,
}

struct Owed<T> {
    tag: Option<T>,
    expect: Expect,
    since: Instant,
    /// The length of its key and the space before it, if it has one.
    span: u8,
    writes: bool,
    value_len: u32,
}

/// A request that has ended.
pub struct Answered<'a, T> {
    pub tag: T,
    /// Empty for an [`Order`].
    pub key: Key<'a>,
    pub writes: bool,
    pub retrieves: bool,
    /// How long it took.
    pub micros: u64,
    pub outcome: Outcome<'a>,
}

/// A `get` or `gets` line that is not written yet, so that more keys may join.
struct OpenLine<T> {
    cas: bool,
    /// Each key, after a space.
    keys: Vec<u8>,
    owed: Vec<Owed<T>>,
}

impl<T> OpenLine<T> {
    #[inline]
    fn takes(&self, key: &[u8], cas: bool) -> bool {
        self.cas == cas && self.keys.len() + key.len() < MAX_MERGED - 8
    }

    /// Whether another request may go first. One made later may not, so that the oldest stays in front.
    #[inline]
    fn yields_to(&self, key: &[u8], now: Instant) -> bool {
        self.since() == Some(now) && !self.has(key)
    }

    #[inline]
    fn has(&self, key: &[u8]) -> bool {
        let mut rest = &self.keys[..];
        let mut keys = self.owed.iter().map_while(|owed| rest.split_off(..usize::from(owed.span)));
        // Keys tend to differ at their ends.
        keys.any(|span| span.last() == key.last() && key_in(span).bytes() == key)
    }

    fn since(&self) -> Option<Instant> {
        self.owed.first().map(|owed| owed.since)
    }
}

pub struct Pipeline<T> {
    /// Of the server at the other end.
    pub abilities: Abilities,
    owed: VecDeque<Owed<T>>,
    /// The keys of `owed`, each after a space, from `first_key` on.
    keys: Vec<u8>,
    first_key: usize,
    open: OpenLine<T>,
    /// How many of `owed` the server can know of.
    sealed: usize,
    /// Bytes got through since `progressed`.
    progress: usize,
    progressed: Option<Instant>,
    /// The last duration worked out, and from which times. Requests come and go in batches.
    timed: Option<(Instant, Instant, u64)>,
}

impl<T> Default for Pipeline<T> {
    fn default() -> Self {
        let (owed, keys) = Default::default();
        Self {
            abilities: Abilities::default(),
            owed,
            keys,
            first_key: 0,
            open: OpenLine { cas: false, keys: Vec::new(), owed: Vec::new() },
            sealed: 0,
            progress: 0,
            progressed: None,
            timed: None,
        }
    }
}

impl<T> Pipeline<T> {
    pub fn is_empty(&self) -> bool {
        self.owed.is_empty() && self.open.owed.is_empty()
    }

    /// Requests that are sealed and unanswered.
    pub fn sealed(&self) -> usize {
        self.sealed
    }

    /// Requests that the server cannot know of yet.
    #[inline]
    pub fn unsealed(&self) -> usize {
        self.owed.len() - self.sealed + self.open.owed.len()
    }

    /// Gives back the room that only a burst needed.
    pub fn trim(&mut self) {
        self.owed.shrink_to(KEPT.max(4 * self.owed.len()));
        self.keys.shrink_to((32 * KEPT).max(4 * self.keys.len()));
    }

    pub fn owes_writes(&self) -> bool {
        self.owed.iter().any(|owed| owed.writes)
    }

    /// When the oldest request was made.
    pub fn oldest(&self) -> Option<Instant> {
        self.owed.front().map(|owed| owed.since).or_else(|| self.open.since())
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
        let owed = Owed {
            tag: Some(tag),
            expect: Expect::of(command.op),
            since: now,
            span: key.len() as u8 + 1,
            writes: command.op.effect().writes(),
            value_len: command.value_len() as u32,
        };
        if let (Op::Get { cas }, false) = (command.op, self.abilities.proxy) {
            if !self.open.takes(key, cas) {
                self.close_line(out);
                self.open.cas = cas;
            }
            self.open.keys.put(b" ").put(key);
            return self.open.owed.push(Owed { expect: Expect::Value, ..owed });
        }
        if !self.open.yields_to(key, now) {
            self.close_line(out);
        }
        command.write_line(self.abilities.meta, out);
        self.keys.put(b" ").put(key);
        self.owed.push_back(owed);
        if Expect::of(command.op) == Expect::LoneValue {
            self.expect(Expect::End, None, now);
        }
    }

    pub fn order(&mut self, order: Order, tag: Option<T>, now: Instant, out: &mut Vec<u8>) {
        self.close_line(out);
        let (expect, line) = match order {
            Order::Version => (Expect::Version, out.put(b"version")),
            Order::Flush(Expiry(..=0)) => (Expect::Flushed, out.put(b"flush_all")),
            Order::Flush(Expiry(delay)) => (Expect::Flushed, out.put(b"flush_all ").number(delay)),
            Order::Stats(group) => (Expect::Stats, out.put(group.request())),
            Order::Crawl => (Expect::Crawl, out.put(b"lru_crawler crawl all")),
        };
        line.put(CRLF);
        self.expect(expect, tag, now);
    }

    /// Completes what has been appended to `out`, before any of it is sent.
    pub fn seal(&mut self, out: &mut Vec<u8>) {
        self.close_line(out);
        self.sealed = self.owed.len();
    }

    fn close_line(&mut self, out: &mut Vec<u8>) {
        let Some(since) = self.open.since() else { return };
        out.put(if self.open.cas { b"gets" } else { b"get" }).put(&self.open.keys).put(CRLF);
        self.keys.append(&mut self.open.keys);
        self.owed.extend(self.open.owed.drain(..));
        self.expect(Expect::End, None, since);
    }

    fn expect(&mut self, expect: Expect, tag: Option<T>, since: Instant) {
        self.owed.push_back(Owed { tag, expect, since, span: 0, writes: false, value_len: 0 });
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
            && self.owed.front().is_some_and(|owed| owed.expect == Expect::LoneValue);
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
        let next = self.owed.front().filter(|owed| self.sealed > 0 && owed.expect == Expect::Value);
        let span = next.and_then(|owed| self.keys.get(self.first_key..)?.get(..owed.span.into()));
        reply.kind == Kind::Value && span.is_some_and(|span| key_in(span).bytes() == reply.key())
    }

    /// The position of the request that `reply` ends, and how.
    #[inline]
    fn find<'a>(&self, reply: &'a Reply<'a>) -> Option<(usize, Outcome<'a>)> {
        let mut keys = self.keys.get(self.first_key..)?;
        for (position, owed) in self.owed.iter().take(self.sealed).enumerate() {
            let (span, rest) = keys.split_at_checked(owed.span.into())?;
            let key = key_in(span);
            match (owed.expect, reply.kind) {
                (Expect::Value | Expect::LoneValue, Kind::Value) if reply.key() == key.bytes() => {
                    return Some((position, Outcome::Reply(reply)));
                }
                (Expect::Value | Expect::LoneValue, Kind::Value | Kind::End) => {}
                (expect, _) => return Some((position, expect.sort(reply, key)?)),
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
        self.close_line(&mut Vec::new());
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
        let Some(Owed { tag, expect, since, span, writes, value_len }) = self.owed.pop_front()
        else {
            return;
        };
        let key = self.first_key..self.first_key + usize::from(span);
        self.first_key = key.end;
        self.progress += value_len as usize;
        if let Some(tag) = tag {
            let micros = self.micros(since, now);
            let key = key_in(&self.keys[key]);
            let retrieves =
                matches!(expect, Expect::Value | Expect::LoneValue | Expect::Meta(MetaVerb::Get));
            deliver(Answered { tag, key, writes, retrieves, micros, outcome });
        }
        // Moving what is left costs no more than the keys that have gone.
        if self.first_key == self.keys.len()
            || self.first_key > (self.keys.len() / 2).max(16 * 1024)
        {
            self.keys.drain(..self.first_key);
            self.first_key = 0;
        }
    }

    #[inline]
    fn micros(&mut self, since: Instant, now: Instant) -> u64 {
        let known = self.timed.filter(|&(from, to, _)| (from, to) == (since, now));
        let timed = known.unwrap_or_else(|| (since, now, (now - since).as_micros() as u64));
        self.timed.insert(timed).2
    }
}

#[inline]
fn key_in(span: &[u8]) -> Key<'_> {
    Key::checked_before(span.get(1..).unwrap_or_default())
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
