//! The cluster itself: takes in settings and workers' events, and publishes topologies.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    rc::Rc,
    sync::Arc,
};

use tokio::{
    sync::{RwLock, mpsc, watch},
    task::{spawn_blocking, spawn_local},
    time::Instant,
};
use tokio_util::sync::CancellationToken;
use tracing::info;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Answer, Connection, Event, Pool, Server, Topology,
    journal::Journal,
    keeper::Keeper,
    link::Connect,
    topology::{Former, Layout, ServerId},
    turns::Turns,
};
use crate::{
    config::{Address, Change, JournalConfig, PoolConfig, ServerConfig},
    net::{Dialer, Endpoint, Resolver},
    placement::Placement,
    protocol::{Failure, Op, Order, OwnedCommand, OwnedReply},
    telemetry::{HotKeys, Shards},
};

/// How many servers that left with the pool's items on them are remembered.
const DEPARTED: usize = 1024;

/// What a cluster needs of the process around it.
#[derive(Clone)]
pub struct Environment {
    pub(super) workers: usize,
    pub(super) resolver: Arc<Resolver>,
    pub(super) connect: Connect,
    /// The largest value that a server may send.
    pub(super) max_reply: usize,
    pub(super) seed: u64,
    pub hot_keys: bool,
}

impl Environment {
    pub fn new(workers: usize, resolver: Arc<Resolver>, max_reply: usize) -> Self {
        let connect: Connect = Rc::new(|endpoint| {
            Box::pin(async move { Ok(Box::new(endpoint.dial().await?) as Box<dyn Connection>) })
        });
        Self { workers, resolver, connect, max_reply, seed: fastrand::u64(..), hot_keys: false }
    }
}

pub struct Cluster {
    pub pool: Arc<Pool>,
    pub(super) environment: Environment,
    dialer: RefCell<Arc<Dialer>>,
    /// One for each server of every layout.
    pub(super) keepers: RefCell<BTreeMap<ServerId, Rc<Keeper>>>,
    next_id: Cell<ServerId>,
    /// Servers that left unswept. One that returns is flushed first.
    departed: RefCell<VecDeque<Address>>,
    pub(super) unsweepable: RefCell<BTreeSet<ServerId>>,
    /// The eras that workers may still be in, the present one last.
    eras: RefCell<Vec<watch::Sender<()>>>,
    pub(super) turns: Turns,
    /// Every detour passes through, after taking its turn. Closing it waits for those under way.
    pub(super) gate: RwLock<()>,
    discovery: RefCell<CancellationToken>,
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
            unsweepable: RefCell::default(),
            eras: vec![era_end].into(),
            turns: Turns::default(),
            gate: RwLock::new(()),
            discovery: RefCell::default(),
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

    pub async fn configure(self: &Rc<Self>, config: &PoolConfig) {
        self.discovery.replace(self.closed.child_token()).cancel();
        let Some(source) = &config.discovery else {
            return self.place_and_install(config.clone()).await;
        };
        // The servers at hand stay until DNS names others.
        if let Ok(config) = config.with_servers(self.config().servers.clone()) {
            self.place_and_install(config).await;
        }
        self.spawn_until(
            &self.discovery.borrow(),
            self.clone().discover(config.clone(), source.clone()),
        );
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

    pub(super) async fn place_and_install(self: &Rc<Self>, config: PoolConfig) {
        let (old, old_placement) = (self.config(), self.pool.topology().layout.placement.clone());
        if (&old.servers, &old.scheme) == (&config.servers, &config.scheme) {
            return self.install(config, old_placement);
        }
        // A large ring takes long enough to delay probes and detours.
        let building = spawn_blocking(move || {
            let placement = config.placement();
            let edited = !old.servers.is_empty() && !old.places_like(&config);
            let change = edited
                .then(|| Change::between(&old, &old_placement, &config, &placement).to_string());
            (config, placement, change)
        });
        let Ok((config, placement, change)) = building.await else { return };
        if let Some(change) = change {
            info!(pool = config.name, "servers changed: {change}");
            self.pool.report().history.record(format!("servers changed: {change}"));
        }
        self.install(config, Arc::new(placement));
    }

    pub(super) fn install(self: &Rc<Self>, config: PoolConfig, placement: Arc<Placement>) {
        let flush_on_overflow = config.journal.flush_on_overflow && !config.shared_servers;
        self.pool.journal().configure(JournalConfig { flush_on_overflow, ..config.journal });
        let known: HashMap<_, _> = self
            .keepers
            .borrow()
            .values()
            .map(|keeper| (keeper.server.address.clone(), keeper.clone()))
            .collect();
        let servers = config.servers.iter().map(|server| {
            let keeper =
                known.get(&server.address).cloned().unwrap_or_else(|| self.admit(server, &config));
            keeper.label.replace(server.label.clone());
            keeper.server.clone()
        });
        let layout = Layout { placement, servers: servers.collect() };
        let (old, old_layout) = (self.config(), self.pool.topology().layout.clone());
        let edited = !old.servers.is_empty() && !old.places_like(&config);
        let handover = edited && !config.handover.is_zero();
        if edited {
            self.flush_distrusted(&old_layout, flush_on_overflow);
        }
        if handover {
            info!(pool = config.name, period = %humantime::format_duration(config.handover), "handover started");
        }
        let unswept = if edited && !handover { &old_layout.servers[..] } else { &[] };
        self.retire(unswept, |topology| {
            if edited {
                let (end, era) = watch::channel(());
                self.eras.borrow_mut().push(end);
                topology.era = era;
            }
            if handover {
                let (since, fingerprint) = (Instant::now(), fingerprint(&old, &config));
                let former = Former {
                    layout: old_layout.clone(),
                    until: since + config.handover,
                    since,
                    fingerprint,
                };
                topology.formers.insert(0, former);
            }
            (topology.config, topology.layout) = (Arc::new(config), layout);
        });
    }

    fn admit(self: &Rc<Self>, config: &ServerConfig, pool: &PoolConfig) -> Rc<Keeper> {
        let id = self.next_id.replace(self.next_id.get() + 1);
        let server = Arc::new(Server::new(id, config.address.clone(), self.environment.workers));
        let mut departed = self.departed.borrow_mut();
        if let Some(position) = departed.iter().position(|address| *address == config.address) {
            departed.remove(position);
            if !pool.shared_servers {
                info!(
                    pool = pool.name,
                    server = config.label,
                    "server left with items that are now old, so it will be flushed"
                );
                self.pool.against(&server).owe_flush(id, None);
            }
        }
        let endpoint =
            Arc::new(Endpoint::new(config.address.clone(), self.dialer.borrow().clone()));
        let keeper = self.hire(server, config.label.clone(), endpoint);
        self.keepers.borrow_mut().insert(id, keeper.clone());
        keeper
    }

    /// An edit can make a server the owner of stale loans that the journal could not list.
    fn flush_distrusted(&self, layout: &Layout, may_flush: bool) {
        for server in layout.servers.iter() {
            if may_flush && self.pool.journal().has_unlisted_stale(server.id, Instant::now()) {
                self.pool.against(server).owe_flush(server.id, None);
            }
        }
        self.pool.journal().outdate_unlisted();
    }

    /// Publishes a change of layouts, and lets go of the servers that are in none of them any more.
    pub(super) fn retire(&self, unswept: &[Arc<Server>], change: impl FnOnce(&mut Topology)) {
        self.publish(change);
        let remaining: BTreeSet<_> =
            self.pool.topology().all_servers().map(|server| server.id).collect();
        let mut departed = self.departed.borrow_mut();
        for (id, keeper) in
            self.keepers.borrow_mut().extract_if(.., |id, _| !remaining.contains(id))
        {
            keeper.dismissed.cancel();
            if unswept.iter().any(|server| server.id == id) || !self.pool.journal().is_clean(id) {
                departed.truncate(DEPARTED - 1);
                departed.push_front(keeper.server.address.clone());
            }
            info!(
                pool = self.name(),
                server = *keeper.label.borrow(),
                "server has left the pool and can be switched off"
            );
        }
        self.pool.journal().retain(|id| remaining.contains(&id));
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
        for keeper in keepers.values() {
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

    /// An earlier era that a worker is still in.
    pub(super) fn unfinished_era(&self) -> Option<watch::Sender<()>> {
        let mut eras = self.eras.borrow_mut();
        eras.retain(|era| !era.is_closed());
        eras.split_last()?.1.first().cloned()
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
                Event::Lost(loss) => self.connection_lost(loss),
            }
        }
    }

    /// Sends now, and returns the answer to come.
    pub(super) fn call(
        &self,
        server: &Server,
        command: OwnedCommand,
    ) -> impl Future<Output = Answer> + use<> {
        let unknown = server.lacks_meta() && matches!(command.op, Op::Meta { .. });
        let call = self
            .keeper(server)
            .filter(|_| !unknown)
            .map(|keeper| keeper.link.borrow().call(command));
        async move {
            match call {
                Some(call) => call.await,
                None if unknown => Ok(Some(OwnedReply::unknown())),
                None => Err(Failure::Ejected),
            }
        }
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

    pub(super) fn label(&self, server: &Server) -> String {
        self.keeper(server)
            .map_or_else(|| server.address.to_string(), |keeper| keeper.label.borrow().clone())
    }

    pub(super) fn config(&self) -> Arc<PoolConfig> {
        self.pool.topology.borrow().config.clone()
    }

    pub(super) fn name(&self) -> String {
        self.config().name.clone()
    }
}

/// The same in every proxy that makes the same edit, however its file is ordered.
fn fingerprint(old: &PoolConfig, new: &PoolConfig) -> u64 {
    let sides = [old, new].map(|pool| {
        let servers: BTreeSet<_> = pool
            .servers
            .iter()
            .map(|s| format!("{} {} {}", s.label, s.address, s.weight))
            .collect();
        format!("{:?} {servers:?}", pool.scheme)
    });
    xxh3_64(sides.join("\n").as_bytes())
}
