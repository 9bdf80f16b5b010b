//! Tells every worker at once that what it remembers of a hot key is out of date.
//!
//! A worker takes a [`Stamp`] before it asks a server for the key, and uses the answer only while a new stamp is the
//! same. A write changes the stamp after it has taken effect and before its client hears. So a read that follows an
//! acknowledged write is never answered from a request that came before it.
//!
//! There is one of these for the whole process, since two pools may have the same servers.

use std::{
    collections::BTreeMap,
    sync::{
        Mutex, MutexGuard, OnceLock, PoisonError,
        atomic::{AtomicU32, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use xxhash_rust::xxh3::xxh3_64;

use crate::protocol::Key;

/// Keys that share a counter cost each other only a further request to the server.
const COUNTERS: usize = 1 << 16;
/// memcached's clock counts whole seconds, so a delayed flush may come this much before its time, or after it.
const FLUSH_EARLY: Duration = Duration::from_secs(3);
const FLUSH_LATE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Invalidations {
    /// Writes, by the hashes of their keys. They are not counted until some pool has `hot_key_ttl`.
    writes: OnceLock<Box<[AtomicU32]>>,
    /// Events that concern every key.
    resets: AtomicU32,
    /// When each pool's `flush_all` with a delay is due.
    flushes: Mutex<BTreeMap<String, Instant>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stamp {
    writes: u32,
    resets: u32,
}

impl Invalidations {
    pub fn enable(&self) {
        self.writes.get_or_init(|| (0..COUNTERS).map(|_| AtomicU32::new(0)).collect());
    }

    #[inline]
    pub fn stamp(&self, key: Key<'_>) -> Stamp {
        let writes = self.counter(key).map_or(0, |counter| counter.load(SeqCst));
        Stamp { writes, resets: self.resets.load(SeqCst) }
    }

    #[inline]
    pub fn invalidate(&self, key: Key<'_>) {
        if let Some(counter) = self.counter(key) {
            counter.fetch_add(1, SeqCst);
        }
    }

    pub fn invalidate_all(&self) {
        self.resets.fetch_add(1, SeqCst);
    }

    /// The servers of `pool` will be flushed `at` that time, and not at any that was given before.
    pub fn expect_flush(&self, pool: String, at: Instant) {
        let mut flushes = self.flushes();
        flushes.retain(|_, due| due.elapsed() < FLUSH_LATE);
        flushes.insert(pool, at);
        self.invalidate_all();
    }

    /// The time from which a delayed flush may have removed an item that was asked for at `asked`.
    pub fn next_flush(&self, asked: Instant) -> Option<Instant> {
        let due = self.flushes().values().copied().filter(|&due| asked < due + FLUSH_LATE).min()?;
        Some(due.checked_sub(FLUSH_EARLY).unwrap_or(asked))
    }

    #[inline]
    fn counter(&self, key: Key<'_>) -> Option<&AtomicU32> {
        self.writes.get()?.get(xxh3_64(key.bytes()) as usize % COUNTERS)
    }

    fn flushes(&self) -> MutexGuard<'_, BTreeMap<String, Instant>> {
        self.flushes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
