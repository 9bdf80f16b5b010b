//! What every worker reads.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use tokio::runtime::Handle;

use super::{admission::ClientLimit, budget::Budget, mailbox::Mailbox};

pub struct Shared {
    /// One for each worker.
    pub mailboxes: Vec<Arc<Mailbox>>,
    pub budget: Arc<Budget>,
    /// The largest value that a server may send. `append` can grow one past `max_value_size`.
    pub max_reply: usize,
    pub max_clients: Arc<ClientLimit>,
    /// In nanoseconds.
    pub busy_poll: AtomicU64,
    pub started: Instant,
    /// The control thread's.
    pub runtime: Handle,
}

impl Shared {
    #[inline]
    pub fn busy_poll(&self) -> Duration {
        Duration::from_nanos(self.busy_poll.load(Relaxed))
    }

    /// Counts a new client against the worker that has fewest, or the first of those, and returns its mailbox.
    pub fn choose_worker(&self) -> Option<&Arc<Mailbox>> {
        let fewest = self.mailboxes.iter().min_by_key(|mailbox| mailbox.clients.load(Relaxed));
        fewest.inspect(|mailbox| _ = mailbox.clients.fetch_add(1, Relaxed))
    }
}
