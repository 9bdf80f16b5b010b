//! How other threads reach a worker. No request passes through here.

use std::{
    io,
    os::fd::OwnedFd,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering},
        mpsc,
    },
};

use rustix::event::{EventfdFlags, eventfd};
use tokio::sync::oneshot;

use super::{
    epoll::{Epoll, Token},
    shared_listener::{NewClient, SharedListener},
};
use crate::{net::Stream, pool::routing::Frontend, protocol::Abilities};

pub enum Message {
    Client(NewClient),
    Listen(Arc<SharedListener>),
    /// The sender is dropped once the worker will take no further client from this listener.
    StopListening(Arc<SharedListener>, oneshot::Sender<()>),
    /// A topology or a routing has changed. A busy worker notices that by itself.
    Refresh,
    Dialled {
        upstream: usize,
        attempt: u64,
        result: io::Result<(Stream, Abilities)>,
    },
    /// Close this listener's clients as they finish.
    Drain(Arc<Frontend>),
    /// Close those that are left.
    Close(Arc<Frontend>),
    Stop,
}

pub struct Mailbox {
    sender: mpsc::Sender<Message>,
    /// An event counter among the worker's sources. Each write is a change, so it is never read.
    event_fd: OwnedFd,
    /// The worker has been woken and has not yet looked.
    is_woken: AtomicBool,
    /// Handed to this worker and not yet closed.
    pub clients: AtomicUsize,
}

impl Mailbox {
    /// For the worker that waits on `epoll`.
    pub fn new(epoll: &Epoll) -> io::Result<(Arc<Self>, mpsc::Receiver<Message>)> {
        let event_fd = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        epoll.add(Token::Mailbox, &event_fd)?;
        let (sender, receiver) = mpsc::channel();
        Ok((
            Arc::new(Self { sender, event_fd, is_woken: false.into(), clients: 0.into() }),
            receiver,
        ))
    }

    /// A worker that has stopped needs no message, so this cannot fail.
    pub fn send(&self, message: Message) {
        if self.sender.send(message).is_ok() {
            self.wake();
        }
    }

    /// Has the worker take a turn.
    pub fn wake(&self) {
        if !self.is_woken.swap(true, Ordering::SeqCst) {
            let _ = rustix::io::write(&self.event_fd, &1_u64.to_ne_bytes());
        }
    }

    /// For the worker, before it takes its messages.
    pub fn acknowledge(&self) {
        self.is_woken.store(false, Ordering::SeqCst);
    }
}
