//! What one session has under way, and so what its next request has to wait for.
//!
//! A client's requests for one key must take effect in order. Direct ones share a connection, which a
//! procedure that follows them uses too, and procedures queue for the key's lock. In every other case the
//! later request waits here. Otherwise a pipelined `get` could miss the `set` before it, see the one after it,
//! or be answered before an earlier `get` that is still falling through, and with an older value.

use std::collections::{BTreeMap, btree_map::Entry};

use xxhash_rust::xxh3::xxh3_64;

use super::router::{Hold, Router};
use crate::{protocol::Key, request::Route};

/// A heavy procedure waits while the session has this many, as its window cannot tell what they hold.
const HEAVY: usize = 32;

/// The [`Route`] that a request under way has taken.
#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    Direct,
    FallThrough,
    Procedure,
    /// The control thread answers it, and the session starts nothing else meanwhile.
    Control,
}

#[derive(Default)]
pub struct Underway {
    /// Requests on upstreams, whether direct or falling through.
    sent: usize,
    /// Keeps open the generation of the topology by which those were routed.
    hold: Option<Hold>,
    falling_through: Keys,
    procedures: Keys,
}

impl Underway {
    /// The one that routed the requests that are on upstreams, if there are any.
    pub fn topology(&self) -> Option<&Hold> {
        self.hold.as_ref()
    }

    #[inline]
    pub fn must_wait(&self, route: Route, key: Key<'_>) -> bool {
        self.falling_through.has(key)
            || match route {
                Route::Procedure { is_heavy } => is_heavy && self.procedures.count >= HEAVY,
                _ => self.procedures.has(key),
            }
    }

    #[inline(always)]
    pub fn begin(&mut self, way: Way, key: Key<'_>, router: &Router) {
        match way {
            Way::Direct => {}
            Way::FallThrough => self.falling_through.add(key),
            Way::Procedure => return self.procedures.add(key),
            Way::Control => return,
        }
        self.hold.get_or_insert_with(|| router.hold());
        self.sent += 1;
    }

    #[inline(always)]
    pub fn end(&mut self, way: Way, key: Key<'_>) {
        match way {
            Way::Direct => {}
            Way::FallThrough => self.falling_through.remove(key),
            Way::Procedure => return self.procedures.remove(key),
            Way::Control => return,
        }
        self.sent -= 1;
        if self.sent == 0 {
            self.hold = None;
        }
    }
}

/// The keys of some requests. Two keys with one hash cost only a wait.
#[derive(Default)]
struct Keys {
    count: usize,
    by_hash: BTreeMap<u64, u32>,
}

impl Keys {
    #[inline]
    fn has(&self, key: Key<'_>) -> bool {
        self.count > 0 && self.look_up(key)
    }

    #[inline(never)]
    fn look_up(&self, key: Key<'_>) -> bool {
        self.by_hash.contains_key(&xxh3_64(key.bytes()))
    }

    #[inline(never)]
    fn add(&mut self, key: Key<'_>) {
        *self.by_hash.entry(xxh3_64(key.bytes())).or_default() += 1;
        self.count += 1;
    }

    #[inline(never)]
    fn remove(&mut self, key: Key<'_>) {
        self.count -= 1;
        if self.count == 0 {
            // An idle client holds no memory.
            self.by_hash = BTreeMap::new();
        } else if let Entry::Occupied(mut requests) = self.by_hash.entry(xxh3_64(key.bytes())) {
            *requests.get_mut() -= 1;
            if *requests.get() == 0 {
                requests.remove();
            }
        }
    }
}
