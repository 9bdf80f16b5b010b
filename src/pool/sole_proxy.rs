//! Whether this is the pool's only proxy. If it is, its own key locks keep the writes of a key in order, so a `set`
//! can go to every copy at once.

use std::{
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use tokio::time::Instant;

/// It is certain only until a deadline, so that it lapses even if the control thread is not running.
pub struct SoleProxy {
    since: Instant,
    /// In milliseconds after `since`.
    until: AtomicU64,
}

impl SoleProxy {
    pub(super) fn new() -> Self {
        Self { since: Instant::now(), until: 0.into() }
    }

    pub fn is_certain(&self) -> bool {
        let until = self.until.load(SeqCst);
        until > 0 && self.since.elapsed() < Duration::from_millis(until)
    }

    pub fn extend_to(&self, time: Instant) {
        self.until.store((time - self.since).as_millis() as u64, SeqCst);
    }

    pub fn end(&self) {
        self.until.store(0, SeqCst);
    }
}
