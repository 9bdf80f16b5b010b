//! The requests that a pipeline is waiting on, and their keys.
//!
//! A request does not own its key. The keys lie end to end in one buffer, each after a space, in the order of the
//! requests.

use std::time::Instant;

use super::expect::Expect;
use crate::protocol::{Key, Put};

/// `get`s are merged into lines of at most this length, half of memcached's read buffer.
const MAX_MERGED: usize = 8 * 1024;

/// A reply that the server owes. The `END` of a retrieval line is one too, with no tag and no key.
pub(super) struct Pending<T> {
    pub tag: Option<T>,
    pub expect: Expect,
    pub since: Instant,
    /// The length of its key and the space before it, if it has one.
    pub span: u8,
    pub writes: bool,
    pub value_len: u32,
}

/// A `get` or `gets` line that is not written yet, so that more keys may join.
pub(super) struct OpenMultiget<T> {
    pub cas: bool,
    /// Each key, after a space.
    pub keys: Vec<u8>,
    pub pending: Vec<Pending<T>>,
}

impl<T> OpenMultiget<T> {
    #[inline]
    pub fn takes(&self, key: &[u8], cas: bool) -> bool {
        self.cas == cas && self.keys.len() + key.len() < MAX_MERGED - 8
    }

    /// Whether a request for `key` that is made `now` may be sent before this line. One that is made later than the
    /// line may not, because timeouts are measured from the request at the front.
    #[inline]
    pub fn yields_to(&self, key: &[u8], now: Instant) -> bool {
        self.since() == Some(now) && !self.has(key)
    }

    #[inline]
    fn has(&self, key: &[u8]) -> bool {
        let mut rest = &self.keys[..];
        let mut keys =
            self.pending.iter().map_while(|pending| rest.split_off(..usize::from(pending.span)));
        // Keys tend to differ at their ends.
        keys.any(|span| span.last() == key.last() && key_in(span).bytes() == key)
    }

    pub fn since(&self) -> Option<Instant> {
        self.pending.first().map(|pending| pending.since)
    }
}

/// The keys of the pending requests, oldest first.
#[derive(Default)]
pub(super) struct KeyQueue {
    bytes: Vec<u8>,
    /// The keys before this offset are those of requests that have ended.
    start: usize,
}

impl KeyQueue {
    #[inline]
    pub fn push(&mut self, key: &[u8]) {
        self.bytes.put(b" ").put(key);
    }

    /// Takes all of `keys`, each of which follows a space.
    #[inline]
    pub fn append(&mut self, keys: &mut Vec<u8>) {
        self.bytes.append(keys);
    }

    #[inline]
    pub fn pending(&self) -> Option<&[u8]> {
        self.bytes.get(self.start..)
    }

    /// The oldest key, which with its space takes `span` bytes.
    #[inline]
    pub fn front(&self, span: u8) -> Key<'_> {
        key_in(&self.bytes[self.start..self.start + usize::from(span)])
    }

    #[inline]
    pub fn pop(&mut self, span: u8) {
        self.start += usize::from(span);
        // Waiting until half has gone means that moving the rest costs no more than the keys that have gone.
        if self.start == self.bytes.len() || self.start > (self.bytes.len() / 2).max(16 * 1024) {
            self.bytes.drain(..self.start);
            self.start = 0;
        }
    }

    /// Gives back unused room, but keeps at least `least` bytes.
    pub fn trim(&mut self, least: usize) {
        self.bytes.shrink_to(least.max(4 * self.bytes.len()));
    }
}

/// The key in `span`, which is a space and a key, or empty.
#[inline]
pub(super) fn key_in(span: &[u8]) -> Key<'_> {
    Key::checked_before(span.get(1..).unwrap_or_default())
}
