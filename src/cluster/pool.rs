//! The part of a pool that the workers and the control thread share.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError, atomic::Ordering::SeqCst},
    time::Instant,
};

use tokio::sync::{mpsc, watch};
use tracing::warn;

use super::{
    Answer, Connection, Fence, Route, Server, ServerId, Topology,
    figures::Figures,
    identity::{Identities, Sighting, Verdict},
    journal::{Journal, Standing},
};
use crate::{
    protocol::{
        Answered, Expiry, Failure, Key, Outcome, OwnedCommand, Refusal, StatsGroup,
        greeting::Profile,
    },
    telemetry::{History, HotKeys, PoolStats, Shards},
};

pub struct Pool {
    pub(super) topology: watch::Sender<Arc<Topology>>,
    pub(super) journal: Mutex<Journal>,
    pub(super) identities: Mutex<Identities>,
    /// The sums of its servers' `stats`.
    pub figures: Figures,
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
    /// Bring [`Pool::figures`] up to date.
    Stats(StatsGroup, Box<dyn FnOnce(Answer) + Send>),
    Lost(Loss),
    /// A server has said something new of itself. Another process was there before if `replaced`.
    Met {
        server: ServerId,
        replaced: bool,
    },
    /// A server has refused a request in this way for the first time, with these words.
    Refused(ServerId, String),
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
    pub fn route(&self, topology: &Topology, key: Key<'_>) -> Route {
        match topology.settled_owner(key) {
            Some((_, owner)) if self.is_stale(owner, key) => Route::Stale,
            Some((index, _)) => Route::Direct(index),
            None => Route::Detour,
        }
    }

    pub fn send(&self, event: Event) {
        // Once the cluster has gone, a client that still asks must be answered all the same.
        if let Err(mpsc::error::SendError(
            Event::Detour(_, done) | Event::Flush(_, done) | Event::Stats(_, done),
        )) = self.events.send(event)
        {
            done(Err(Failure::Ejected.into()));
        }
    }

    /// Takes note of what a new connection found. Returns false if that is a stranger. Whatever old
    /// values it holds are in the journal before the connection is used.
    pub(super) fn recognise(&self, server: &Server, sighting: Sighting, profile: Profile) -> bool {
        let (topology, known) = (self.topology(), server.profile());
        // Requests that were routed just before an edit still go to a server that it removed, even if
        // there has been no time to meet that server, or if it has been forgotten at once.
        let is_new = known.is_none() && topology.is_up(server);
        let leaving = server.leaving.load(SeqCst);
        if leaving && topology.all_servers().all(|other| other.id != server.id) {
            return known.is_none_or(|known| known.identity == sighting.identity);
        }
        let listed = (!leaving || is_new) && server.unlisted.load(SeqCst) == 0;
        // Held to the end, so that no other connection finds it known before it is marked.
        let mut identities = self.identities();
        let replaced = match identities.recognise(server.id, sighting, listed) {
            Verdict::Stranger => return false,
            Verdict::Known => None,
            Verdict::New { replaced, stale } => {
                let others = topology.all_servers().map(Arc::as_ref);
                for id in stale {
                    let mut servers = std::iter::once(server).chain(others.clone());
                    servers
                        .find(|server| server.id == id)
                        .inspect(|server| self.holds_old_keys(server));
                }
                Some(replaced)
            }
        };
        if server.set_profile(profile) || replaced.is_some() {
            self.send(Event::Met { server: server.id, replaced: replaced == Some(true) });
        }
        true
    }

    /// The process behind `server` has keys of the pool's that have been written elsewhere since.
    pub(super) fn holds_old_keys(&self, server: &Server) {
        let config = self.topology.borrow().config.clone();
        let consequence = if config.shared_servers {
            "as it is shared it is not flushed, and may serve old values"
        } else {
            self.against(server).owe_flush(server.id);
            "it will be flushed"
        };
        let mut members = config.servers.iter();
        let label =
            members.find(|member| member.address == server.address).map(|member| &member.label);
        let server = label.cloned().unwrap_or_else(|| server.address.to_string());
        warn!(
            pool = config.name,
            server, "server holds keys from an earlier name or time; {consequence}"
        );
    }

    /// Whether nothing on `server` may be served. Requests that were routed before that was known, and
    /// have waited for a connection, must then fail.
    pub fn owes_flush(&self, server: &Server) -> bool {
        server.suspect.load(SeqCst) && self.journal().owed_flush(server.id).is_some()
    }

    /// For each request that has ended on a connection to `server`, before its client hears.
    #[inline]
    pub fn note_refusal<T>(&self, server: &Server, answered: &Answered<'_, T>) {
        if let Outcome::Refused(refusal, reply) = answered.outcome {
            self.refused(server, answered.writes.then_some(answered.key), refusal, reply.line());
        }
    }

    #[cold]
    fn refused(&self, server: &Server, written: Option<Key<'_>>, refusal: Refusal, words: &[u8]) {
        // The write may have been lost on its way through a proxy, and with `noreply` nobody is told.
        if let (Refusal::Other, Some(key)) = (refusal, written) {
            self.mark_stale(server, key, None);
        }
        let bit = 1 << refusal as u8;
        if refusal != Refusal::Invalid && server.refusals_logged.fetch_or(bit, SeqCst) & bit == 0 {
            self.send(Event::Refused(
                server.id,
                words.escape_ascii().take(200).map(char::from).collect(),
            ));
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

    pub(super) fn identities(&self) -> MutexGuard<'_, Identities> {
        self.identities.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The keys in the journal, and the bytes that they count for.
    pub fn journal_size(&self) -> (usize, usize) {
        self.journal().size()
    }

    pub fn report(&self) -> MutexGuard<'_, Report> {
        self.report.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
