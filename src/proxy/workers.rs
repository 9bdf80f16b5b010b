//! The worker threads, as the control thread sees them.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::Instant,
};

use mio::{Poll, Waker};
use tokio::{runtime::Handle, sync::watch};

use super::{
    budget::Budget,
    mailbox::{Mailbox, Message},
    shared::Shared,
    source::Source,
    worker::Worker,
};
use crate::{net::Stream, pool::routing::Frontend};

pub struct Workers {
    shared: Arc<Shared>,
    threads: Vec<(Arc<Mailbox>, JoinHandle<io::Result<()>>)>,
}

impl Workers {
    /// Call it on the control thread.
    pub fn start(count: usize, buffer_budget: usize) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            workers: count,
            budget: Arc::new(Budget::new(buffer_budget, count)),
            max_reply: buffer_budget / 2,
            max_clients: AtomicUsize::new(0),
            started: Instant::now(),
            runtime: Handle::current(),
        });
        let mut workers = Self { shared, threads: Vec::new() };
        for index in 0..count {
            let poll = Poll::new()?;
            let (mailbox, messages) =
                Mailbox::new(Waker::new(poll.registry(), Source::Mailbox.into())?);
            let (own, shared) = (mailbox.clone(), workers.shared.clone());
            let run = move || Worker::new(index, poll, own, messages, shared)?.run();
            workers.threads.push((
                mailbox,
                thread::Builder::new().name(format!("worker-{index}")).spawn(run)?,
            ));
        }
        Ok(workers)
    }

    pub fn max_reply(&self) -> usize {
        self.shared.max_reply
    }

    pub fn max_clients(&self) -> usize {
        self.shared.max_clients.load(Relaxed)
    }

    pub fn set_max_clients(&self, limit: usize) {
        self.shared.max_clients.store(limit, Relaxed);
    }

    /// Those that are connected, or whose requests are still with a server.
    pub fn clients(&self) -> usize {
        self.mailboxes().map(|mailbox| mailbox.clients.load(Relaxed)).sum()
    }

    /// The bytes that requests and replies hold.
    pub fn buffered(&self) -> usize {
        self.shared.budget.used()
    }

    pub fn all_running(&self) -> bool {
        !self.threads.iter().any(|(_, thread)| thread.is_finished())
    }

    /// Gives a client to the worker that has fewest.
    pub(super) fn adopt(&self, stream: Stream, frontend: &Arc<Frontend>) {
        if let Some(mailbox) = self.mailboxes().min_by_key(|mailbox| mailbox.clients.load(Relaxed))
        {
            mailbox.clients.fetch_add(1, Relaxed);
            mailbox.send(Message::Client(stream, frontend.clone()));
        }
    }

    /// Tells idle workers of each new topology or routing, for as long as this is polled.
    pub async fn follow<T>(&self, mut changes: watch::Receiver<T>) {
        while changes.changed().await.is_ok() {
            self.mailboxes().for_each(|mailbox| mailbox.send(Message::Refresh));
        }
    }

    /// Closes a listener's clients, each once it has the replies to what it has sent.
    pub fn drain(&self, frontend: &Arc<Frontend>) {
        self.mailboxes().for_each(|mailbox| mailbox.send(Message::Drain(frontend.clone())));
    }

    /// Closes a listener's clients at once.
    pub fn close(&self, frontend: &Arc<Frontend>) {
        self.mailboxes().for_each(|mailbox| mailbox.send(Message::Close(frontend.clone())));
    }

    fn mailboxes(&self) -> impl Iterator<Item = &Mailbox> {
        self.threads.iter().map(|(mailbox, _)| &**mailbox)
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.mailboxes().for_each(|mailbox| mailbox.send(Message::Stop));
        for (_, thread) in self.threads.drain(..) {
            if let Ok(Err(error)) = thread.join() {
                tracing::error!(%error, "worker failed");
            }
        }
    }
}
