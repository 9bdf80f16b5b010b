//! Turns at a key, first come first served: one writer, or any number of readers.

use std::{cell::RefCell, collections::HashMap, sync::Arc};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::protocol::KeyBuf;

const READERS: u32 = 1 << 24;

/// Holds an entry only for a key that somebody has or awaits.
#[derive(Default)]
pub struct Turns(RefCell<HashMap<KeyBuf, Arc<Semaphore>>>);

pub struct Turn<'a> {
    turns: &'a Turns,
    key: KeyBuf,
    permit: Option<OwnedSemaphorePermit>,
}

impl Turns {
    pub async fn take(&self, key: &KeyBuf, alone: bool) -> Turn<'_> {
        let mut turn = Turn { turns: self, key: key.clone(), permit: None };
        let new = || Arc::new(Semaphore::new(READERS as usize));
        let queue = self.0.borrow_mut().entry(key.clone()).or_insert_with(new).clone();
        turn.permit = queue.acquire_many_owned(if alone { READERS } else { 1 }).await.ok();
        turn
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.permit = None;
        let mut queues = self.turns.0.borrow_mut();
        if queues.get(&self.key).is_some_and(|queue| Arc::strong_count(queue) == 1) {
            queues.remove(&self.key);
        }
        if queues.is_empty() {
            queues.shrink_to(1024);
        }
    }
}
