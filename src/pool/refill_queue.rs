//! The keys that a read has missed on one copy and found on another. The control thread refills them.

use std::{
    collections::BTreeSet,
    mem,
    sync::{Mutex, MutexGuard, PoisonError},
};

use tokio::sync::Notify;

use crate::protocol::{Key, KeyBuf};

/// More are dropped. Their next read adds them again.
const LIMIT: usize = 4096;

#[derive(Default)]
pub struct RefillQueue {
    keys: Mutex<BTreeSet<KeyBuf>>,
    has_keys: Notify,
}

impl RefillQueue {
    pub fn add(&self, key: Key<'_>) {
        let mut keys = self.keys();
        if keys.len() < LIMIT && keys.insert(key.into()) && keys.len() == 1 {
            self.has_keys.notify_one();
        }
    }

    /// Waits for some, and takes them all.
    pub async fn take(&self) -> BTreeSet<KeyBuf> {
        self.has_keys.notified().await;
        mem::take(&mut self.keys())
    }

    fn keys(&self) -> MutexGuard<'_, BTreeSet<KeyBuf>> {
        self.keys.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
