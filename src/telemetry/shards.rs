//! A copy of some figures for each thread, and their sums.

use super::{Counter, PoolStats};
use crate::protocol::{Failure, Refusal};

/// One `T` for each worker, and one for the control thread.
pub struct Shards<T>(Box<[Padded<T>]>);

/// Processors fetch cache lines in pairs.
#[derive(Default)]
#[repr(align(128))]
struct Padded<T>(T);

impl<T: Default> Shards<T> {
    pub fn new(workers: usize) -> Self {
        Self((0..=workers).map(|_| Padded::default()).collect())
    }

    #[inline]
    pub fn worker(&self, index: usize) -> &T {
        &self.0[index + 1].0
    }

    pub fn control(&self) -> &T {
        &self.0[0].0
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|shard| &shard.0)
    }

    pub fn sum(&self, counter: impl Fn(&T) -> &Counter) -> u64 {
        self.iter().map(|shard| counter(shard).get()).sum()
    }
}

impl Shards<PoolStats> {
    /// Requests that failed or were refused, by cause.
    pub fn errors(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let failures = (Failure::NAMES.into_iter().enumerate())
            .map(|(index, cause)| (cause, self.sum(|stats| &stats.failures[index])));
        let refusals = (Refusal::NAMES.into_iter().enumerate())
            .map(|(index, cause)| (cause, self.sum(|stats| &stats.refusals[index])));
        failures.chain(refusals)
    }

    /// Those that are connected now.
    pub fn clients(&self) -> u64 {
        let closed = self.sum(|stats| &stats.clients_closed);
        self.sum(|stats| &stats.clients_opened).saturating_sub(closed)
    }
}
