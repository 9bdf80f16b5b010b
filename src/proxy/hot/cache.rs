//! One worker's hot keys in one pool, within a limit on their bytes.
//!
//! A key is hot while it has a certain number of reads a second, or a quarter as many if its value is large. When there
//! is no room for all, those stay that spare their servers most, in requests and in bytes.

use std::{
    cmp::Reverse,
    collections::{HashMap, hash_map},
    rc::Rc,
    time::{Duration, Instant},
};

use xxhash_rust::xxh3::xxh3_64;

use super::{Load, Loaded, Reader, Snapshot, candidates::Candidates};
use crate::{
    net::LARGE,
    pool::Invalidations,
    protocol::{Error, Key, KeyBuf, Needs},
    proxy::{budget::MemoryPressure, tag::Ticket},
};

/// Reads are counted over this time.
const PERIOD: Duration = Duration::from_secs(1);
/// The reads in a period that make a key hot, and those that keep it so.
const HOT: u32 = 16;
const STILL_HOT: u32 = 4;
/// What a read of a large value counts for.
const LARGE_READ: u32 = 4;
const MOST_KEYS: usize = 1024;
/// What a request costs a server, as so many bytes of a value.
const REQUEST_COST: usize = 1024;

pub struct HotCache {
    pub ttl: Duration,
    candidates: Candidates,
    /// By the hash of their keys.
    entries: HashMap<u64, Entry>,
    bytes: usize,
    limit: usize,
    period_ends: Instant,
}

struct Entry {
    key: KeyBuf,
    /// In this period.
    reads: u32,
    /// Of the last snapshot, whether or not that was kept.
    size: usize,
    /// A binary client has read it.
    needs_true_cas: bool,
    /// With the time at which it stops being good.
    snapshot: Option<(Snapshot, Instant)>,
    /// The newest, while it is under way.
    load: Option<Rc<Load>>,
    /// A load would be of no use, so until then its reads go to the server.
    passes_until: Option<Instant>,
}

/// What becomes of a read.
pub enum Lookup<'a> {
    /// It goes to the server like any other.
    Pass,
    Found(&'a Snapshot),
    /// It waits for a load that is under way.
    Joined,
    /// It waits for this load, which the caller has to start.
    First(Rc<Load>),
}

impl HotCache {
    /// It has no room until it is [tended](Self::tend).
    pub fn new(ttl: Duration, now: Instant) -> Self {
        let (candidates, entries) = Default::default();
        Self { ttl, candidates, entries, bytes: 0, limit: 0, period_ends: now + PERIOD }
    }

    pub fn keys(&self) -> usize {
        self.entries.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has(&self, key: Key<'_>) -> bool {
        self.entries.contains_key(&xxh3_64(key.bytes()))
    }

    /// Counts a read, which has the slot of `ticket`.
    #[inline]
    pub fn look_up(
        &mut self,
        key: Key<'_>,
        needs: Needs,
        ticket: Ticket,
        pressure: MemoryPressure,
        invalidations: &Invalidations,
    ) -> Lookup<'_> {
        let ttl = self.ttl;
        let Some(entry) = self.entry(key) else { return Lookup::Pass };
        // The worker's own idea of the time may be from before the read was sent.
        let (stamp, now) = (invalidations.stamp(key), Instant::now());
        entry.reads = entry.reads.saturating_add(1);
        entry.needs_true_cas |= needs == Needs::Binary;
        let good = entry.snapshot.as_ref().filter(|(it, end)| it.stamp == stamp && now < *end);
        match good {
            Some((snapshot, _)) if snapshot.can_answer(needs, pressure) => {
                return Lookup::Found(snapshot);
            }
            Some((snapshot, _)) if snapshot.meets(needs) || snapshot.is_marked() => {
                return Lookup::Pass;
            }
            _ if entry.passes_until.is_some_and(|end| now < end) => return Lookup::Pass,
            _ => {}
        }
        let will_do = |load: &&Rc<Load>| {
            load.stamp == stamp
                && now < load.asked + ttl
                && (load.has_true_cas || needs != Needs::Binary)
        };
        if let Some(load) = entry.load.as_ref().filter(will_do) {
            load.readers.borrow_mut().push(Reader { ticket, needs, is_first: false });
            return Lookup::Joined;
        }
        let (key, has_true_cas) = (entry.key.clone(), entry.needs_true_cas);
        let readers = vec![Reader { ticket, needs, is_first: true }].into();
        let load = Rc::new(Load { key, stamp, asked: now, has_true_cas, readers });
        Lookup::First(entry.load.insert(load).clone())
    }

    /// The entry of a key that is hot, or that this read makes so.
    #[inline]
    fn entry(&mut self, key: Key<'_>) -> Option<&mut Entry> {
        let (hash, has_place) = (xxh3_64(key.bytes()), self.entries.len() < MOST_KEYS);
        match self.entries.entry(hash) {
            hash_map::Entry::Occupied(it) => {
                Some(it.into_mut()).filter(|it| it.key.as_key() == key)
            }
            hash_map::Entry::Vacant(place) => {
                let is_hot = self.candidates.add(hash, 1) >= HOT;
                (is_hot && has_place && self.bytes + overhead(key) <= self.limit).then(|| {
                    self.bytes += overhead(key);
                    place.insert(Entry::new(key.into()))
                })
            }
        }
    }

    /// A server has answered a read of `key` with this many bytes.
    #[inline]
    pub fn note_size(&mut self, key: Key<'_>, size: usize) {
        if size >= LARGE {
            self.candidates.add(xxh3_64(key.bytes()), LARGE_READ - 1);
        }
    }

    /// Keeps what a load has brought, if it is the key's newest and there is room.
    pub fn keep(&mut self, Loaded { load, result, .. }: Loaded, invalidations: &Invalidations) {
        let Some(entry) = self.entries.get_mut(&xxh3_64(load.key.as_key().bytes())) else { return };
        if entry.load.take_if(|newest| Rc::ptr_eq(newest, &load)).is_none() {
            return;
        }
        self.bytes -= entry.drop_snapshot();
        let now = Instant::now();
        match result {
            Ok(snapshot) => {
                let flush = invalidations.next_flush(snapshot.asked);
                let end = flush.into_iter().fold(snapshot.end(self.ttl), Instant::min);
                entry.size = snapshot.size();
                if now < end && self.bytes + entry.size <= settled(self.limit) {
                    self.bytes += entry.size;
                    entry.snapshot = Some((snapshot, end));
                } else if snapshot.is_marked() {
                    // Each load would take the right to recache it from the clients for a moment.
                    entry.passes_until = Some(now + PERIOD);
                }
            }
            Err(Error::Refused(_)) => entry.passes_until = Some(now + PERIOD),
            Err(Error::Failed(_)) => {}
        }
    }

    /// Once a period, lets go of the keys that have cooled, and of the coldest if others may want their room.
    pub fn tend(&mut self, now: Instant, limit: usize) {
        self.limit = limit;
        if now < self.period_ends && self.bytes <= limit {
            return;
        }
        self.period_ends = now + PERIOD;
        self.candidates.clear();
        let mut ranked: Vec<_> = self.entries.drain().filter(|(_, it)| it.is_still_hot()).collect();
        ranked.sort_unstable_by_key(|(_, entry)| Reverse(entry.worth()));
        ranked.truncate(settled(MOST_KEYS));
        // What is set aside for a value that found no room is there when it is next loaded.
        let mut room = settled(limit);
        self.bytes = 0;
        for (hash, mut entry) in ranked {
            let overhead = overhead(entry.key.as_key());
            let fits_at_all = overhead + entry.size <= settled(limit);
            let Some(left) = room.checked_sub(overhead + if fits_at_all { entry.size } else { 0 })
            else {
                continue;
            };
            entry.snapshot.take_if(|(_, end)| now >= *end || !fits_at_all);
            self.bytes += overhead + entry.snapshot.as_ref().map_or(0, |(it, _)| it.size());
            (room, entry.reads) = (left, 0);
            self.entries.insert(hash, entry);
        }
        self.entries.shrink_to(2 * self.entries.len());
    }
}

impl Entry {
    fn new(key: KeyBuf) -> Self {
        let (size, needs_true_cas, snapshot, load, passes_until) = Default::default();
        Self { key, reads: HOT, size, needs_true_cas, snapshot, load, passes_until }
    }

    fn is_still_hot(&self) -> bool {
        self.reads >= if self.size >= LARGE { STILL_HOT / LARGE_READ } else { STILL_HOT }
    }

    fn worth(&self) -> u64 {
        u64::from(self.reads).saturating_mul((REQUEST_COST + self.size) as u64)
    }

    /// Returns the bytes that this frees.
    fn drop_snapshot(&mut self) -> usize {
        self.snapshot.take().map_or(0, |(snapshot, _)| snapshot.size())
    }
}

/// The part of a limit that the keys of earlier periods may fill. Without the rest, a hotter key could not get in to be
/// ranked.
fn settled(limit: usize) -> usize {
    limit / 8 * 7
}

/// What an entry takes beside its snapshot, with the spare room of the table.
fn overhead(key: Key<'_>) -> usize {
    2 * size_of::<Entry>() + key.bytes().len()
}
