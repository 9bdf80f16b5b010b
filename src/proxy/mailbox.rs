//! How the control thread reaches a worker. No request passes through here.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering},
        mpsc,
    },
};

use crate::{net::Stream, pool::routing::Frontend, protocol::Abilities};

pub enum Message {
    Client(Stream, Arc<Frontend>),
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
    waker: mio::Waker,
    /// The worker has been woken and has not yet looked.
    rung: AtomicBool,
    /// Handed to this worker and not yet closed.
    pub clients: AtomicUsize,
}

impl Mailbox {
    pub fn new(waker: mio::Waker) -> (Arc<Self>, mpsc::Receiver<Message>) {
        let (sender, receiver) = mpsc::channel();
        (
            Arc::new(Self {
                sender,
                waker,
                rung: AtomicBool::new(false),
                clients: AtomicUsize::new(0),
            }),
            receiver,
        )
    }

    /// A worker that has stopped needs no message, so this cannot fail.
    pub fn send(&self, message: Message) {
        if self.sender.send(message).is_ok() {
            self.wake();
        }
    }

    /// Has the worker take a turn.
    pub fn wake(&self) {
        if !self.rung.swap(true, Ordering::SeqCst) {
            let _ = self.waker.wake();
        }
    }

    /// For the worker, before it takes its messages.
    pub fn acknowledge(&self) {
        self.rung.store(false, Ordering::SeqCst);
    }
}
