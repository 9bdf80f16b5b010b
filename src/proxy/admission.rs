//! The limit on clients, which holds for all listeners and threads together.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

#[derive(Default)]
pub struct ClientLimit {
    most: AtomicUsize,
    admitted: AtomicUsize,
}

/// One client counts towards the limit, from its handshake on, until this is dropped.
pub struct Admission(Arc<ClientLimit>);

impl ClientLimit {
    pub fn get(&self) -> usize {
        self.most.load(Relaxed)
    }

    pub fn set(&self, most: usize) {
        self.most.store(most, Relaxed);
    }

    /// `None` at the limit.
    pub fn admit(self: &Arc<Self>) -> Option<Admission> {
        let one_more = |admitted: usize| (admitted < self.get()).then_some(admitted + 1);
        self.admitted.fetch_update(Relaxed, Relaxed, one_more).ok()?;
        Some(Admission(self.clone()))
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        self.0.admitted.fetch_sub(1, Relaxed);
    }
}
