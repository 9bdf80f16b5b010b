//! A pool's servers and their standing at one moment. A topology never changes; it is replaced.

use std::{
    collections::BTreeSet,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicBool, AtomicU8, Ordering},
    },
    time::Duration,
};

use tokio::{sync::watch, time::Instant};

use crate::{
    config::{Address, OnEject, PoolConfig},
    net::Endpoint,
    placement::Placement,
    protocol::{Key, greeting::Profile},
    telemetry::{ServerStats, Shards},
};

pub type ServerId = u64;

/// One address in one pool. It lasts through reloads for as long as it may hold the pool's items.
pub struct Server {
    pub id: ServerId,
    pub address: Address,
    pub stats: Shards<ServerStats>,
    /// The journal may have something against it. While this is false nobody needs the journal's lock.
    pub(super) suspect: AtomicBool,
    /// It has answered a client since the last probe.
    pub(super) served: AtomicBool,
    /// An edit has removed it, and it is only being handed over from.
    pub(super) leaving: AtomicBool,
    /// The records of it that DNS no longer has, a bit for each.
    pub(super) unlisted: AtomicU8,
    /// The kinds of refusal that the log has told of, a bit for each.
    pub(super) refusals_logged: AtomicU8,
    profile: Mutex<Option<Arc<Profile>>>,
}

impl Server {
    pub(super) fn new(id: ServerId, address: Address, workers: usize) -> Self {
        let (suspect, served, leaving, unlisted, refusals_logged, profile) = Default::default();
        let stats = Shards::new(workers);
        Self { id, address, stats, suspect, served, leaving, unlisted, refusals_logged, profile }
    }

    /// Reads first, so that workers share the cache line and write to it only once a probe.
    #[inline]
    pub fn note_served(&self) {
        if !self.served.load(Ordering::Relaxed) {
            self.served.store(true, Ordering::Relaxed);
        }
    }

    /// What it said of itself on the last connection.
    pub fn profile(&self) -> Option<Arc<Profile>> {
        self.profile.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Returns whether that is news.
    pub(super) fn set_profile(&self, profile: Profile) -> bool {
        let mut known = self.profile.lock().unwrap_or_else(PoisonError::into_inner);
        let is_news = known.as_deref() != Some(&profile);
        *known = Some(profile.into());
        is_news
    }
}

/// A list of servers and how keys are placed on it.
#[derive(Clone)]
pub struct Layout {
    pub placement: Arc<Placement>,
    pub servers: Arc<[Arc<Server>]>,
}

impl Layout {
    pub(super) fn owner(&self, key: Key<'_>) -> Option<&Arc<Server>> {
        self.servers.get(self.placement.owner(key.bytes()))
    }

    pub(super) fn has(&self, server: ServerId) -> bool {
        self.servers.iter().any(|member| member.id == server)
    }
}

/// A layout that has been replaced, and whose owners may still hold their keys.
#[derive(Clone)]
pub struct Former {
    pub layout: Layout,
    /// When its handover period ends.
    pub until: Instant,
    pub since: Instant,
    /// Tells it from other layouts, in every proxy alike.
    pub(super) fingerprint: u64,
}

impl Former {
    /// What is left of its handover period.
    pub fn remaining(&self) -> Duration {
        self.until.saturating_duration_since(Instant::now())
    }
}

#[derive(Clone)]
pub struct Topology {
    /// Its `servers` are those of `layout`, in the same order.
    pub config: Arc<PoolConfig>,
    pub layout: Layout,
    /// How to reach each server of `layout`, or `None` for one that is ejected.
    pub endpoints: Vec<Option<Arc<Endpoint>>>,
    /// Newest first.
    pub formers: Vec<Former>,
    /// Of all the layouts.
    pub(super) ejected: BTreeSet<ServerId>,
    /// Shared by the topologies between two edits. A worker keeps its topology while it has requests
    /// in flight, so once nobody holds this, no request routed before the next edit remains.
    pub(super) era: watch::Receiver<()>,
}

/// What a worker does with a request.
pub enum Route {
    /// Send it to the server that has this index in the layout.
    Direct(usize),
    /// The owner's copy is in doubt. A read misses, and a write takes the detour.
    Stale,
    Detour,
}

/// Everywhere that a key may be.
pub(super) struct Places {
    pub owner: Option<Arc<Server>>,
    /// Who serves it now: the owner, or a stand-in.
    pub target: Option<Arc<Server>>,
    /// Earlier owners other than these two, newest first.
    pub formers: Vec<Arc<Server>>,
}

impl Places {
    pub fn is_owner(&self, server: &Server) -> bool {
        self.owner.as_ref().is_some_and(|owner| owner.id == server.id)
    }

    pub fn is_target(&self, server: &Server) -> bool {
        self.target.as_ref().is_some_and(|target| target.id == server.id)
    }
}

impl Topology {
    /// The owner of `key`, if it is up and has owned the key in every layout.
    #[inline]
    pub(super) fn settled_owner(&self, key: Key<'_>) -> Option<(usize, &Arc<Server>)> {
        let index = self.layout.placement.owner(key.bytes());
        self.endpoints.get(index)?.as_ref()?;
        let owner = self.layout.servers.get(index)?;
        let moved =
            |former: &Former| former.layout.owner(key).is_some_and(|old| old.id != owner.id);
        (!self.formers.iter().any(moved)).then_some((index, owner))
    }

    pub(super) fn places(&self, key: Key<'_>) -> Places {
        let mut places = Places {
            owner: self.layout.owner(key).cloned(),
            target: self.target(key).cloned(),
            formers: Vec::new(),
        };
        for old in self.formers.iter().filter_map(|former| former.layout.owner(key)) {
            if !places.is_owner(old)
                && !places.is_target(old)
                && !places.formers.iter().any(|s| s.id == old.id)
            {
                places.formers.push(old.clone());
            }
        }
        places
    }

    pub fn target(&self, key: Key<'_>) -> Option<&Arc<Server>> {
        let candidates = match self.config.health.on_eject {
            // With nobody up, a walk of the whole ring would be wasted.
            OnEject::Rehash if self.endpoints.iter().any(Option::is_some) => usize::MAX,
            OnEject::Rehash | OnEject::Fail => 1,
        };
        let order = self.layout.placement.failover(key.bytes()).take(candidates);
        order.filter_map(|index| self.layout.servers.get(index)).find(|server| self.is_up(server))
    }

    pub fn is_up(&self, server: &Server) -> bool {
        !self.ejected.contains(&server.id)
    }

    /// The servers of every layout, some more than once.
    pub fn all_servers(&self) -> impl Iterator<Item = &Arc<Server>> + Clone {
        let formers = self.formers.iter().map(|former| &former.layout);
        std::iter::once(&self.layout).chain(formers).flat_map(|layout| layout.servers.iter())
    }
}
