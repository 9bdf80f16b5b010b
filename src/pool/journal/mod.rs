//! What each server may hold that is not current. Pure bookkeeping: others do the deleting.
//!
//! A key is *stale* on a server that may have missed a write to it. A *stand-in copy* is a key whose latest
//! value is on a stand-in, and it becomes stale when that server stops serving the key. When the journal is
//! full, its largest list is replaced by something coarser that is still safe.
//!
//! In a fleet the journal also knows which stale keys have yet to be left as hints.

mod entry;
mod stale;
mod stand_in;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, mem, time::Duration};

use tokio::time::Instant;

pub(super) use self::entry::cost;
pub use self::entry::{KeyState, Serial};
use self::{stale::StaleKeys, stand_in::StandInCopies};
use super::{ServerId, Unconfirmed};
use crate::{
    config::JournalConfig,
    protocol::{Key, KeyBuf},
};

/// memcached's clock ticks in seconds.
const CLOCK_SLACK: Duration = Duration::from_secs(2);

pub struct Journal {
    config: JournalConfig,
    leaves_hints: bool,
    /// Other proxies keep the servers clean, and every write that was acknowledged has its hint.
    pub relies_on_fleet: bool,
    ledgers: BTreeMap<ServerId, Ledger>,
    serial: Serial,
}

/// All that is known of one server.
#[derive(Default)]
struct Ledger {
    stale: StaleKeys,
    copies: StandInCopies,
    /// Stale keys did not fit, and are known only by their hints.
    dropped: Option<Serial>,
    /// Every key is stale.
    flush: Option<Serial>,
    /// The overflow that has yet to be logged.
    overflow: Option<Overflow>,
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

impl Journal {
    pub fn new(config: JournalConfig) -> Self {
        Self {
            config,
            leaves_hints: false,
            relies_on_fleet: false,
            ledgers: BTreeMap::new(),
            serial: 0,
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

    /// In keys, and in bytes.
    pub fn size(&self) -> (usize, usize) {
        let keys = self.ledgers.values().map(|ledger| ledger.stale.len() + ledger.copies.len());
        (keys.sum(), self.bytes())
    }

    /// How many keys are stale on `server`, and how many of those no hint tells of.
    pub fn stale_count(&self, server: ServerId) -> (usize, usize) {
        let Some(Ledger { stale, .. }) = self.ledgers.get(&server) else { return (0, 0) };
        (stale.len(), if self.leaves_hints { stale.unhinted().count() } else { stale.len() })
    }

    fn bytes(&self) -> usize {
        self.ledgers.values().map(|ledger| ledger.stale.bytes() + ledger.copies.bytes()).sum()
    }

    pub fn key_state(&self, server: ServerId, key: Key<'_>) -> KeyState {
        match self.ledgers.get(&server) {
            Some(ledger) if ledger.is_all_stale() => KeyState::Blocked,
            Some(ledger) => ledger.stale.key_state(key),
            None => KeyState::Clean,
        }
    }

    pub fn is_clean(&self, server: ServerId) -> bool {
        !self.is(server, |ledger| ledger.stale.len() > 0 || ledger.is_all_stale())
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
        key: &KeyBuf,
        writes: Option<Unconfirmed>,
        needs_hint: bool,
    ) {
        self.serial += 1;
        let ledger = self.ledgers.entry(server).or_default();
        if ledger.flush.is_none() || writes.is_some() {
            ledger.stale.mark(key, self.serial, writes, needs_hint);
        }
    }

    /// The key has been deleted, after it was found stale with this serial number.
    pub fn deleted(&mut self, server: ServerId, key: Key<'_>, serial: Serial) {
        self.change(server, |ledger| ledger.stale.clear(key, serial));
    }

    /// Up to `count` stale keys, in order, that come after `after`.
    pub fn stale_keys(
        &self,
        server: ServerId,
        after: Option<&KeyBuf>,
        count: usize,
    ) -> Vec<KeyBuf> {
        let keys = self.ledgers.get(&server).into_iter().flat_map(|it| it.stale.keys(after));
        keys.take(count).cloned().collect()
    }

    pub fn hinted(&mut self, server: ServerId, key: Key<'_>) {
        self.change(server, |ledger| ledger.stale.hinted(key));
    }

    /// Up to `count` stale keys that have no hint.
    pub fn unhinted(&self, server: ServerId, count: usize) -> Vec<KeyBuf> {
        let keys = self.ledgers.get(&server).into_iter().flat_map(|it| it.stale.unhinted());
        keys.take(count).cloned().collect()
    }

    /// Some of the server's hints are lost, so every key needs another.
    pub fn unhint(&mut self, server: ServerId) {
        self.change(server, |ledger| ledger.stale.unhint_all());
    }

    /// A write that failed on its way may land after its hint has been replayed, so its key needs another.
    pub fn unhint_failed(&mut self, server: ServerId) {
        self.change(server, |ledger| ledger.stale.unhint_failed());
    }

    /// Set while the server has stale keys that only a replay of hints, begun after this serial number, will delete.
    pub fn dropped(&self, server: ServerId) -> Option<Serial> {
        self.ledgers.get(&server)?.dropped
    }

    pub fn replayed(&mut self, server: ServerId, dropped: Serial) {
        self.change(server, |ledger| _ = ledger.dropped.take_if(|serial| *serial == dropped));
    }

    pub fn owe_flush(&mut self, server: ServerId) {
        self.serial += 1;
        let ledger = self.ledgers.entry(server).or_default();
        (ledger.flush, ledger.dropped) = (Some(self.serial), None);
        ledger.stale.drop_marks(false);
    }

    pub fn owed_flush(&self, server: ServerId) -> Option<Serial> {
        self.ledgers.get(&server)?.flush
    }

    pub fn flushed(&mut self, server: ServerId, owed: Serial) {
        self.change(server, |ledger| _ = ledger.flush.take_if(|flush| *flush == owed));
    }

    pub fn note_copy(&mut self, server: ServerId, key: &KeyBuf) {
        self.ledgers.entry(server).or_default().copies.insert(key);
    }

    pub fn has_copy(&self, server: ServerId, key: Key<'_>) -> bool {
        self.is(server, |ledger| ledger.copies.contains(key))
    }

    pub fn has_copies(&self, server: ServerId) -> bool {
        self.is(server, |ledger| ledger.copies.bytes() > 0)
    }

    /// Puts every stand-in copy up for review, in no time however many they are.
    pub fn begin_review(&mut self) {
        self.ledgers.values_mut().for_each(|ledger| ledger.copies.begin_review());
    }

    /// Takes a stand-in copy out, to be noted again, marked or dropped.
    pub fn next_to_review(&mut self) -> Option<(ServerId, KeyBuf)> {
        let mut ledgers = self.ledgers.iter_mut();
        ledgers.find_map(|(&server, ledger)| Some((server, ledger.copies.next_to_review()?)))
    }

    /// Keys may have left their stand-ins, which makes unlisted copies stale.
    pub fn outdate_unlisted(&mut self) {
        self.ledgers.values_mut().for_each(|ledger| ledger.copies.outdate_unlisted());
    }

    /// The same, for one server that has stopped standing in.
    pub fn outdate_unlisted_on(&mut self, server: ServerId) {
        self.change(server, |ledger| ledger.copies.outdate_unlisted());
    }

    /// The servers with copies that did not fit.
    pub fn with_unlisted(&self, now: Instant) -> Vec<ServerId> {
        let ledgers = self.ledgers.iter().filter(|(_, ledger)| ledger.copies.has_unlisted(now));
        ledgers.map(|(&server, _)| server).collect()
    }

    /// They have been deleted by their hints.
    pub fn forget_unlisted(&mut self, server: ServerId) {
        self.change(server, |ledger| ledger.copies.forget_unlisted());
    }

    /// Whether it may hold stale copies that the journal cannot name. It must not stand in meanwhile.
    pub fn has_unlisted_stale(&self, server: ServerId, now: Instant) -> bool {
        self.is(server, |ledger| ledger.copies.has_unlisted_stale(now))
    }

    /// Brings the journal back under its limit. Unconfirmed keys stay, since no flush covers them.
    /// During a review it waits, as it could not tell which of the copies that it drops are stale.
    pub fn keep_to_limit(&mut self, now: Instant) {
        while let before = self.bytes()
            && before > self.config.max_size
            && self.ledgers.values().all(|ledger| ledger.copies.is_reviewed())
        {
            self.drop_longest_list(now);
            if self.bytes() == before {
                return;
            }
        }
    }

    fn drop_longest_list(&mut self, now: Instant) {
        let ledgers = self.ledgers.iter_mut();
        let longest = ledgers.max_by_key(|(_, it)| it.stale.bytes().max(it.copies.bytes()));
        let Some((&server, ledger)) = longest else { return };
        let is_mostly_hinted = ledger.stale.is_mostly_hinted();
        if ledger.copies.bytes() > ledger.stale.bytes() {
            if !ledger.copies.has_unlisted(now) {
                ledger.overflow.get_or_insert(Overflow::Copies);
            }
            ledger.copies.unlist(now, now + self.config.stand_in_ttl + CLOCK_SLACK);
        } else if ledger.flush.is_none()
            && (self.relies_on_fleet || (self.leaves_hints && is_mostly_hinted))
        {
            // A proxy that is cut off from a server must not flush it, when others have kept it clean. If it
            // is cut off from them all, its keys have no hints, but none of those writes was acknowledged.
            self.serial += 1;
            if ledger.dropped.replace(self.serial).is_none() {
                ledger.overflow = Some(Overflow::Hinted);
            }
            ledger.stale.drop_marks(is_mostly_hinted);
        } else if self.config.flush_on_overflow {
            ledger.overflow = Some(Overflow::Flush);
            self.owe_flush(server);
        } else {
            ledger.overflow = Some(Overflow::Forgotten);
            ledger.stale.drop_marks(false);
        }
    }

    pub fn take_overflow(&mut self, server: ServerId) -> Option<Overflow> {
        self.ledgers.get_mut(&server)?.overflow.take()
    }

    pub fn forget(&mut self, server: ServerId) {
        self.ledgers.remove(&server);
    }

    fn is(&self, server: ServerId, test: impl FnOnce(&Ledger) -> bool) -> bool {
        self.ledgers.get(&server).is_some_and(test)
    }

    /// A server that has no entries is left without a ledger.
    fn change(&mut self, server: ServerId, change: impl FnOnce(&mut Ledger)) {
        if let Some(ledger) = self.ledgers.get_mut(&server) {
            change(ledger);
        }
    }
}

impl Ledger {
    fn is_all_stale(&self) -> bool {
        self.flush.is_some() || self.dropped.is_some()
    }
}
