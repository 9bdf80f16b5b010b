//! A pool, with what the admin port remembers of it.

use std::sync::{Arc, Mutex, MutexGuard, Weak};

use super::{
    lock,
    window::{Reading, Window},
};
use crate::{placement::Placement, pool::Pool};

pub struct Watched {
    pub pool: Arc<Pool>,
    window: Mutex<Window>,
    /// They take a walk of the whole ring, so they are kept while the placement is the same.
    shares: Mutex<(Weak<Placement>, Arc<[f64]>)>,
}

impl Watched {
    pub fn new(pool: Arc<Pool>) -> Self {
        Self { window: Window::new(Reading::of(&pool)).into(), shares: Mutex::default(), pool }
    }

    pub fn take_reading(&self) {
        let reading = Reading::of(&self.pool);
        self.window().push(reading);
    }

    pub fn window(&self) -> MutexGuard<'_, Window> {
        lock(&self.window)
    }

    pub fn shares(&self, placement: &Arc<Placement>) -> Arc<[f64]> {
        let mut kept = lock(&self.shares);
        if kept.0.as_ptr() != Arc::as_ptr(placement) {
            *kept = (Arc::downgrade(placement), placement.shares().into());
        }
        kept.1.clone()
    }
}
