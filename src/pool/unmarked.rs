//! Tells a read that it may have seen a copy of an item without the item's marks.
//!
//! memcached cannot add an item that has been invalidated, or whose refill a client has won. So a copy gets
//! its marks a round trip after it is added, and a plain `mg` takes no lock that would keep it away.

use std::sync::atomic::{AtomicU16, Ordering::SeqCst};

/// Counts the copies that have been without their marks. Both counts wrap round.
#[derive(Default)]
pub struct UnmarkedCopies {
    begun: AtomicU16,
    ended: AtomicU16,
}

/// A moment, from which [`UnmarkedCopies::any_since`] looks forward.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Moment(u16);

/// Drop it when the copy has its marks, or has gone.
pub struct Unmarked<'a>(&'a UnmarkedCopies);

impl UnmarkedCopies {
    pub fn begin(&self) -> Unmarked<'_> {
        self.begun.fetch_add(1, SeqCst);
        Unmarked(self)
    }

    pub fn now(&self) -> Moment {
        Moment(self.ended.load(SeqCst))
    }

    /// Whether there has been such a copy, of any key, at any time since `moment`.
    pub fn any_since(&self, moment: Moment) -> bool {
        self.begun.load(SeqCst) != moment.0
    }
}

impl Drop for Unmarked<'_> {
    fn drop(&mut self) {
        self.0.ended.fetch_add(1, SeqCst);
    }
}
