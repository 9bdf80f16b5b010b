//! The set of sockets that a worker waits on, and what each of their events is about.
//!
//! It is epoll by way of rustix, whose system calls can be inlined into the worker's loop.

use std::{
    io,
    os::fd::{AsFd, OwnedFd, RawFd},
    sync::Arc,
    time::Duration,
};

use rustix::{
    buffer::spare_capacity,
    event::{
        Timespec,
        epoll::{self, CreateFlags, EventData, EventFlags},
    },
    io::Errno,
};

#[derive(Clone, Copy)]
pub enum Token {
    Mailbox,
    Client(usize),
    Upstream(usize),
    Listener(RawFd),
}

#[derive(Clone)]
pub struct Epoll(Arc<OwnedFd>);

/// What one wait has brought. A socket is in it once for each change, and not for as long as it is ready.
pub struct Events(Vec<epoll::Event>);

pub struct Event {
    pub token: Token,
    pub is_readable: bool,
    /// The end of the stream, or an error, follows what can be read.
    pub has_ended: bool,
    pub is_writable: bool,
}

impl Epoll {
    pub fn new() -> io::Result<Self> {
        Ok(Self(epoll::create(CreateFlags::CLOEXEC)?.into()))
    }

    pub fn add(&self, token: Token, socket: impl AsFd) -> io::Result<()> {
        let stream = EventFlags::OUT | EventFlags::RDHUP;
        let (bits, more) = match token {
            Token::Mailbox => (0, EventFlags::empty()),
            Token::Client(id) => (id << 2 | 1, stream),
            Token::Upstream(id) => (id << 2 | 2, stream),
            Token::Listener(socket) => ((socket as usize) << 2 | 3, EventFlags::empty()),
        };
        let flags = EventFlags::ET | EventFlags::IN | more;
        Ok(epoll::add(&self.0, socket, EventData::new_u64(bits as u64), flags)?)
    }

    /// A socket that is closed leaves by itself.
    pub fn remove(&self, socket: impl AsFd) {
        // It fails only for one that was never added.
        let _ = epoll::delete(&self.0, socket);
    }

    /// A signal ends the wait with no events.
    #[inline(always)]
    pub fn wait(&self, events: &mut Events, longest: Duration) -> io::Result<()> {
        events.0.clear();
        let longest = Timespec::try_from(longest).unwrap_or_default();
        match epoll::wait(&self.0, spare_capacity(&mut events.0), Some(&longest)) {
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

impl Events {
    pub fn with_capacity(most: usize) -> Self {
        Self(Vec::with_capacity(most))
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// More may be waiting.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.0.len() == self.0.capacity()
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Event> {
        self.0.iter().map(|&epoll::Event { flags, data, .. }| {
            let bits = data.u64() as usize;
            let token = match bits & 3 {
                1 => Token::Client(bits >> 2),
                2 => Token::Upstream(bits >> 2),
                3 => Token::Listener((bits >> 2) as RawFd),
                _ => Token::Mailbox,
            };
            let has_ended = flags.intersects(EventFlags::HUP | EventFlags::RDHUP | EventFlags::ERR);
            let is_readable = has_ended || flags.contains(EventFlags::IN);
            Event { token, is_readable, has_ended, is_writable: flags.contains(EventFlags::OUT) }
        })
    }
}
