//! The listeners that a worker watches, and which of them have clients waiting.

use std::{
    io::ErrorKind,
    os::fd::{AsRawFd, RawFd},
    sync::Arc,
};

use super::{
    admission::ClientLimit,
    epoll::{Epoll, Token},
    shared_listener::{NewClient, SharedListener},
};

#[derive(Default)]
pub struct Listeners {
    /// Two have the same socket while a reload gives it to another pool. The later one takes its clients.
    all: Vec<Arc<SharedListener>>,
    ready: Vec<RawFd>,
    /// The kernel has refused to watch one, so all are tried again at each tick.
    has_unwatched: bool,
}

impl Listeners {
    pub fn add(&mut self, listener: Arc<SharedListener>, epoll: &Epoll) {
        self.watch(&listener, epoll);
        self.all.push(listener);
    }

    pub fn remove(&mut self, listener: &Arc<SharedListener>, epoll: &Epoll) {
        self.all.retain(|other| !Arc::ptr_eq(other, listener));
        if self.of(listener.socket.as_raw_fd()).is_none() {
            epoll.remove(&listener.socket);
        }
    }

    pub fn tend(&mut self, epoll: &Epoll) {
        if std::mem::take(&mut self.has_unwatched) {
            for listener in self.all.clone() {
                self.watch(&listener, epoll);
            }
        }
    }

    fn watch(&mut self, listener: &SharedListener, epoll: &Epoll) {
        let socket = listener.socket.as_raw_fd();
        let watched = epoll.add(Token::Listener(socket), &listener.socket);
        self.has_unwatched |= watched.is_err_and(|error| error.kind() != ErrorKind::AlreadyExists);
        self.note(socket);
    }

    fn of(&self, socket: RawFd) -> Option<&Arc<SharedListener>> {
        self.all.iter().rfind(|listener| listener.socket.as_raw_fd() == socket)
    }

    pub fn note(&mut self, socket: RawFd) {
        if !self.ready.contains(&socket) {
            self.ready.push(socket);
        }
    }

    #[inline]
    pub fn is_any_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// The next client, from each ready listener in turn.
    pub fn accept(&mut self, limit: &Arc<ClientLimit>) -> Option<NewClient> {
        while let Some(socket) = self.ready.pop() {
            let Some(listener) = self.of(socket) else { continue };
            let Some(client) = listener.take(limit) else { continue };
            if listener.socket.has_waiting() {
                self.ready.insert(0, socket);
            }
            return Some(client);
        }
        None
    }
}
