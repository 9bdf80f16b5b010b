//! One worker's view of one listener: its routing, and the routers of the pools that this reaches.

use std::{rc::Rc, sync::Arc, time::Instant};

use slab::Slab;
use tokio::sync::watch;

use super::{
    handle::{RoutedPools, RouterHandle},
    router::Router,
};
use crate::{
    pool::{
        Pool, Topology,
        routing::{Destination, Frontend, Part, Routing},
    },
    protocol::{Key, Limits},
    telemetry::ClientCount,
};

/// The topology of each pool that a listener reaches, at one moment. Sessions share it by an `Rc`, so that
/// pinning the topologies touches no cache line that other workers use.
pub struct PinnedTopologies {
    routed: Rc<RoutedPools>,
    all: Vec<Arc<Topology>>,
}

pub struct LocalFrontend {
    pub shared: Arc<Frontend>,
    changes: watch::Receiver<Arc<Routing>>,
    pub routed: Rc<RoutedPools>,
    /// The router of the listener's own pool.
    home: usize,
    pub pinned: Rc<PinnedTopologies>,
    /// Counts how often `pinned` has been replaced.
    pub version: u64,
    /// With the largest `max_value_size` of the pools that answer.
    pub limits: Limits,
    pub sessions: usize,
    /// What its clients have done lately. `None` if there is no admin port to tell.
    pub count: Option<ClientCount>,
    pub draining: bool,
}

/// All that a session routes by.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub frontend: &'a LocalFrontend,
    pub home: &'a Router,
    routers: &'a Slab<Router>,
}

impl PinnedTopologies {
    pub fn topology(&self, router: u32) -> Option<&Arc<Topology>> {
        self.all.get(self.routed.handles.iter().position(|handle| handle.router == router)?)
    }
}

impl LocalFrontend {
    /// It routes nothing until it has taken up its routing and its topologies.
    pub fn new(frontend: Arc<Frontend>, home: Rc<RouterHandle>, now: Instant) -> Self {
        let mut changes = frontend.subscribe();
        changes.mark_changed();
        let routed =
            Rc::new(RoutedPools { routing: frontend.routing(), handles: vec![home.clone()] });
        Self {
            count: frontend.pool.diagnostics.has_admin_port().then(|| ClientCount::new(now)),
            shared: frontend,
            changes,
            home: home.router as usize,
            pinned: Rc::new(PinnedTopologies { routed: routed.clone(), all: Vec::new() }),
            routed,
            version: 0,
            limits: Limits { max_value_size: 0, max_retrieval: 0, allow_flush: false },
            sessions: 0,
            draining: false,
        }
    }

    #[inline]
    pub fn is_outdated(&self) -> bool {
        self.changes.has_changed().unwrap_or(false)
    }

    pub fn take_up_routing(&mut self, mut handle: impl FnMut(&Arc<Pool>) -> Rc<RouterHandle>) {
        let routing = self.changes.borrow_and_update().clone();
        let handles = routing.pools.iter().map(|(pool, _)| handle(pool)).collect();
        self.routed = Rc::new(RoutedPools { routing, handles });
    }

    /// Call it after its routing, or any router, has been refreshed.
    pub fn take_up_topologies(&mut self, routers: &Slab<Router>) {
        let own = || self.routed.handles.iter().filter_map(|it| routers.get(it.router as usize));
        let is_pinned =
            |(router, held): (&Router, &Arc<Topology>)| Arc::ptr_eq(router.topology(), held);
        if self.version > 0
            && Rc::ptr_eq(&self.routed, &self.pinned.routed)
            && own().zip(&self.pinned.all).all(is_pinned)
        {
            return;
        }
        let answering =
            own().zip(&self.routed.routing.pools).filter(|(_, it)| it.1 == Part::Answers);
        let widest = |home: Limits, other: Limits| Limits {
            max_value_size: home.max_value_size.max(other.max_value_size),
            ..home
        };
        self.limits =
            answering.map(|(router, _)| router.limits).reduce(widest).unwrap_or(self.limits);
        let all = own().map(|router| router.topology().clone()).collect();
        self.pinned = Rc::new(PinnedTopologies { routed: self.routed.clone(), all });
        self.version += 1;
    }
}

impl<'a> View<'a> {
    #[inline]
    pub fn new(frontend: &'a LocalFrontend, routers: &'a Slab<Router>) -> Option<Self> {
        Some(Self { frontend, home: routers.get(frontend.home)?, routers })
    }

    /// The routers of other pools are checked as requests come to them, since there may be hundreds.
    #[inline]
    pub fn is_outdated(self) -> bool {
        self.frontend.is_outdated() || self.home.is_outdated()
    }

    /// `None` for a listener with no routes and no mirror.
    #[inline]
    pub fn destination(self, key: Key<'_>) -> Option<&'a Destination> {
        Some(self.frontend.routed.routing.destinations.as_ref()?.get(key.bytes()))
    }

    /// Of the pool at this position in the routing.
    #[inline]
    pub fn router_of(self, pool: usize) -> Option<&'a Router> {
        self.router(self.frontend.routed.handles.get(pool)?.router)
    }

    #[inline]
    pub fn router(self, id: u32) -> Option<&'a Router> {
        self.routers.get(id as usize)
    }
}
