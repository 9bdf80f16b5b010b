//! The stand-in copies that one server has.

use std::{collections::BTreeSet, mem};

use tokio::time::Instant;

use super::entry::cost;
use crate::protocol::{Key, KeyBuf};

#[derive(Default)]
pub(super) struct StandInCopies {
    current: BTreeSet<KeyBuf>,
    /// Those that were made under earlier topologies, and may be stale by now. No set is empty.
    unreviewed: Vec<BTreeSet<KeyBuf>>,
    /// Of all those sets.
    bytes: usize,
    unlisted: Option<Unlisted>,
}

/// Copies that did not fit. Their capped TTL is all that removes them.
struct Unlisted {
    until: Instant,
    /// Some may have become stale.
    outdated: bool,
}

impl StandInCopies {
    pub fn len(&self) -> usize {
        self.sets().map(BTreeSet::len).sum()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn contains(&self, key: Key<'_>) -> bool {
        self.sets().any(|copies| copies.contains(key.bytes()))
    }

    pub fn insert(&mut self, key: &KeyBuf) {
        if self.current.insert(key.clone()) {
            self.bytes += cost(key.as_key());
        }
    }

    pub fn begin_review(&mut self) {
        if !self.current.is_empty() {
            self.unreviewed.push(mem::take(&mut self.current));
        }
    }

    pub fn next_to_review(&mut self) -> Option<KeyBuf> {
        let key = self.unreviewed.last_mut()?.pop_first()?;
        self.unreviewed.pop_if(|copies| copies.is_empty());
        self.bytes -= cost(key.as_key());
        Some(key)
    }

    pub fn is_reviewed(&self) -> bool {
        self.unreviewed.is_empty()
    }

    /// Forgets the copies, which have all been reviewed and will have expired by `until`.
    pub fn unlist(&mut self, now: Instant, until: Instant) {
        let unlisted = Some(Unlisted { until, outdated: self.has_unlisted_stale(now) });
        *self = Self { unlisted, ..Self::default() };
    }

    pub fn has_unlisted(&self, now: Instant) -> bool {
        self.unlisted.as_ref().is_some_and(|unlisted| now < unlisted.until)
    }

    pub fn has_unlisted_stale(&self, now: Instant) -> bool {
        self.unlisted.as_ref().is_some_and(|unlisted| unlisted.outdated && now < unlisted.until)
    }

    pub fn outdate_unlisted(&mut self) {
        if let Some(unlisted) = &mut self.unlisted {
            unlisted.outdated = true;
        }
    }

    pub fn forget_unlisted(&mut self) {
        self.unlisted = None;
    }

    fn sets(&self) -> impl Iterator<Item = &BTreeSet<KeyBuf>> {
        self.unreviewed.iter().chain([&self.current])
    }
}
