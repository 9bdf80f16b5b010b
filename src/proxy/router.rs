//! One worker's view of one pool: its topology, and the upstreams that lead to its servers.

use std::{cell::RefCell, collections::HashMap, ptr, rc::Rc, sync::Arc, time::Instant};

use tokio::sync::watch;

use super::{
    handle::RouterHandle, hot::HotCache, shared::Shared, slot::Filled, tag::Completion,
    upstreams::Upstreams,
};
use crate::{
    config::ReadErrors,
    pool::{Peer, Pool, ServerId, Topology},
    protocol::{Command, Limits},
    request::{self, Route},
    telemetry::{Cause, PoolStats, Request, Throttle},
};

/// Room for 100,000 keys of the greatest length.
const MAX_RETRIEVAL: usize = 24 << 20;

pub struct Router {
    pub pool: Arc<Pool>,
    pub handle: Rc<RouterHandle>,
    pub shared: Arc<Shared>,
    worker: usize,
    changes: watch::Receiver<Arc<Topology>>,
    topology: Arc<Topology>,
    /// `lanes` upstreams for each of the topology's peers. Those of an ejected one are `None`.
    upstreams: Vec<Option<usize>>,
    lanes: usize,
    pub limits: Limits,
    /// A read that fails is to be reported as a miss.
    pub failures_miss: bool,
    /// `None` without `hot_key_ttl`.
    pub hot: Option<Box<RefCell<HotCache>>>,
    pub refused_flushes: RefCell<Throttle>,
}

impl Router {
    /// It routes nothing until it has been refreshed.
    pub fn new(id: usize, pool: Arc<Pool>, shared: Arc<Shared>, worker: usize) -> Self {
        let mut changes = pool.subscribe();
        changes.mark_changed();
        Self {
            topology: pool.topology(),
            handle: RouterHandle::new(id, pool.clone(), worker),
            pool,
            shared,
            worker,
            changes,
            upstreams: Vec::new(),
            lanes: 1,
            limits: Limits { max_value_size: 0, max_retrieval: 0, allow_flush: false },
            failures_miss: true,
            hot: None,
            refused_flushes: RefCell::default(),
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
        for Peer { server, endpoint, is_up } in topology.peers() {
            for lane in 0..config.connections {
                self.upstreams.push(is_up.then(|| {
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
        (self.lanes, self.failures_miss) =
            (config.connections, config.read_errors == ReadErrors::Miss);
        let ttl = config.hot_key_ttl;
        let kept = self.hot.take().filter(|cache| cache.borrow().ttl == ttl);
        let new = || Box::new(HotCache::new(ttl, Instant::now()).into());
        self.hot = (!ttl.is_zero()).then(|| kept.unwrap_or_else(new));
        self.topology = topology;
        old.into_values().collect()
    }

    pub fn upstreams(&self) -> impl Iterator<Item = usize> {
        self.upstreams.iter().flatten().copied()
    }

    pub fn topology(&self) -> &Arc<Topology> {
        &self.topology
    }

    /// Nothing leads here any more, and nothing that did is under way.
    pub fn is_unused(&self) -> bool {
        Rc::strong_count(&self.handle) == 1
    }

    #[inline]
    pub fn stats(&self) -> &PoolStats {
        self.pool.stats.worker(self.worker)
    }

    /// For each request that has ended, before its client hears.
    #[inline(always)]
    pub fn note_end(&self, completion: &Completion<'_>, filled: &Filled) {
        if filled.writes {
            self.pool.invalidations.invalidate(completion.key);
        }
        if !filled.counted {
            self.stats().record(completion.outcome, filled.retrieves, filled.tally);
        }
        if self.hot.is_some() || self.pool.diagnostics.shows_keys() {
            self.note_demand(completion, filled);
        }
    }

    /// Out of line, so that a pool without hot keys pays for nothing but the test that skips this.
    #[inline(never)]
    fn note_demand(&self, &Completion { key, is_absorbed, .. }: &Completion<'_>, filled: &Filled) {
        if key.bytes().is_empty() || key.is_reserved() {
            return;
        }
        if is_absorbed {
            self.stats().absorbed.reads.add(1);
            self.stats().absorbed.bytes.add(filled.bytes as u64);
        } else if let (Some(cache), false) = (&self.hot, filled.writes) {
            cache.borrow_mut().note_size(key, filled.bytes);
        }
        if self.pool.diagnostics.shows_keys() {
            self.pool.diagnostics.hot_keys.note(self.worker, key, filled.bytes, is_absorbed);
        }
    }

    pub fn report(&self, cause: Cause, request: Request<'_>) {
        self.pool.diagnostics.report(self.worker, &self.topology.config.name, cause, request);
    }

    /// Keeps its hot keys within `limit` bytes.
    pub fn tend_hot_keys(&self, now: Instant, limit: usize) {
        let mut cache = self.hot.as_ref().map(|cache| cache.borrow_mut());
        cache.iter_mut().for_each(|cache| cache.tend(now, limit));
        let absorbed = &self.stats().absorbed;
        absorbed.keys_held.set(cache.as_ref().map_or(0, |cache| cache.keys() as u64));
        absorbed.bytes_held.set(cache.map_or(0, |cache| cache.bytes() as u64));
    }

    #[inline]
    pub fn route(&self, command: &Command<'_>) -> Route {
        request::route(&self.pool, &self.topology, command)
    }

    /// A session always gets the same connection to the peer at a position. There is none to one that is ejected.
    #[inline]
    pub fn upstream(&self, position: usize, session: u32) -> Option<usize> {
        let lane = if self.lanes == 1 { 0 } else { session as usize % self.lanes };
        *self.upstreams.get(position * self.lanes + lane)?
    }

    /// The same, for a peer of another topology.
    pub fn upstream_by(&self, topology: &Topology, position: usize, session: u32) -> Option<usize> {
        if ptr::eq(topology, &*self.topology) {
            return self.upstream(position, session);
        }
        self.upstream_to(topology.peers().get(position)?.server.id, session)
    }

    pub fn upstream_to(&self, server: ServerId, session: u32) -> Option<usize> {
        self.upstream(self.topology.position(server)?, session)
    }
}
