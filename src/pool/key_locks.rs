//! A lock for each key, across all threads, first come first served. Procedures hold it, so that no two
//! of them work on one key at once. Plain reads never take it.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use tokio::sync::OwnedMutexGuard;
use xxhash_rust::xxh3::xxh3_64;

use crate::protocol::KeyBuf;

/// Threads that lock different keys seldom meet at one table.
const TABLES: usize = 32;
/// A table keeps room for this many keys when it is empty.
const KEPT: usize = 64;

/// Holds an entry only for a key that somebody has or awaits.
type Table = HashMap<KeyBuf, Arc<tokio::sync::Mutex<()>>>;

#[derive(Default)]
pub struct KeyLocks([Mutex<Table>; TABLES]);

pub struct KeyLock<'a> {
    table: &'a Mutex<Table>,
    key: &'a KeyBuf,
    held: Option<OwnedMutexGuard<()>>,
}

impl KeyLocks {
    /// Its place in the queue is taken when it is first polled.
    pub async fn lock<'a>(&'a self, key: &'a KeyBuf) -> KeyLock<'a> {
        let table = &self.0[xxh3_64(key.as_key().bytes()) as usize % TABLES];
        // Made first, so that a waiter that is cancelled clears its entry too.
        let mut lock = KeyLock { table, key, held: None };
        let queue = open(table).entry(key.clone()).or_default().clone();
        lock.held = Some(queue.lock_owned().await);
        lock
    }
}

impl Drop for KeyLock<'_> {
    fn drop(&mut self) {
        self.held = None;
        let mut table = open(self.table);
        if table.get(self.key).is_some_and(|queue| Arc::strong_count(queue) == 1) {
            table.remove(self.key);
        }
        if table.is_empty() {
            table.shrink_to(KEPT);
        }
    }
}

fn open(table: &Mutex<Table>) -> MutexGuard<'_, Table> {
    table.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::protocol::Key;

    #[test]
    fn key_goes_to_its_waiters_in_order_and_leaves_no_entry() {
        let locks = KeyLocks::default();
        let [key, other] = [b"a", b"b"].map(|name| KeyBuf::from(Key::new(name).unwrap()));
        let first = locks.lock(&key).now_or_never().unwrap();
        let [mut cancelled, mut second, mut third] = [(); 3].map(|()| Box::pin(locks.lock(&key)));
        for waiter in [&mut cancelled, &mut second, &mut third] {
            assert!(waiter.now_or_never().is_none());
        }
        assert!(locks.lock(&other).now_or_never().is_some());
        drop((cancelled, first));
        assert!((&mut third).now_or_never().is_none());
        assert!(second.now_or_never().is_some());
        assert!(third.now_or_never().is_some());
        assert!(locks.0.iter().all(|table| open(table).is_empty()));
    }
}
