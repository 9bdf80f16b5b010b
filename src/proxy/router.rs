//! One worker's view of one pool: which way each request goes.

use std::{collections::HashMap, rc::Rc, sync::Arc};

use tokio::sync::watch;

use super::{
    mailbox::{Mailbox, Message},
    replies::Ticket,
    upstreams::Upstreams,
    workers::Shared,
};
use crate::{
    cluster::{Answer, Event, Pool, Route, Topology},
    config::ReadErrors,
    protocol::{Command, Expiry, KeyBuf, Limits, OwnedCommand, StatsGroup},
    telemetry::PoolStats,
};

/// Room for 100,000 keys of the greatest length.
const MAX_RETRIEVAL: usize = 24 << 20;

/// A topology that is counted without touching a cache line that other workers use.
pub type Hold = Rc<Arc<Topology>>;

#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    Upstream(usize),
    Miss,
    Detour,
    /// A detour for a key that may also be on an upstream, before or after.
    DetourAlone,
}

pub struct Router {
    pub pool: Arc<Pool>,
    pub shared: Arc<Shared>,
    worker: usize,
    mailbox: Arc<Mailbox>,
    changes: watch::Receiver<Arc<Topology>>,
    topology: Hold,
    /// Counts the topologies seen.
    pub view: u64,
    /// `lanes` upstreams for each server of the layout. Those of an ejected server are `None`.
    upstreams: Vec<Option<usize>>,
    lanes: usize,
    pub limits: Limits,
    pub read_errors: ReadErrors,
    pub sessions: usize,
    pub draining: bool,
}

impl Router {
    /// It routes nothing until it has been refreshed.
    pub fn new(pool: Arc<Pool>, shared: Arc<Shared>, worker: usize, mailbox: Arc<Mailbox>) -> Self {
        let mut changes = pool.subscribe();
        changes.mark_changed();
        Self {
            topology: Rc::new(pool.topology()),
            pool,
            shared,
            worker,
            mailbox,
            changes,
            view: 0,
            upstreams: Vec::new(),
            lanes: 1,
            limits: Limits { max_value_size: 0, max_retrieval: 0, allow_flush: false },
            read_errors: ReadErrors::Miss,
            sessions: 0,
            draining: false,
        }
    }

    /// One atomic load. Checking it between reading a request and routing it is what lets every worker
    /// see what any other has acknowledged.
    #[inline]
    pub fn is_outdated(&self) -> bool {
        self.changes.has_changed().unwrap_or(false)
    }

    /// Takes up the newest topology, keeping the connections that it still calls for. Returns the others.
    pub fn refresh(&mut self, upstreams: &mut Upstreams) -> Vec<usize> {
        let topology = self.changes.borrow_and_update().clone();
        let config = &topology.config;
        let lanes = self.lanes;
        let mut old: HashMap<_, _> = (self.upstreams.drain(..).enumerate())
            .filter_map(|(position, id)| {
                Some(((Arc::as_ptr(&upstreams.get(id?)?.endpoint), position % lanes), id?))
            })
            .collect();
        for (server, endpoint) in topology.layout.servers.iter().zip(&topology.endpoints) {
            for lane in 0..config.connections {
                self.upstreams.push(endpoint.as_ref().map(|endpoint| {
                    let kept = old.remove(&(Arc::as_ptr(endpoint), lane));
                    upstreams.configure(kept, &self.pool, server, endpoint, config)
                }));
            }
        }
        let max_retrieval = MAX_RETRIEVAL.min(self.shared.budget.limit / 3);
        self.limits = Limits {
            max_value_size: config.max_value_size,
            max_retrieval,
            allow_flush: config.allow_flush,
        };
        (self.lanes, self.read_errors) = (config.connections, config.read_errors);
        self.topology = Rc::new(topology);
        self.view += 1;
        old.into_values().collect()
    }

    pub fn upstreams(&self) -> impl Iterator<Item = usize> {
        self.upstreams.iter().flatten().copied()
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    #[inline]
    pub fn hold(&self) -> Hold {
        self.topology.clone()
    }

    #[inline]
    pub fn stats(&self) -> &PoolStats {
        self.pool.stats.worker(self.worker)
    }

    #[inline]
    pub fn count(&self, command: &Command<'_>) {
        self.stats().commands[command.op.index()].add(1);
        if let Some(hot_keys) = &self.pool.hot_keys {
            hot_keys.note(self.worker, command.key);
        }
    }

    /// A session always gets the same connection to a server.
    #[inline]
    pub fn way(&self, command: &Command<'_>, session: u32) -> Way {
        match self.pool.route(&self.topology, command.key) {
            Route::Direct(index) => {
                let lane = if self.lanes == 1 { 0 } else { session as usize % self.lanes };
                self.upstreams
                    .get(index * self.lanes + lane)
                    .copied()
                    .flatten()
                    .map_or(Way::DetourAlone, Way::Upstream)
            }
            Route::Stale if command.op.effect().writes() => Way::DetourAlone,
            Route::Stale => Way::Miss,
            Route::Detour => Way::Detour,
        }
    }

    pub fn detour(&self, command: OwnedCommand, ticket: Ticket) {
        let done = self.answer_to(ticket, Some(command.key.clone()));
        self.pool.send(Event::Detour(command, done));
    }

    pub fn flush(&self, delay: Expiry, ticket: Ticket) {
        self.stats().flushes.add(1);
        self.pool.send(Event::Flush(delay, self.answer_to(ticket, None)));
    }

    /// Has the pool's figures brought up to date.
    pub fn gather_figures(&self, group: StatsGroup, ticket: Ticket) {
        self.pool.send(Event::Stats(group, self.answer_to(ticket, None)));
    }

    fn answer_to(&self, ticket: Ticket, key: Option<KeyBuf>) -> Box<dyn FnOnce(Answer) + Send> {
        let mailbox = self.mailbox.clone();
        Box::new(move |answer| mailbox.send(Message::Answer(ticket, key, answer)))
    }
}
