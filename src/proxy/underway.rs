//! What one session has under way, and so what its next request has to wait for.
//!
//! A client's requests for one key must take effect in order. Those that go straight to a server share a
//! connection, and procedures queue for the key's lock. But a procedure and a request of another kind could
//! overtake each other, so the later one waits. Without that, a pipelined `get` could miss the `set` before
//! it, or see the one after it.

use xxhash_rust::xxh3::xxh3_64;

use super::router::{Hold, Router};
use crate::{protocol::Key, request::Route};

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
    /// The one that routed the requests that are on upstreams.
    pub fn topology(&self) -> Option<Hold> {
        self.hold.clone()
    }

    #[inline]
    pub fn must_wait(&self, route: Route, key: Key<'_>) -> bool {
        match route {
            // A direct write may be on a connection that is being replaced, and the procedure on the new one.
            Route::Procedure { was_direct } => {
                (was_direct && self.sent > 0) || self.falling_through.may_have(key)
            }
            _ => self.procedures.may_have(key),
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
    pub fn end(&mut self, way: Way) {
        match way {
            Way::Direct => {}
            Way::FallThrough => self.falling_through.remove_one(),
            Way::Procedure => return self.procedures.remove_one(),
            Way::Control => return,
        }
        self.sent -= 1;
        if self.sent == 0 {
            self.hold = None;
        }
    }
}

/// The keys of some requests, as one bit for each. It may claim to have a key that it lacks, which costs only
/// a wait, and it forgets its keys when the last of the requests has ended.
#[derive(Default)]
struct Keys {
    count: u32,
    bits: [u64; 2],
}

impl Keys {
    #[inline]
    fn may_have(&self, key: Key<'_>) -> bool {
        self.count > 0 && {
            let (word, bit) = Self::bit(key);
            self.bits[word] & bit != 0
        }
    }

    fn add(&mut self, key: Key<'_>) {
        let (word, bit) = Self::bit(key);
        self.bits[word] |= bit;
        self.count += 1;
    }

    fn remove_one(&mut self) {
        self.count -= 1;
        if self.count == 0 {
            self.bits = [0; 2];
        }
    }

    #[inline(never)]
    fn bit(key: Key<'_>) -> (usize, u64) {
        let hash = xxh3_64(key.bytes());
        ((hash & 1) as usize, 1 << ((hash >> 1) & 63))
    }
}
