//! The cluster itself: takes in workers' events, and publishes topologies.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet, VecDeque},
    rc::Rc,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use tokio::{
    sync::{RwLock, mpsc, watch},
    task::spawn_local,
    time::Instant,
};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::{
    Answer, Connection, Event, Pool, Server, Topology,
    discovery::Discovered,
    journal::Journal,
    keeper::Keeper,
    link::Connect,
    topology::{Layout, ServerId},
    turns::Turns,
};
use crate::{
    config::{Address, OnEject, PoolConfig},
    net::{Dialer, Resolver},
    protocol::{Failure, Order, OwnedCommand},
    telemetry::{HotKeys, Shards},
};

/// What a cluster needs of the process around it.
#[derive(Clone)]
pub struct Environment {
    pub(super) workers: usize,
    pub(super) resolver: Arc<Resolver>,
    pub(super) connect: Connect,
    /// The largest value that a server may send.
    pub(super) max_reply: usize,
    /// The memory for the keys that a sweep has listed and not yet moved.
    pub(super) sweep_batch: usize,
    pub(super) seed: u64,
    pub hot_keys: bool,
}

impl Environment {
    pub fn new(workers: usize, resolver: Arc<Resolver>, max_reply: usize) -> Self {
        let connect: Connect = Rc::new(|endpoint| {
            Box::pin(async move { Ok(Box::new(endpoint.dial().await?) as Box<dyn Connection>) })
        });
        Self {
            workers,
            resolver,
            connect,
            max_reply,
            sweep_batch: 16 << 20,
            seed: fastrand::u64(..),
            hot_keys: false,
        }
    }
}

pub struct Cluster {
    pub pool: Arc<Pool>,
    pub(super) environment: Environment,
    pub(super) dialer: RefCell<Arc<Dialer>>,
    /// One for each server of every layout.
    pub(super) keepers: RefCell<BTreeMap<ServerId, Rc<Keeper>>>,
    pub(super) next_id: Cell<ServerId>,
    /// Servers that left unswept. One that returns is flushed first.
    pub(super) departed: RefCell<VecDeque<Address>>,
    /// When the last `flush_all` is to take effect, if it had a delay.
    pub(super) flush_at: Cell<Option<Instant>>,
    /// The eras that workers may still be in, the present one last.
    pub(super) eras: RefCell<Vec<watch::Sender<()>>>,
    pub(super) turns: Turns,
    /// Every detour passes through, after taking its turn. Closing it waits for those under way.
    pub(super) gate: RwLock<()>,
    pub(super) discovery: RefCell<CancellationToken>,
    pub(super) discovered: RefCell<Discovered>,
    pub(super) closed: CancellationToken,
}

impl Cluster {
    /// A cluster with no servers until it is configured. Runs on the current `LocalSet`.
    pub fn start(config: &PoolConfig, dialer: Arc<Dialer>, environment: Environment) -> Rc<Self> {
        let config = Arc::new(PoolConfig { servers: Vec::new(), ..config.clone() });
        let (era_end, era) = watch::channel(());
        let (events, inbox) = mpsc::unbounded_channel();
        let layout = Layout { placement: Arc::new(config.placement()), servers: Arc::new([]) };
        let journal = Journal::new(config.journal).into();
        let (endpoints, formers, ejected) = Default::default();
        let topology = watch::Sender::new(Arc::new(Topology {
            config,
            layout,
            endpoints,
            formers,
            ejected,
            era,
        }));
        let pool = Pool {
            topology,
            journal,
            identities: Default::default(),
            figures: Default::default(),
            events,
            stats: Shards::new(environment.workers),
            hot_keys: environment.hot_keys.then(|| HotKeys::new(environment.workers)),
            report: Default::default(),
        };
        let cluster = Rc::new(Self {
            pool: Arc::new(pool),
            environment,
            dialer: dialer.into(),
            keepers: RefCell::default(),
            next_id: Cell::new(0),
            departed: RefCell::default(),
            flush_at: Cell::new(None),
            eras: vec![era_end].into(),
            turns: Turns::default(),
            gate: RwLock::new(()),
            discovery: RefCell::default(),
            discovered: RefCell::default(),
            closed: CancellationToken::new(),
        });
        cluster.spawn_until(&cluster.closed, cluster.clone().serve(inbox));
        cluster.spawn_until(&cluster.closed, cluster.clone().finish_handovers());
        cluster
    }

    /// Ends its tasks and connections.
    pub fn close(&self) {
        self.closed.cancel();
    }

    /// Replaces every connection to the servers, once its requests are answered.
    pub fn set_dialer(&self, dialer: Arc<Dialer>) {
        for keeper in self.keepers.borrow().values() {
            let endpoint = keeper.endpoint.borrow().with_dialer(dialer.clone());
            self.redirect(keeper, endpoint);
        }
        self.dialer.replace(dialer);
        self.publish(|_| {});
    }

    /// Publishes the keepers' verdicts, and whatever `change` does. Loans that end with it are stale
    /// before any worker can see it.
    pub(super) fn publish(&self, change: impl FnOnce(&mut Topology)) {
        let mut topology = Topology::clone(&self.pool.topology());
        change(&mut topology);
        let keepers = self.keepers.borrow();
        let is_up = |keeper: &&Rc<Keeper>| keeper.health.borrow().is_up();
        let endpoint = |server: &Arc<Server>| {
            Some(keepers.get(&server.id).filter(is_up)?.endpoint.borrow().clone())
        };
        topology.endpoints = topology.layout.servers.iter().map(endpoint).collect();
        topology.ejected = keepers
            .values()
            .filter(|keeper| !is_up(keeper))
            .map(|keeper| keeper.server.id)
            .collect();
        let members: BTreeSet<_> = topology.layout.servers.iter().map(|server| server.id).collect();
        for keeper in keepers.values() {
            keeper.server.leaving.store(!members.contains(&keeper.server.id), SeqCst);
            if !is_up(&keeper) || topology.config.health.on_eject == OnEject::Fail {
                self.pool.journal().outdate_unlisted_on(keeper.server.id);
            }
            let loans = self.pool.journal().recall(keeper.server.id);
            for key in &loans {
                let places = topology.places(key.as_key());
                if !places.is_target(&keeper.server) {
                    self.pool.mark_stale(&keeper.server, key.as_key(), None);
                } else if !places.is_owner(&keeper.server) {
                    self.pool.journal().lend(keeper.server.id, key);
                }
            }
            if is_up(&keeper) && !self.pool.journal().is_clean(keeper.server.id) {
                keeper.hurry.notify_one();
            }
        }
        self.pool.topology.send_replace(Arc::new(topology));
    }

    async fn serve(self: Rc<Self>, mut events: mpsc::UnboundedReceiver<Event>) {
        // Tasks first run in the order of their spawning, so requests queue for a key as they came.
        while let Some(event) = events.recv().await {
            let cluster = self.clone();
            match event {
                Event::Detour(command, done) => {
                    drop(spawn_local(async move { done(cluster.detour(command).await) }))
                }
                Event::Flush(delay, done) => {
                    drop(spawn_local(async move { done(cluster.flush(delay).await) }))
                }
                Event::Stats(group, done) => drop(spawn_local(async move {
                    cluster.sum_stats(group).await;
                    done(Ok(None));
                })),
                Event::Lost(loss) => self.connection_lost(loss),
                Event::Met { server, replaced } => self.met(server, replaced),
                Event::Refused(server, words) => self.log_refusal(server, &words),
            }
        }
    }

    /// Sends now, and returns the answer to come.
    pub(super) fn call(
        &self,
        server: &Server,
        command: OwnedCommand,
    ) -> impl Future<Output = Answer> + use<> {
        let call = self.keeper(server).map(|keeper| keeper.link.borrow().call(command));
        async move { call.ok_or(Failure::Ejected)?.await }
    }

    pub(super) fn order(
        &self,
        server: &Server,
        order: Order,
    ) -> impl Future<Output = Answer> + use<> {
        let order = self.keeper(server).map(|keeper| keeper.link.borrow().order(order));
        async move { order.ok_or(Failure::Ejected)?.await.0 }
    }

    pub(super) fn spawn_until(
        &self,
        end: &CancellationToken,
        task: impl Future<Output = ()> + 'static,
    ) {
        spawn_local(end.clone().run_until_cancelled_owned(task));
    }

    pub(super) fn keeper(&self, server: &Server) -> Option<Rc<Keeper>> {
        self.keepers.borrow().get(&server.id).cloned()
    }

    /// An edit may call a server by another name, which must not have it hand its keys to itself.
    pub(super) fn is_same(&self, one: &Server, other: &Server) -> bool {
        let location = |server| self.keeper(server)?.endpoint.borrow().location();
        one.id == other.id
            || location(one).is_some_and(|at| location(other) == Some(at))
            || self.pool.identities().are_one(one.id, other.id)
    }

    pub(super) fn label(&self, server: &Server) -> String {
        self.keeper(server)
            .map_or_else(|| server.address.to_string(), |keeper| keeper.label.borrow().clone())
    }

    pub(super) fn warn_once(&self, server: &Server, warning: &'static str) {
        if self.keeper(server).is_some_and(|keeper| keeper.warned.borrow_mut().insert(warning)) {
            let version = server.profile().map(|profile| profile.version.clone());
            warn!(pool = self.name(), server = self.label(server), version, "{warning}");
        }
    }

    pub(super) fn config(&self) -> Arc<PoolConfig> {
        self.pool.topology.borrow().config.clone()
    }

    pub(super) fn name(&self) -> String {
        self.config().name.clone()
    }
}
