//! A copy of some figures for each thread, and their sums.

use std::sync::Arc;

use super::{Counter, PoolStats};
use crate::protocol::{Failure, Refusal};

/// One `T` for each worker, and one for the control thread.
pub struct Shards<T>(Arc<[Padded<T>]>);

/// Processors fetch cache lines in pairs.
#[derive(Default)]
#[repr(align(128))]
struct Padded<T>(T);

impl<T: Default> Shards<T> {
    pub fn new(workers: usize) -> Self {
        Self((0..=workers).map(|_| Padded::default()).collect())
    }

    /// What is counted in either shows in both.
    pub fn share(&self) -> Self {
        Self(self.0.clone())
    }

    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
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

    /// Of the command with this index, whether from clients or as copies.
    pub fn requests(&self, op: usize) -> u64 {
        self.sum(|stats| &stats.commands[op]) + self.sum(|stats| &stats.copies.commands[op])
    }

    pub fn hits(&self) -> u64 {
        self.sum(|stats| &stats.lookups.hits) + self.sum(|stats| &stats.copies.lookups.hits)
    }

    pub fn misses(&self) -> u64 {
        self.sum(|stats| &stats.lookups.misses) + self.sum(|stats| &stats.copies.lookups.misses)
    }

    pub fn copies(&self) -> u64 {
        self.iter().flat_map(|stats| &stats.copies.commands).map(Counter::get).sum()
    }

    /// Those that are connected now.
    pub fn clients(&self) -> u64 {
        let closed = self.sum(|stats| &stats.clients_closed);
        self.sum(|stats| &stats.clients_opened).saturating_sub(closed)
    }
}
