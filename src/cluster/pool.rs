//! The part of a pool that the workers and the control thread share.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError, atomic::Ordering::SeqCst},
    time::Instant,
};

use tokio::sync::{mpsc, watch};

use super::{
    Answer, Connection, Fence, Route, Server, Topology,
    journal::{Journal, Standing},
};
use crate::{
    protocol::{Expiry, Failure, Key, OwnedCommand},
    telemetry::{History, HotKeys, PoolStats, Shards},
};

pub struct Pool {
    pub(super) topology: watch::Sender<Arc<Topology>>,
    pub(super) journal: Mutex<Journal>,
    pub(super) events: mpsc::UnboundedSender<Event>,
    pub stats: Shards<PoolStats>,
    pub hot_keys: Option<HotKeys>,
    pub(super) report: Mutex<Report>,
}

/// What the control plane has to tell an operator.
#[derive(Clone, Default)]
pub struct Report {
    pub history: History,
    pub sweep: Sweep,
}

#[derive(Clone, Copy, Default)]
pub struct Sweep {
    pub running: bool,
    /// The servers that the running sweep covers, and how many of them it has finished.
    pub servers: usize,
    pub servers_done: usize,
    /// Keys, since the process began.
    pub listed: u64,
    pub moved: u64,
}

/// What a worker hands to the control thread. The clients' windows bound how many are waiting.
pub enum Event {
    Detour(OwnedCommand, Box<dyn FnOnce(Answer) + Send>),
    Flush(Expiry, Box<dyn FnOnce(Answer) + Send>),
    Lost(Loss),
}

/// A connection to a server has failed with requests on it.
pub struct Loss {
    pub server: Arc<Server>,
    pub cause: String,
    /// When the oldest of them was made, if this counts against the server's health.
    pub began: Option<Instant>,
    /// If writes were among them: the connection, and what keeps their fence up.
    pub lingering: Option<(Box<dyn Connection>, Arc<()>)>,
}

impl Pool {
    /// The topology of the moment. It must not be held across an await: a handover waits for it to go.
    pub fn topology(&self) -> Arc<Topology> {
        self.topology.borrow().clone()
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<Topology>> {
        self.topology.subscribe()
    }

    /// `topology` must have been the newest at some time after the request arrived. Then whatever was
    /// acknowledged before it is on the server chosen here, or in the journal against that server.
    #[inline]
    pub fn route<'a>(&self, topology: &'a Topology, key: Key<'_>) -> Route<'a> {
        match topology.settled_owner(key) {
            Some((_, owner)) if self.is_stale(owner, key) => Route::Stale,
            Some((index, owner)) => Route::Direct(index, owner),
            None => Route::Detour,
        }
    }

    pub fn send(&self, event: Event) {
        // Once the cluster has gone, a client that still asks must be answered all the same.
        if let Err(mpsc::error::SendError(Event::Detour(_, done) | Event::Flush(_, done))) =
            self.events.send(event)
        {
            done(Err(Failure::Ejected));
        }
    }

    /// Records that `server` may hold an old value of `key`. Call it before the client is answered.
    pub fn mark_stale(&self, server: &Server, key: Key<'_>, fence: Option<Fence>) {
        self.against(server).mark(server.id, key, fence);
    }

    #[inline]
    pub(super) fn is_stale(&self, server: &Server, key: Key<'_>) -> bool {
        server.suspect.load(SeqCst) && self.journal().standing(server.id, key) != Standing::Clean
    }

    /// The journal, for recording something against `server`.
    pub(super) fn against(&self, server: &Server) -> MutexGuard<'_, Journal> {
        let journal = self.journal();
        server.suspect.store(true, SeqCst);
        journal
    }

    /// Returns whether the journal has nothing against `server`, and if so lets workers skip it.
    pub(super) fn acquit(&self, server: &Server) -> bool {
        let journal = self.journal();
        let clean = journal.is_clean(server.id);
        if clean && server.suspect.load(SeqCst) {
            server.suspect.store(false, SeqCst);
        }
        clean
    }

    pub(super) fn journal(&self) -> MutexGuard<'_, Journal> {
        self.journal.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The keys in the journal, and the bytes that they count for.
    pub fn journal_size(&self) -> (usize, usize) {
        self.journal().size()
    }

    pub fn report(&self) -> MutexGuard<'_, Report> {
        self.report.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
