//! The listeners that a worker watches, and which of them have clients waiting.

use std::{
    io::ErrorKind,
    os::fd::{AsRawFd, RawFd},
    sync::Arc,
};

use super::{
    admission::ClientLimit,
    intake::{Arrival, Intake},
    source::{Source, Sources},
};

#[derive(Default)]
pub struct Listeners {
    /// Two have the same socket while a reload gives it to another pool. The later one takes its clients.
    intakes: Vec<Arc<Intake>>,
    ready: Vec<RawFd>,
    /// The kernel has refused to watch one, so all are tried again at each tick.
    has_unwatched: bool,
}

impl Listeners {
    pub fn add(&mut self, intake: Arc<Intake>, sources: &Sources) {
        self.watch(&intake, sources);
        self.intakes.push(intake);
    }

    pub fn remove(&mut self, intake: &Arc<Intake>, sources: &Sources) {
        self.intakes.retain(|other| !Arc::ptr_eq(other, intake));
        if self.of(intake.listener.as_raw_fd()).is_none() {
            sources.remove(&intake.listener);
        }
    }

    pub fn tend(&mut self, sources: &Sources) {
        if std::mem::take(&mut self.has_unwatched) {
            for intake in self.intakes.clone() {
                self.watch(&intake, sources);
            }
        }
    }

    fn watch(&mut self, intake: &Intake, sources: &Sources) {
        let socket = intake.listener.as_raw_fd();
        let watched = sources.add(Source::Listener(socket), &intake.listener);
        self.has_unwatched |= watched.is_err_and(|error| error.kind() != ErrorKind::AlreadyExists);
        self.note(socket);
    }

    fn of(&self, socket: RawFd) -> Option<&Arc<Intake>> {
        self.intakes.iter().rfind(|intake| intake.listener.as_raw_fd() == socket)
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
    pub fn accept(&mut self, limit: &Arc<ClientLimit>) -> Option<Arrival> {
        while let Some(socket) = self.ready.pop() {
            let Some(intake) = self.of(socket) else { continue };
            let Some(arrival) = intake.take(limit) else { continue };
            if intake.listener.has_waiting() {
                self.ready.insert(0, socket);
            }
            return Some(arrival);
        }
        None
    }
}
