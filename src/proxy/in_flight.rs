//! What one session has under way, and so what its next request has to wait for.
//!
//! A client's requests for one key must take effect in order. Direct ones share a connection, which a
//! procedure that follows them uses too, and procedures queue for the key's lock. In every other case the
//! later request waits here. Otherwise a pipelined `get` could miss the `set` before it, see the one after it,
//! or be answered before an earlier `get` that is still falling through, and with an older value.
//!
//! With replicas every read may fall through, and to list them all would slow every hit. Nothing moves there, so
//! only a procedure has to wait for them, and a few bits tell it whether to.
//!
//! A hot key's load is on no client's connection. So a request that only a server can answer waits for the reads of its key
//! that wait for a load, by the same bits, and a read that follows such a request is not answered from memory.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    rc::Rc,
};

use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use super::frontend::{LocalFrontend, PinnedTopologies};
use crate::{
    protocol::Key,
    request::{ReadProgress, Route},
};

/// A heavy procedure waits while the session has this many, as its window cannot tell what they hold.
const HEAVY: u32 = 32;

/// The kind of [`Route`] that a request has taken, which decides what has to wait for it.
#[derive(Clone, Copy, PartialEq)]
pub enum RouteKind {
    Direct,
    /// A direct write, which a read of a hot key has to follow to the server.
    Write,
    /// A read of a hot key that waits for a load.
    Load,
    /// A read that may go on to another copy.
    AnyCopy,
    /// A read that may go on to an old owner.
    FallThrough,
    Procedure,
    /// The control thread answers it, and the session starts nothing else meanwhile.
    Control,
}

impl RouteKind {
    #[inline]
    pub fn of(progress: ReadProgress) -> Self {
        if progress.is_moving() { Self::FallThrough } else { Self::AnyCopy }
    }

    #[inline]
    fn is_on_upstream(self) -> bool {
        matches!(self, Self::Direct | Self::Write | Self::AnyCopy | Self::FallThrough)
    }
}

#[derive(Default)]
pub struct InFlight {
    /// Requests on upstreams, whether direct or falling through.
    sent: u32,
    /// Keeps open the generations of the topologies by which those were routed.
    pinned: Option<Rc<PinnedTopologies>>,
    /// Reads that wait for a load. They pin no topology, since the load may be waiting for its generation to end.
    loading: u32,
    /// A bit for the hash of each key that has been read from any copy, or by a load, since none was under way.
    read: [u64; 8],
    /// The same for the hot keys that have been read in a way that only a server can answer.
    fetched: u64,
    /// Of the keys of the requests that have gone [`RouteKind::Write`].
    written: SmallVec<[u32; 4]>,
    /// `None` while there are only direct requests, so that an idle client holds no memory for it.
    others: Option<Box<Others>>,
}

/// The reads that are falling through and the procedures, by the hashes of their keys. Two keys with one hash
/// cost only a wait.
#[derive(Default)]
struct Others {
    by_key: BTreeMap<u64, Count>,
    total: Count,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Count {
    falling_through: u32,
    procedures: u32,
}

impl InFlight {
    /// What routed the requests that are on upstreams, if there are any.
    pub fn pinned(&self) -> Option<&Rc<PinnedTopologies>> {
        self.pinned.as_ref()
    }

    #[inline]
    pub fn must_wait(&self, route: Route, key: Key<'_>) -> bool {
        (matches!(route, Route::Procedure { .. }) && self.may_be_reading(key))
            || self.others.as_ref().is_some_and(|others| others.must_wait(route, key))
    }

    /// Whether a request is under way that a read of `key` has to follow to the server.
    pub fn may_be_ahead(&self, key: Key<'_>) -> bool {
        if self.written.is_empty() && self.fetched == 0 && self.others.is_none() {
            return false;
        }
        let hash = xxh3_64(key.bytes());
        self.written.contains(&(hash as u32))
            || self.fetched & 1 << (hash % 64) != 0
            || self.others.as_ref().is_some_and(|others| others.by_key.contains_key(&hash))
    }

    pub fn note_fetch(&mut self, key: Key<'_>) {
        self.fetched |= bit_of(key).1;
    }

    #[inline]
    pub fn may_be_loading(&self, key: Key<'_>) -> bool {
        self.loading > 0 && self.may_be_reading(key)
    }

    fn may_be_reading(&self, key: Key<'_>) -> bool {
        let (word, bit) = bit_of(key);
        self.read[word] & bit != 0
    }

    /// A procedure for `key` is to wait for the read that has just begun, which is not on the procedure's connection.
    #[inline(always)]
    pub fn note_read(&mut self, key: Key<'_>) {
        let (word, bit) = bit_of(key);
        self.read[word] |= bit;
    }

    #[inline(always)]
    pub fn begin(&mut self, kind: RouteKind, key: Key<'_>, frontend: &LocalFrontend) {
        match kind {
            RouteKind::Direct | RouteKind::Control => {}
            RouteKind::Write => self.written.push(xxh3_64(key.bytes()) as u32),
            RouteKind::AnyCopy | RouteKind::Load => self.note_read(key),
            RouteKind::FallThrough | RouteKind::Procedure => {
                self.others.get_or_insert_default().add(kind, key)
            }
        }
        self.loading += u32::from(kind == RouteKind::Load);
        if kind.is_on_upstream() {
            self.pinned.get_or_insert_with(|| frontend.pinned.clone());
            self.sent += 1;
        }
    }

    #[inline(always)]
    pub fn end(&mut self, kind: RouteKind, key: Key<'_>) {
        match kind {
            RouteKind::Direct | RouteKind::AnyCopy | RouteKind::Control => {}
            RouteKind::Write => self.end_write(key),
            RouteKind::Load => self.loading -= 1,
            RouteKind::FallThrough | RouteKind::Procedure => {
                drop(self.others.take_if(|others| others.remove(kind, key)))
            }
        }
        self.sent -= u32::from(kind.is_on_upstream());
        if self.sent == 0 {
            (self.pinned, self.fetched) = (None, 0);
            if self.loading == 0 {
                self.read = Default::default();
            }
        }
    }

    #[inline(never)]
    fn end_write(&mut self, key: Key<'_>) {
        let hash = xxh3_64(key.bytes()) as u32;
        if let Some(position) = self.written.iter().position(|&other| other == hash) {
            self.written.swap_remove(position);
        }
        if self.written.is_empty() {
            self.written = SmallVec::new();
        }
    }
}

#[inline]
fn bit_of(key: Key<'_>) -> (usize, u64) {
    let hash = xxh3_64(key.bytes());
    ((hash >> 6) as usize % 8, 1 << (hash % 64))
}

impl Others {
    #[inline(never)]
    fn must_wait(&self, route: Route, key: Key<'_>) -> bool {
        let same_key = self.by_key.get(&xxh3_64(key.bytes()));
        match route {
            Route::Procedure { is_heavy: true } if self.total.procedures >= HEAVY => true,
            Route::Procedure { .. } => same_key.is_some_and(|count| count.falling_through > 0),
            _ => same_key.is_some(),
        }
    }

    #[inline(never)]
    fn add(&mut self, kind: RouteKind, key: Key<'_>) {
        *self.by_key.entry(xxh3_64(key.bytes())).or_default().of(kind) += 1;
        *self.total.of(kind) += 1;
    }

    /// Returns whether that was the last.
    #[inline(never)]
    fn remove(&mut self, kind: RouteKind, key: Key<'_>) -> bool {
        if let Entry::Occupied(mut same_key) = self.by_key.entry(xxh3_64(key.bytes())) {
            let count = same_key.get_mut().of(kind);
            *count = count.saturating_sub(1);
            if *same_key.get() == Count::default() {
                same_key.remove();
            }
        }
        *self.total.of(kind) -= 1;
        self.total == Count::default()
    }
}

impl Count {
    fn of(&mut self, kind: RouteKind) -> &mut u32 {
        if kind == RouteKind::Procedure { &mut self.procedures } else { &mut self.falling_through }
    }
}
