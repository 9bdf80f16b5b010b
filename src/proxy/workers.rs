//! The worker threads, as the control thread sees them.

use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use tokio::{
    runtime::Handle,
    sync::{oneshot, watch},
};

use super::{
    admission::Admission,
    budget::Budget,
    epoll::Epoll,
    mailbox::{Mailbox, Message},
    shared::Shared,
    shared_listener::{NewClient, SharedListener},
    worker::Worker,
};
use crate::pool::routing::Frontend;

pub struct Workers {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<io::Result<()>>>,
}

impl Workers {
    /// Call it on the control thread.
    pub fn start(count: usize, buffer_budget: usize) -> io::Result<Self> {
        let (mut mailboxes, mut inputs) = (Vec::new(), Vec::new());
        for _ in 0..count {
            let epoll = Epoll::new()?;
            let (mailbox, messages) = Mailbox::new(&epoll)?;
            mailboxes.push(mailbox.clone());
            inputs.push((epoll, mailbox, messages));
        }
        let shared = Arc::new(Shared {
            mailboxes,
            budget: Arc::new(Budget::new(buffer_budget, count)),
            max_reply: buffer_budget / 2,
            max_clients: Arc::default(),
            busy_poll: 0.into(),
            started: Instant::now(),
            runtime: Handle::current(),
        });
        let mut workers = Self { shared, threads: Vec::new() };
        for (index, (epoll, mailbox, messages)) in inputs.into_iter().enumerate() {
            let shared = workers.shared.clone();
            let run = move || Worker::new(index, epoll, mailbox, messages, shared).run();
            workers
                .threads
                .push(thread::Builder::new().name(format!("worker-{index}")).spawn(run)?);
        }
        Ok(workers)
    }

    pub fn max_reply(&self) -> usize {
        self.shared.max_reply
    }

    pub fn max_clients(&self) -> usize {
        self.shared.max_clients.get()
    }

    pub fn set_max_clients(&self, limit: usize) {
        self.shared.max_clients.set(limit);
    }

    /// How long a worker goes on polling before it sleeps.
    pub fn set_busy_poll(&self, time: Duration) {
        self.shared.busy_poll.store(time.as_nanos() as u64, Relaxed);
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
        !self.threads.iter().any(JoinHandle::is_finished)
    }

    /// `None` at the limit on clients.
    pub(super) fn admit(&self) -> Option<Admission> {
        self.shared.max_clients.admit()
    }

    /// Gives a client to the worker that has fewest.
    pub(super) fn adopt(&self, client: NewClient) {
        if let Some(mailbox) = self.shared.choose_worker() {
            mailbox.send(Message::Client(client));
        }
    }

    /// The first worker watches every listener.
    pub(super) fn listen(&self, listener: &Arc<SharedListener>) {
        self.mailboxes().next().inspect(|first| first.send(Message::Listen(listener.clone())));
    }

    /// Once this returns, every client that came through `listener` has been handed to its worker.
    pub(super) async fn stop_listening(&self, listener: &Arc<SharedListener>) {
        let (done, stopped) = oneshot::channel();
        if let Some(first) = self.mailboxes().next() {
            first.send(Message::StopListening(listener.clone(), done));
            let _ = stopped.await;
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
        self.shared.mailboxes.iter().map(Arc::as_ref)
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.mailboxes().for_each(|mailbox| mailbox.send(Message::Stop));
        for thread in self.threads.drain(..) {
            if let Ok(Err(error)) = thread.join() {
                tracing::error!(%error, "worker failed");
            }
        }
    }
}
