//! What keeps a worker's router in place while anything may still use it, after the routes that led there have gone.

use std::{cell::Cell, mem, rc::Rc, sync::Arc};

use crate::{
    pool::{Pool, routing::Routing},
    protocol::{Expiry, Outcome},
    telemetry::PoolStats,
};

/// The reads that a mirror may owe one worker.
const MIRRORED_READS: usize = 8192;

/// A router is dropped once nobody else has its handle.
pub struct RouterHandle {
    pub router: u32,
    pub pool: Arc<Pool>,
    worker: usize,
    mirrored_reads: Cell<usize>,
    /// `None` while no flush runs in the background.
    waiting_flushes: Cell<Option<Flushes>>,
}

/// A listener's routing, with the handle of each of its pools.
pub struct RoutedPools {
    pub routing: Arc<Routing>,
    pub handles: Vec<Rc<RouterHandle>>,
}

/// A read that is on its way to a mirror.
pub struct MirroredRead(Rc<RouterHandle>);

/// All that any number of flushes come to, as memcached keeps only the last delay.
#[derive(Clone, Copy, Default)]
struct Flushes {
    at_once: bool,
    then: Option<Expiry>,
}

impl RouterHandle {
    pub fn new(router: usize, pool: Arc<Pool>, worker: usize) -> Rc<Self> {
        let (mirrored_reads, waiting_flushes) = Default::default();
        Rc::new(Self { router: router as u32, pool, worker, mirrored_reads, waiting_flushes })
    }

    #[inline]
    pub fn stats(&self) -> &PoolStats {
        self.pool.stats.worker(self.worker)
    }

    /// For a flush that no client waits for. Returns whether the caller has to start taking them.
    pub fn add_flush(&self, delay: Expiry) -> bool {
        let before = self.waiting_flushes.get();
        let at_once = delay.0 <= 0 || before.is_some_and(|before| before.at_once);
        self.waiting_flushes.set(Some(Flushes { at_once, then: (delay.0 > 0).then_some(delay) }));
        before.is_none()
    }

    /// The delay of the next one.
    pub fn take_flush(&self) -> Option<Expiry> {
        let mut flushes = self.waiting_flushes.take()?;
        let next = if mem::take(&mut flushes.at_once) { Expiry(0) } else { flushes.then.take()? };
        self.waiting_flushes.set(Some(flushes));
        Some(next)
    }
}

impl MirroredRead {
    /// `None` if the mirror owes too many.
    pub fn begin(handle: &Rc<RouterHandle>) -> Option<Self> {
        (handle.mirrored_reads.get() < MIRRORED_READS).then(|| {
            handle.mirrored_reads.update(|count| count + 1);
            Self(handle.clone())
        })
    }

    pub fn end(self, outcome: Outcome<'_>) {
        self.0.stats().copies.lookups.record(outcome);
        if let Outcome::Failed(_) | Outcome::Refused(..) = outcome {
            self.0.pool.backlog.count_dropped();
        }
    }
}

impl Drop for MirroredRead {
    fn drop(&mut self) {
        self.0.mirrored_reads.update(|count| count - 1);
    }
}
