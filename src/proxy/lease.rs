//! What keeps a worker's router in place while anything may still use it, after the routes that led there have gone.

use std::{cell::Cell, rc::Rc, sync::Arc};

use crate::{
    pool::{Pool, routing::Routing},
    protocol::Outcome,
    telemetry::PoolStats,
};

/// The reads that a mirror may owe one worker.
const MIRRORED_READS: usize = 8192;
/// The second has yet to begin, and so does for any that come later.
const BACKGROUND_FLUSHES: usize = 2;

/// A router is dropped once nobody else has its lease.
pub struct Lease {
    pub router: u32,
    pub pool: Arc<Pool>,
    worker: usize,
    mirrored_reads: Cell<usize>,
    background_flushes: Cell<usize>,
}

/// A listener's routing, with the lease of each of its pools.
pub struct Reach {
    pub routing: Arc<Routing>,
    pub leases: Vec<Rc<Lease>>,
}

/// A read that is on its way to a mirror.
pub struct MirroredRead(Rc<Lease>);

/// A flush that no client waits for.
pub struct BackgroundFlush(pub Rc<Lease>);

impl Lease {
    pub fn new(router: usize, pool: Arc<Pool>, worker: usize) -> Rc<Self> {
        let (mirrored_reads, background_flushes) = Default::default();
        Rc::new(Self { router: router as u32, pool, worker, mirrored_reads, background_flushes })
    }

    #[inline]
    pub fn stats(&self) -> &PoolStats {
        self.pool.stats.worker(self.worker)
    }
}

impl MirroredRead {
    /// `None` if the mirror owes too many.
    pub fn begin(lease: &Rc<Lease>) -> Option<Self> {
        take_one(&lease.mirrored_reads, MIRRORED_READS).then(|| Self(lease.clone()))
    }

    pub fn end(self, outcome: Outcome<'_>) {
        let copies = &self.0.stats().copies;
        copies.lookups.record(outcome);
        copies.dropped.add(matches!(outcome, Outcome::Failed(_) | Outcome::Refused(..)).into());
    }
}

impl Drop for MirroredRead {
    fn drop(&mut self) {
        self.0.mirrored_reads.update(|count| count - 1);
    }
}

impl BackgroundFlush {
    /// `None` if one that is waiting will do.
    pub fn begin(lease: &Rc<Lease>) -> Option<Self> {
        take_one(&lease.background_flushes, BACKGROUND_FLUSHES).then(|| Self(lease.clone()))
    }
}

impl Drop for BackgroundFlush {
    fn drop(&mut self) {
        self.0.background_flushes.update(|count| count - 1);
    }
}

fn take_one(count: &Cell<usize>, limit: usize) -> bool {
    let has_room = count.get() < limit;
    count.update(|count| count + usize::from(has_room));
    has_room
}
