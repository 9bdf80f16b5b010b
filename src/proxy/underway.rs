//! What one session has under way, and so what its next request has to wait for.
//!
//! A client's requests for one key must take effect in order. Direct ones share a connection, which a
//! procedure that follows them uses too, and procedures queue for the key's lock. In every other case the
//! later request waits here. Otherwise a pipelined `get` could miss the `set` before it, see the one after it,
//! or be answered before an earlier `get` that is still falling through, and with an older value.
//!
//! With replicas every read may fall through, and to list them all would slow every hit. Nothing moves there, so
//! only a procedure has to wait for them, and a few bits tell it whether to.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    rc::Rc,
};

use xxhash_rust::xxh3::xxh3_64;

use super::front::{Front, Hold};
use crate::{
    protocol::Key,
    request::{Look, Route},
};

/// A heavy procedure waits while the session has this many, as its window cannot tell what they hold.
const HEAVY: u32 = 32;

/// The [`Route`] that a request under way has taken.
#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    Direct,
    /// A read that may go on to another copy.
    AnyCopy,
    /// A read that may go on to an old owner.
    FallThrough,
    Procedure,
    /// The control thread answers it, and the session starts nothing else meanwhile.
    Control,
}

impl Way {
    #[inline]
    pub fn of(look: Look) -> Self {
        if look.is_moving() { Self::FallThrough } else { Self::AnyCopy }
    }
}

#[derive(Default)]
pub struct Underway {
    /// Requests on upstreams, whether direct or falling through.
    sent: u32,
    /// Keeps open the generations of the topologies by which those were routed.
    hold: Option<Rc<Hold>>,
    /// A bit for the hash of each key that has been read from any copy since none was under way.
    read: [u64; 8],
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

impl Underway {
    /// What routed the requests that are on upstreams, if there are any.
    pub fn hold(&self) -> Option<&Rc<Hold>> {
        self.hold.as_ref()
    }

    #[inline]
    pub fn must_wait(&self, route: Route, key: Key<'_>) -> bool {
        (matches!(route, Route::Procedure { .. }) && self.may_be_reading(key))
            || self.others.as_ref().is_some_and(|others| others.hold_up(route, key))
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
    pub fn begin(&mut self, way: Way, key: Key<'_>, front: &Front) {
        if way == Way::AnyCopy {
            self.note_read(key);
        }
        if matches!(way, Way::Direct | Way::AnyCopy | Way::FallThrough) {
            self.hold.get_or_insert_with(|| front.hold.clone());
            self.sent += 1;
        }
        if matches!(way, Way::FallThrough | Way::Procedure) {
            self.others.get_or_insert_default().add(way, key);
        }
    }

    #[inline(always)]
    pub fn end(&mut self, way: Way, key: Key<'_>) {
        if matches!(way, Way::Direct | Way::AnyCopy | Way::FallThrough) {
            self.sent -= 1;
            if self.sent == 0 {
                (self.hold, self.read) = Default::default();
            }
        }
        if matches!(way, Way::FallThrough | Way::Procedure) {
            self.others.take_if(|others| others.remove(way, key));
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
    fn hold_up(&self, route: Route, key: Key<'_>) -> bool {
        let same_key = self.by_key.get(&xxh3_64(key.bytes()));
        match route {
            Route::Procedure { is_heavy: true } if self.total.procedures >= HEAVY => true,
            Route::Procedure { .. } => same_key.is_some_and(|count| count.falling_through > 0),
            _ => same_key.is_some(),
        }
    }

    #[inline(never)]
    fn add(&mut self, way: Way, key: Key<'_>) {
        *self.by_key.entry(xxh3_64(key.bytes())).or_default().of(way) += 1;
        *self.total.of(way) += 1;
    }

    /// Returns whether that was the last.
    #[inline(never)]
    fn remove(&mut self, way: Way, key: Key<'_>) -> bool {
        if let Entry::Occupied(mut same_key) = self.by_key.entry(xxh3_64(key.bytes())) {
            let count = same_key.get_mut().of(way);
            *count = count.saturating_sub(1);
            if *same_key.get() == Count::default() {
                same_key.remove();
            }
        }
        *self.total.of(way) -= 1;
        self.total == Count::default()
    }
}

impl Count {
    fn of(&mut self, way: Way) -> &mut u32 {
        if way == Way::Procedure { &mut self.procedures } else { &mut self.falling_through }
    }
}
