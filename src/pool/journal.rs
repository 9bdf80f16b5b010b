//! What each server may hold that is not current. Pure bookkeeping: others do the deleting.
//!
//! A key is *stale* on a server that may have missed a write to it. A *stand-in copy* is a key whose latest
//! value is on a stand-in, and it becomes stale when that server stops serving the key. When the journal is
//! full, its largest list is replaced by something coarser that is still safe.
//!
//! In a fleet the journal also knows which stale keys have yet to be left as hints.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    ops::Bound::{Excluded, Unbounded},
    time::Duration,
};

use tokio::time::Instant;

use super::{ServerId, Unconfirmed};
use crate::{
    config::JournalConfig,
    protocol::{Key, KeyBuf},
};

/// The memory that a mark takes beside its key.
const MARK_COST: usize = 112;
/// memcached's clock ticks in seconds.
const CLOCK_SLACK: Duration = Duration::from_secs(2);

/// Orders the journal's entries, so that a delete clears only what was recorded before it began.
pub type Stamp = u64;

pub struct Journal {
    config: JournalConfig,
    leaves_hints: bool,
    /// Other proxies keep the servers clean, and every write that was acknowledged has its hint.
    pub relies_on_fleet: bool,
    ledgers: BTreeMap<ServerId, Ledger>,
    bytes: usize,
    stamp: Stamp,
}

#[derive(Default)]
struct Ledger {
    stale: BTreeMap<KeyBuf, Mark>,
    stale_bytes: usize,
    /// Those of the stale keys that have no hint.
    unhinted: BTreeSet<KeyBuf>,
    /// Stale keys did not fit, and are known only by their hints.
    dropped: Option<Stamp>,
    copies: BTreeSet<KeyBuf>,
    /// Stand-in copies that were made under earlier topologies, and may be stale by now. No set is empty.
    unreviewed: Vec<BTreeSet<KeyBuf>>,
    /// Of all those sets.
    copy_bytes: usize,
    /// Every key is stale.
    flush: Option<Stamp>,
    unlisted: Option<Unlisted>,
    /// Since somebody last asked.
    overflow: Option<Overflow>,
}

#[derive(Default)]
struct Mark {
    stamp: Stamp,
    unconfirmed: Vec<Unconfirmed>,
}

/// Stand-in copies that did not fit. Their capped TTL is all that removes them.
struct Unlisted {
    until: Instant,
    /// Some may have become stale.
    outdated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Overflow {
    /// The server is to be flushed.
    Flush,
    /// Its stale keys are left to their hints.
    Hinted,
    /// Flushing is declined, so old values may come back.
    Forgotten,
    /// Its stand-in copies are no longer listed.
    Copies,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    Clean,
    /// Clean once it has been deleted.
    Stale(Stamp),
    /// Deleting would not be enough: a write may still land, or a flush or a replay of hints is owed.
    Blocked,
}

impl Journal {
    pub fn new(config: JournalConfig) -> Self {
        Self {
            config,
            leaves_hints: false,
            relies_on_fleet: false,
            ledgers: BTreeMap::new(),
            bytes: 0,
            stamp: 0,
        }
    }

    pub fn configure(&mut self, config: JournalConfig, leaves_hints: bool) {
        let is_change = mem::replace(&mut self.leaves_hints, leaves_hints) != leaves_hints;
        self.config = config;
        self.relies_on_fleet &= leaves_hints;
        for server in self.ledgers.keys().copied().filter(|_| is_change).collect::<Vec<_>>() {
            if leaves_hints {
                self.unhint(server);
            } else if let Some(dropped) = self.dropped(server) {
                // No replay is coming.
                if config.flush_on_overflow {
                    self.owe_flush(server)
                } else {
                    self.replayed(server, dropped)
                }
            }
        }
    }

    pub fn size(&self) -> (usize, usize) {
        let keys = |ledger: &Ledger| {
            ledger.stale.len() + ledger.all_copies().map(BTreeSet::len).sum::<usize>()
        };
        (self.ledgers.values().map(keys).sum(), self.bytes)
    }

    pub fn standing(&self, server: ServerId, key: Key<'_>) -> Standing {
        let Some(ledger) = self.ledgers.get(&server) else { return Standing::Clean };
        match ledger.stale.get(key.bytes()) {
            _ if ledger.is_all_stale() => Standing::Blocked,
            Some(mark) if mark.is_unconfirmed() => Standing::Blocked,
            Some(mark) => Standing::Stale(mark.stamp),
            None => Standing::Clean,
        }
    }

    pub fn is_clean(&self, server: ServerId) -> bool {
        self.ledgers
            .get(&server)
            .is_none_or(|ledger| ledger.stale.is_empty() && !ledger.is_all_stale())
    }

    pub fn mark(&mut self, server: ServerId, key: Key<'_>, writes: Option<Unconfirmed>) {
        self.record(server, &key.into(), writes, self.leaves_hints);
    }

    /// The same, for a key that has just been left as a hint.
    pub fn mark_hinted(&mut self, server: ServerId, key: &KeyBuf) {
        self.record(server, key, None, false);
    }

    fn record(
        &mut self,
        server: ServerId,
        owned: &KeyBuf,
        writes: Option<Unconfirmed>,
        needs_hint: bool,
    ) {
        let key = owned.as_key();
        self.stamp += 1;
        let ledger = self.ledgers.entry(server).or_default();
        if ledger.flush.is_some() && writes.is_none() {
            return;
        }
        if needs_hint {
            ledger.unhinted.insert(owned.clone());
        } else {
            ledger.unhinted.remove(owned);
        }
        let mark = ledger.stale.entry(owned.clone()).or_insert_with(|| {
            ledger.stale_bytes += cost(key);
            self.bytes += cost(key);
            Mark::default()
        });
        mark.stamp = self.stamp;
        mark.unconfirmed.retain(Unconfirmed::may_land);
        mark.unconfirmed.extend(writes);
    }

    /// The key has been deleted, after it was found stale with this stamp.
    pub fn deleted(&mut self, server: ServerId, key: Key<'_>, stamp: Stamp) {
        if let Some(ledger) = self.ledgers.get_mut(&server)
            && ledger.stale.get(key.bytes()).is_some_and(|mark| mark.stamp == stamp)
        {
            ledger.stale.remove(key.bytes());
            ledger.unhinted.remove(key.bytes());
            ledger.stale_bytes -= cost(key);
            self.bytes -= cost(key);
        }
    }

    /// Up to `count` stale keys, in order, that come after `after`.
    pub fn stale_keys(
        &self,
        server: ServerId,
        after: Option<&KeyBuf>,
        count: usize,
    ) -> Vec<KeyBuf> {
        let Some(ledger) = self.ledgers.get(&server) else { return Vec::new() };
        let rest = ledger.stale.range::<KeyBuf, _>((after.map_or(Unbounded, Excluded), Unbounded));
        rest.take(count).map(|(key, _)| key.clone()).collect()
    }

    pub fn hinted(&mut self, server: ServerId, key: Key<'_>) {
        if let Some(ledger) = self.ledgers.get_mut(&server) {
            ledger.unhinted.remove(key.bytes());
        }
    }

    /// Up to `count` stale keys that have no hint.
    pub fn unhinted(&self, server: ServerId, count: usize) -> Vec<KeyBuf> {
        let keys = self.ledgers.get(&server).into_iter().flat_map(|ledger| &ledger.unhinted);
        keys.take(count).cloned().collect()
    }

    /// Some of the server's hints are lost, so every key needs another.
    pub fn unhint(&mut self, server: ServerId) {
        if let Some(ledger) = self.ledgers.get_mut(&server) {
            ledger.unhinted = ledger.stale.keys().cloned().collect();
        }
    }

    /// A write that failed on its way may land after its hint has been replayed, so its key needs another.
    pub fn unhint_failed(&mut self, server: ServerId) {
        if let Some(Ledger { stale, unhinted, .. }) = self.ledgers.get_mut(&server) {
            let failed = stale.iter().filter(|(_, mark)| !mark.unconfirmed.is_empty());
            unhinted.extend(failed.map(|(key, _)| key.clone()));
        }
    }

    /// Set while the server has stale keys that only a replay of hints, begun after this stamp, will delete.
    pub fn dropped(&self, server: ServerId) -> Option<Stamp> {
        self.ledgers.get(&server)?.dropped
    }

    pub fn replayed(&mut self, server: ServerId, dropped: Stamp) {
        if let Some(ledger) = self.ledgers.get_mut(&server) {
            ledger.dropped.take_if(|stamp| *stamp == dropped);
        }
    }

    pub fn owe_flush(&mut self, server: ServerId) {
        self.stamp += 1;
        let ledger = self.ledgers.entry(server).or_default();
        (ledger.flush, ledger.dropped) = (Some(self.stamp), None);
        self.drop_marks(server, false);
    }

    pub fn owed_flush(&self, server: ServerId) -> Option<Stamp> {
        self.ledgers.get(&server)?.flush
    }

    pub fn flushed(&mut self, server: ServerId, owed: Stamp) {
        if let Some(ledger) = self.ledgers.get_mut(&server) {
            ledger.flush.take_if(|flush| *flush == owed);
        }
    }

    pub fn note_copy(&mut self, server: ServerId, key: &KeyBuf) {
        let ledger = self.ledgers.entry(server).or_default();
        if ledger.copies.insert(key.clone()) {
            ledger.copy_bytes += cost(key.as_key());
            self.bytes += cost(key.as_key());
        }
    }

    pub fn has_copy(&self, server: ServerId, key: Key<'_>) -> bool {
        self.ledgers
            .get(&server)
            .is_some_and(|ledger| ledger.all_copies().any(|copies| copies.contains(key.bytes())))
    }

    pub fn has_copies(&self, server: ServerId) -> bool {
        self.ledgers.get(&server).is_some_and(|ledger| ledger.copy_bytes > 0)
    }

    /// Puts every stand-in copy up for review, in no time however many they are.
    pub fn begin_review(&mut self) {
        for ledger in self.ledgers.values_mut().filter(|ledger| !ledger.copies.is_empty()) {
            ledger.unreviewed.push(mem::take(&mut ledger.copies));
        }
    }

    /// Takes a stand-in copy out, to be noted again, marked or dropped.
    pub fn next_to_review(&mut self) -> Option<(ServerId, KeyBuf)> {
        self.ledgers.iter_mut().find_map(|(&server, ledger)| {
            let key = ledger.unreviewed.last_mut()?.pop_first()?;
            ledger.unreviewed.pop_if(|copies| copies.is_empty());
            ledger.copy_bytes -= cost(key.as_key());
            self.bytes -= cost(key.as_key());
            Some((server, key))
        })
    }

    /// Keys may have left their stand-ins, which makes unlisted copies stale.
    pub fn outdate_unlisted(&mut self) {
        for unlisted in self.ledgers.values_mut().filter_map(|ledger| ledger.unlisted.as_mut()) {
            unlisted.outdated = true;
        }
    }

    /// The same, for one server that has stopped standing in.
    pub fn outdate_unlisted_on(&mut self, server: ServerId) {
        let ledger = self.ledgers.get_mut(&server);
        if let Some(unlisted) = ledger.and_then(|ledger| ledger.unlisted.as_mut()) {
            unlisted.outdated = true;
        }
    }

    /// The servers with copies that did not fit.
    pub fn with_unlisted(&self, now: Instant) -> Vec<ServerId> {
        let has_any = |ledger: &Ledger| ledger.unlisted.as_ref().is_some_and(|it| now < it.until);
        self.ledgers.iter().filter(|(_, ledger)| has_any(ledger)).map(|(&id, _)| id).collect()
    }

    /// They have been deleted by their hints.
    pub fn forget_unlisted(&mut self, server: ServerId) {
        if let Some(ledger) = self.ledgers.get_mut(&server) {
            ledger.unlisted = None;
        }
    }

    /// Whether it may hold stale copies that the journal cannot name. It must not stand in meanwhile.
    pub fn has_unlisted_stale(&self, server: ServerId, now: Instant) -> bool {
        let unlisted = self.ledgers.get(&server).and_then(|ledger| ledger.unlisted.as_ref());
        unlisted.is_some_and(|unlisted| unlisted.outdated && now < unlisted.until)
    }

    /// Brings the journal back under its limit. Unconfirmed keys stay, since no flush covers them.
    /// During a review it waits, as it could not tell which of the copies that it drops are stale.
    pub fn keep_to_limit(&mut self, now: Instant) {
        let is_reviewed = |ledger: &Ledger| ledger.unreviewed.is_empty();
        while self.bytes > self.config.max_size && self.ledgers.values().all(is_reviewed) {
            let largest = self
                .ledgers
                .iter_mut()
                .max_by_key(|(_, ledger)| ledger.stale_bytes.max(ledger.copy_bytes));
            let Some((&server, ledger)) = largest else { return };
            let before = self.bytes;
            if ledger.copy_bytes > ledger.stale_bytes {
                let earlier = ledger.unlisted.take().filter(|old| now < old.until);
                if earlier.is_none() {
                    ledger.overflow.get_or_insert(Overflow::Copies);
                }
                let outdated = earlier.is_some_and(|old| old.outdated);
                ledger.unlisted = Some(Unlisted {
                    until: now + self.config.stand_in_ttl + CLOCK_SLACK,
                    outdated,
                });
                ledger.copies.clear();
                self.bytes -= mem::take(&mut ledger.copy_bytes);
            } else if ledger.flush.is_none()
                && (self.relies_on_fleet || (self.leaves_hints && ledger.is_mostly_hinted()))
            {
                // A proxy that is cut off from a server must not flush it, when others have kept it clean. If it
                // is cut off from them all, its keys have no hints, but none of those writes was acknowledged.
                let only_hinted = ledger.is_mostly_hinted();
                self.stamp += 1;
                if ledger.dropped.replace(self.stamp).is_none() {
                    ledger.overflow = Some(Overflow::Hinted);
                }
                self.drop_marks(server, only_hinted);
            } else if self.config.flush_on_overflow {
                ledger.overflow = Some(Overflow::Flush);
                self.owe_flush(server);
            } else {
                ledger.overflow = Some(Overflow::Forgotten);
                self.drop_marks(server, false);
            }
            if self.bytes == before {
                return;
            }
        }
    }

    pub fn take_overflow(&mut self, server: ServerId) -> Option<Overflow> {
        self.ledgers.get_mut(&server)?.overflow.take()
    }

    pub fn forget(&mut self, server: ServerId) {
        if let Some(ledger) = self.ledgers.remove(&server) {
            self.bytes -= ledger.stale_bytes + ledger.copy_bytes;
        }
    }

    fn drop_marks(&mut self, server: ServerId, only_hinted: bool) {
        let Some(ledger) = self.ledgers.get_mut(&server) else { return };
        let Ledger { stale, unhinted, .. } = ledger;
        stale.retain(|key, mark| mark.is_unconfirmed() || (only_hinted && unhinted.contains(key)));
        unhinted.retain(|key| stale.contains_key(key));
        let kept = ledger.stale.keys().map(|key| cost(key.as_key())).sum();
        self.bytes -= mem::replace(&mut ledger.stale_bytes, kept) - kept;
    }
}

/// A copy counts for as much as the mark that it will become, so that no readmission overflows the journal.
pub(super) fn cost(key: Key<'_>) -> usize {
    key.bytes().len() + MARK_COST
}

impl Ledger {
    fn is_all_stale(&self) -> bool {
        self.flush.is_some() || self.dropped.is_some()
    }

    fn is_mostly_hinted(&self) -> bool {
        2 * self.unhinted.len() <= self.stale.len()
    }

    fn all_copies(&self) -> impl Iterator<Item = &BTreeSet<KeyBuf>> {
        self.unreviewed.iter().chain([&self.copies])
    }
}

impl Mark {
    fn is_unconfirmed(&self) -> bool {
        self.unconfirmed.iter().any(Unconfirmed::may_land)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TTL: Duration = Duration::from_secs(60);

    fn journal(max_size: usize, flush_on_overflow: bool) -> Journal {
        Journal::new(JournalConfig { max_size, flush_on_overflow, stand_in_ttl: TTL })
    }

    fn key(name: &str) -> Key<'_> {
        Key::new(name.as_bytes()).unwrap()
    }

    fn stamp(journal: &Journal, name: &str) -> Stamp {
        let Standing::Stale(stamp) = journal.standing(1, key(name)) else {
            panic!("{name} is not stale")
        };
        stamp
    }

    #[test]
    fn delete_clears_only_what_was_recorded_before_it() {
        let mut journal = journal(1 << 20, true);
        journal.mark(1, key("k"), None);
        let first = stamp(&journal, "k");
        journal.mark(1, key("k"), None);
        journal.deleted(1, key("k"), first);
        journal.deleted(1, key("k"), stamp(&journal, "k"));
        assert!(journal.is_clean(1));
        assert_eq!(journal.size(), (0, 0));
    }

    #[test]
    fn unconfirmed_key_outlasts_a_flush() {
        let mut journal = journal(1 << 20, true);
        let (writes, guard) = Unconfirmed::new();
        journal.mark(1, key("late"), Some(writes));
        journal.mark(1, key("plain"), None);
        journal.owe_flush(1);
        assert_eq!(journal.standing(1, key("other")), Standing::Blocked);
        journal.flushed(1, journal.owed_flush(1).unwrap());
        assert_eq!(journal.standing(1, key("plain")), Standing::Clean);
        assert_eq!(journal.standing(1, key("late")), Standing::Blocked);
        drop(guard);
        stamp(&journal, "late");
    }

    #[test]
    fn overflow_falls_on_the_longest_list() {
        for (flush, verdict) in [(true, Overflow::Flush), (false, Overflow::Forgotten)] {
            let mut journal = journal(1000, flush);
            journal.mark(1, key("k"), None);
            (0..20).for_each(|n| journal.mark(2, key(&n.to_string()), None));
            journal.keep_to_limit(Instant::now());
            assert_eq!((journal.take_overflow(1), journal.take_overflow(2)), (None, Some(verdict)));
            assert_eq!(journal.owed_flush(2).is_some(), flush);
            assert_eq!(journal.size(), (1, 1 + MARK_COST));
        }
    }

    #[test]
    fn stand_in_copies_that_fitted_still_fit_as_marks() {
        let mut journal = journal(1 << 20, true);
        (0..20).for_each(|n| journal.note_copy(1, &key(&n.to_string()).into()));
        let as_copies = journal.size();
        journal.begin_review();
        assert_eq!(journal.size(), as_copies);
        while let Some((server, key)) = journal.next_to_review() {
            journal.mark(server, key.as_key(), None);
        }
        assert_eq!(journal.size(), as_copies);
    }

    #[test]
    fn stand_in_with_unlisted_copies_is_stale_until_they_expire() {
        let (mut journal, now) = (journal(100, true), Instant::now());
        (0..20).for_each(|n| journal.note_copy(1, &key(&n.to_string()).into()));
        journal.keep_to_limit(now);
        assert!(!journal.has_unlisted_stale(1, now));
        journal.outdate_unlisted();
        assert!(journal.has_unlisted_stale(1, now + TTL));
        assert!(!journal.has_unlisted_stale(1, now + TTL + CLOCK_SLACK));
    }
}
