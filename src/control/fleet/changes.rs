//! Tells jobs that something has changed since each last looked.
//!
//! tokio's `watch` does the same, but wakes its receivers in an order that no seed decides. A schedule of the
//! simulation could then not be repeated.

use std::cell::Cell;

use tokio::sync::Notify;

#[derive(Default)]
pub struct Changes {
    count: Cell<u64>,
    waiting: Notify,
}

pub struct Subscription<'a> {
    changes: &'a Changes,
    seen: u64,
}

impl Changes {
    pub fn notify(&self) {
        self.count.update(|count| count + 1);
        self.waiting.notify_waiters();
    }

    pub fn subscribe(&self) -> Subscription<'_> {
        Subscription { changes: self, seen: self.count.get() }
    }
}

impl Subscription<'_> {
    pub async fn changed(&mut self) {
        while self.seen == self.changes.count.get() {
            self.changes.waiting.notified().await;
        }
        self.mark_unchanged();
    }

    pub fn mark_unchanged(&mut self) {
        self.seen = self.changes.count.get();
    }
}
