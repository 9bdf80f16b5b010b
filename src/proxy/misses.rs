//! Reads that have missed at one of their places, and go to the next before the worker next writes.
//!
//! They wait here because their answers arrive while an upstream is being read, when nothing can be sent.

use super::{in_flight::RouteKind, tag::Ticket};
use crate::{protocol::Key, request::Onward};

/// Room for this many is not worth giving back.
const KEPT: usize = 2048;

#[derive(Clone, Copy)]
pub struct Miss {
    pub ticket: Ticket,
    /// Of the attempt that has missed.
    pub kind: RouteKind,
    pub onward: Onward,
}

#[derive(Default)]
pub struct Misses {
    /// Each with the length of its key.
    reads: Vec<(Miss, usize)>,
    keys: Vec<u8>,
}

impl Misses {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.reads.is_empty()
    }

    pub fn push(&mut self, miss: Miss, key: Key<'_>) {
        self.reads.push((miss, key.bytes().len()));
        self.keys.extend_from_slice(key.bytes());
    }

    pub fn iter(&self) -> impl Iterator<Item = (Miss, Key<'_>)> {
        let mut keys = &self.keys[..];
        self.reads.iter().map_while(move |&(miss, length)| {
            Some((miss, Key::checked_before(keys.split_off(..length)?)))
        })
    }

    pub fn clear(&mut self) {
        self.reads.clear();
        self.keys.clear();
    }

    /// Gives back the room that only a burst needed.
    pub fn trim(&mut self) {
        self.reads.shrink_to(KEPT);
        self.keys.shrink_to(32 * KEPT);
    }
}
