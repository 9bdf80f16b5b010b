//! Counters with one writer and any number of readers.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// Only for the thread that owns this counter's shard.
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    /// The same, for a figure that may also fall.
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Durations in microseconds. Bucket `i` counts those below `FIRST_BOUND << i` that no earlier
/// bucket counts, and the last has the rest.
#[derive(Default)]
pub struct Histogram {
    pub buckets: [Counter; Self::BUCKETS],
    pub sum: Counter,
}

impl Histogram {
    const FIRST_BOUND: u64 = 32;
    pub const BUCKETS: usize = 18;

    /// Where a bucket ends, in seconds. The last has no end.
    pub fn bound(bucket: usize) -> Option<f64> {
        (bucket < Self::BUCKETS - 1).then(|| (Self::FIRST_BOUND << bucket) as f64 / 1e6)
    }

    #[inline]
    pub fn record(&self, micros: u64) {
        let bucket = (u64::BITS - (micros / Self::FIRST_BOUND).leading_zeros()) as usize;
        self.buckets[bucket.min(Self::BUCKETS - 1)].add(1);
        self.sum.add(micros);
    }
}
