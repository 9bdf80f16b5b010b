//! What a server owes on one connection, and to whom.
//!
//! A reply is handed on only if it is of the kind that the oldest request expects and, where it names
//! a key, names that request's. Anything else is a failure of the whole connection.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::{CRLF, Command, Expiry, Failure, Key, Kind, MetaVerb, Op, Outcome, Put, Reply};

/// Neighbouring `get`s are merged into lines of at most this length, half of memcached's read buffer.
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
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Expect {
    /// One key of a retrieval line, which the server may pass over.
    Value,
    End,
    Stored,
    Deleted,
    Number,
    Touched,
    Meta(MetaVerb),
    Version,
    Flushed,
}

impl Expect {
    /// Errors that would mean the server has lost its place, and is reading a value as commands,
    /// are not accepted.
    fn accepts(self, kind: Kind) -> bool {
        use {Kind as K, MetaVerb as M};
        match self {
            Self::Value | Self::End => kind == K::End,
            Self::Version => kind == K::Version,
            _ if kind == K::ServerError => true,
            Self::Stored => matches!(kind, K::Stored | K::NotFound),
            Self::Deleted => matches!(kind, K::Deleted | K::NotFound),
            Self::Number => matches!(kind, K::Number | K::NotFound | K::ClientError),
            Self::Touched => matches!(kind, K::Touched | K::NotFound),
            Self::Flushed => matches!(kind, K::Ok | K::ClientError),
            Self::Meta(_) if kind == K::ClientError => true,
            Self::Meta(M::Set) => matches!(kind, K::Done | K::NotStored | K::Changed | K::Absent),
            Self::Meta(_) if kind == K::Unknown => true,
            Self::Meta(M::Get) => matches!(kind, K::MetaValue | K::Done | K::Miss),
            Self::Meta(M::Delete) => {
                matches!(kind, K::Done | K::NotStored | K::Changed | K::Absent)
            }
            Self::Meta(M::Arithmetic) => {
                matches!(kind, K::MetaValue | K::Done | K::NotStored | K::Changed | K::Absent)
            }
            Self::Meta(M::Debug) => matches!(kind, K::Debug | K::Miss),
        }
    }
}

struct Owed<T> {
    tag: Option<T>,
    expect: Expect,
    since: Instant,
    key_len: u8,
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

/// A `get` or `gets` line that more keys may join.
#[derive(Clone, Copy)]
struct OpenLine {
    cas: bool,
    len: usize,
    since: Instant,
}

pub struct Pipeline<T> {
    owed: VecDeque<Owed<T>>,
    /// The keys of `owed`, end to end, from `first_key` on.
    keys: Vec<u8>,
    first_key: usize,
    open: Option<OpenLine>,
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
            owed,
            keys,
            first_key: 0,
            open: None,
            sealed: 0,
            progress: 0,
            progressed: None,
            timed: None,
        }
    }
}

impl<T> Pipeline<T> {
    pub fn is_empty(&self) -> bool {
        self.owed.is_empty()
    }

    /// Requests that are sealed and unanswered.
    pub fn sealed(&self) -> usize {
        self.sealed
    }

    /// Requests that the server cannot know of yet.
    #[inline]
    pub fn unsealed(&self) -> usize {
        self.owed.len() - self.sealed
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
        self.owed.front().map(|owed| owed.since)
    }

    /// When the oldest request times out.
    pub fn deadline(&self, timeout: Duration) -> Option<Instant> {
        let since = self.oldest()?;
        Some(self.progressed.map_or(since, |progressed| progressed.max(since)) + timeout)
    }

    /// Appends a command's line to `out`. The caller follows it with the value and a line end.
    #[inline]
    pub fn push(&mut self, command: &Command<'_>, tag: T, now: Instant, out: &mut Vec<u8>) {
        let key = command.key.bytes();
        let expect = match command.op {
            Op::Get { .. } | Op::GetAndTouch { .. } => Expect::Value,
            Op::Store { .. } => Expect::Stored,
            Op::Delete => Expect::Deleted,
            Op::Increment(_) | Op::Decrement(_) => Expect::Number,
            Op::Touch(_) => Expect::Touched,
            Op::Meta { verb, .. } => Expect::Meta(verb),
        };
        if let Op::Get { cas } = command.op {
            self.merge(key, cas, now, out);
        } else {
            self.close_line(out);
            command.write_line(out);
        }
        self.keys.put(key);
        self.owed.push_back(Owed {
            tag: Some(tag),
            expect,
            since: now,
            key_len: key.len() as u8,
            writes: command.op.effect().writes(),
            value_len: command.value.map_or(0, |value| value.len() as u32),
        });
        if let Op::GetAndTouch { .. } = command.op {
            self.expect(Expect::End, None, now);
        }
    }

    pub fn order(&mut self, order: Order, tag: Option<T>, now: Instant, out: &mut Vec<u8>) {
        self.close_line(out);
        let (expect, line) = match order {
            Order::Version => (Expect::Version, out.put(b"version")),
            Order::Flush(Expiry(..=0)) => (Expect::Flushed, out.put(b"flush_all")),
            Order::Flush(Expiry(delay)) => (Expect::Flushed, out.put(b"flush_all ").number(delay)),
        };
        line.put(CRLF);
        self.expect(expect, tag, now);
    }

    /// Completes what has been appended to `out`, before any of it is sent.
    pub fn seal(&mut self, out: &mut Vec<u8>) {
        self.close_line(out);
        self.sealed = self.owed.len();
    }

    #[inline]
    fn merge(&mut self, key: &[u8], cas: bool, now: Instant, out: &mut Vec<u8>) {
        match &mut self.open {
            Some(line) if line.cas == cas && line.len + key.len() < MAX_MERGED - 8 => {
                line.len += 1 + key.len();
            }
            _ => {
                self.close_line(out);
                out.put(if cas { b"gets" } else { b"get" });
                self.open = Some(OpenLine { cas, len: key.len(), since: now });
            }
        }
        out.put(b" ").put(key);
    }

    fn close_line(&mut self, out: &mut Vec<u8>) {
        if let Some(line) = self.open.take() {
            out.put(CRLF);
            self.expect(Expect::End, None, line.since);
        }
    }

    fn expect(&mut self, expect: Expect, tag: Option<T>, since: Instant) {
        self.owed.push_back(Owed { tag, expect, since, key_len: 0, writes: false, value_len: 0 });
    }

    /// Ends the requests that `reply` answers: its own, and any keys that the server passed over.
    #[inline]
    pub fn accept(
        &mut self,
        reply: &Reply<'_>,
        now: Instant,
        mut deliver: impl FnMut(Answered<'_, T>),
    ) -> Result<(), Failure> {
        let misses = self.find(reply).ok_or(Failure::Protocol)?;
        for _ in 0..misses {
            self.pop(Outcome::Miss, now, &mut deliver);
        }
        self.pop(Outcome::Reply(reply), now, &mut deliver);
        self.sealed -= misses + 1;
        self.progress += reply.frame.len();
        if self.progress >= PROGRESS {
            (self.progress, self.progressed) = (0, Some(now));
        }
        Ok(())
    }

    /// The position of the request that `reply` answers.
    #[inline]
    fn find(&self, reply: &Reply<'_>) -> Option<usize> {
        let mut keys = self.keys.get(self.first_key..)?;
        for (position, owed) in self.owed.iter().take(self.sealed).enumerate() {
            let (key, rest) = keys.split_at_checked(owed.key_len.into())?;
            if owed.expect != Expect::Value {
                let fits =
                    owed.expect.accepts(reply.kind) && names(reply, Key::checked_before(key));
                return fits.then_some(position);
            }
            if reply.kind == Kind::Value && reply.key() == key {
                return Some(position);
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
        let Some(Owed { tag, expect, since, key_len, writes, value_len }) = self.owed.pop_front()
        else {
            return;
        };
        let key = self.first_key..self.first_key + usize::from(key_len);
        self.first_key = key.end;
        self.progress += value_len as usize;
        if let Some(tag) = tag {
            let micros = self.micros(since, now);
            let key = Key::checked_before(&self.keys[key]);
            let retrieves = matches!(expect, Expect::Value | Expect::Meta(MetaVerb::Get));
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

/// Whether a reply other than `VALUE` is for `key`, as far as it says.
fn names(reply: &Reply<'_>, key: Key<'_>) -> bool {
    let named = match reply.kind {
        Kind::MetaValue
        | Kind::Done
        | Kind::Miss
        | Kind::NotStored
        | Kind::Changed
        | Kind::Absent => reply.flag(b'k'),
        Kind::Debug => reply.line().strip_prefix(b"ME "),
        _ => None,
    };
    named.is_none_or(|text| key.begins(text))
}
