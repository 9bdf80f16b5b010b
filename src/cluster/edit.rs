//! Applies new settings to a running cluster: servers join and leave, and a handover begins.
//!
//! A server is known by its address, so one that stays keeps its connections, health and journal.

use std::{
    collections::{BTreeSet, HashMap},
    rc::Rc,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use tokio::{sync::watch, task::spawn_blocking, time::Instant};
use tracing::info;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Cluster, Server, Topology,
    keeper::{Keeper, Record},
    topology::{Former, Layout},
};
use crate::{
    config::{Change, JournalConfig, PoolConfig, ServerConfig},
    net::Endpoint,
    placement::Placement,
};

/// How many servers that left with the pool's items on them are remembered.
const DEPARTED: usize = 1024;

impl Cluster {
    pub async fn configure(self: &Rc<Self>, config: &PoolConfig) {
        self.discovery.replace(self.closed.child_token()).cancel();
        if self.discovered.borrow_mut().set_source(&config.discovery) {
            for keeper in self.keepers.borrow().values() {
                self.set_listed(keeper, Record::Member, true);
            }
        }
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

    pub(super) async fn place_and_install(self: &Rc<Self>, config: PoolConfig) {
        let (old, old_placement) = (self.config(), self.pool.topology().layout.placement.clone());
        if (&old.servers, &old.scheme) == (&config.servers, &config.scheme) {
            return self.install(config, old_placement);
        }
        // A large ring takes long enough to delay probes and detours.
        let building = spawn_blocking(move || {
            let placement = config.placement();
            let change = is_edit(&old, &config)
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
            .map(|keeper| (keeper.server.address.canonical(), keeper.clone()))
            .collect();
        let servers = config.servers.iter().map(|server| {
            let keeper = known
                .get(&server.address.canonical())
                .cloned()
                .unwrap_or_else(|| self.admit(server, &config));
            keeper.label.replace(server.label.clone());
            keeper.server.clone()
        });
        let layout = Layout { placement, servers: servers.collect() };
        let (old, old_layout) = (self.config(), self.pool.topology().layout.clone());
        let edited = is_edit(&old, &config);
        let handover = edited && !config.handover.is_zero();
        if edited {
            self.flush_distrusted(flush_on_overflow);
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
        for keeper in self.keepers.borrow().values() {
            if keeper.server.leaving.load(SeqCst) {
                self.disown_if_recent(keeper);
            }
        }
    }

    fn admit(self: &Rc<Self>, config: &ServerConfig, pool: &PoolConfig) -> Rc<Keeper> {
        let id = self.next_id.replace(self.next_id.get() + 1);
        let server = Arc::new(Server::new(id, config.address.clone(), self.environment.workers));
        let mut departed = self.departed.borrow_mut();
        if let Some(position) =
            departed.iter().position(|address| *address == config.address.canonical())
        {
            departed.remove(position);
            if !pool.shared_servers {
                info!(
                    pool = pool.name,
                    server = config.label,
                    "server left with items that are now old, so it will be flushed"
                );
                self.pool.against(&server).owe_flush(id);
            }
        }
        let endpoint =
            Arc::new(Endpoint::new(config.address.clone(), self.dialer.borrow().clone()));
        let keeper = self.hire(server, config.label.clone(), endpoint);
        self.inherit_flush(&keeper);
        self.keepers.borrow_mut().insert(id, keeper.clone());
        keeper
    }

    /// An edit can make a server the owner of stale loans that the journal could not list. That
    /// includes one that has left and is still being handed over from.
    fn flush_distrusted(&self, may_flush: bool) {
        for server in self.keepers.borrow().values().map(|keeper| &keeper.server) {
            if may_flush && self.pool.journal().has_unlisted_stale(server.id, Instant::now()) {
                self.pool.against(server).owe_flush(server.id);
            }
        }
        self.pool.journal().outdate_unlisted();
    }

    /// Publishes a change of layouts, and lets go of the servers that are in none of them any more.
    pub(super) fn retire(&self, unswept: &[Arc<Server>], change: impl FnOnce(&mut Topology)) {
        self.publish(change);
        let remaining: BTreeSet<_> =
            self.pool.topology().all_servers().map(|server| server.id).collect();
        let leaving: Vec<_> =
            self.keepers.borrow_mut().extract_if(.., |id, _| !remaining.contains(id)).collect();
        let location = |keeper: &Rc<Keeper>| keeper.endpoint.borrow().location();
        let in_use: BTreeSet<_> = self.keepers.borrow().values().filter_map(location).collect();
        let mut departed = self.departed.borrow_mut();
        for (id, keeper) in leaving {
            keeper.dismissed.cancel();
            let has_keys =
                unswept.iter().any(|server| server.id == id) || !self.pool.journal().is_clean(id);
            let mut identities = self.pool.identities();
            let stays_under_another_name = location(&keeper).is_some_and(|at| in_use.contains(&at))
                || remaining.iter().any(|&other| identities.are_one(id, other));
            identities.forget(id, has_keys && !stays_under_another_name);
            if stays_under_another_name {
                continue;
            }
            if has_keys {
                departed.truncate(DEPARTED - 1);
                departed.push_front(keeper.server.address.canonical());
            }
            info!(
                pool = self.name(),
                server = *keeper.label.borrow(),
                "server has left the pool and can be switched off"
            );
        }
        self.pool.journal().retain(|id| remaining.contains(&id));
    }

    /// An earlier era that a worker is still in.
    pub(super) fn unfinished_era(&self) -> Option<watch::Sender<()>> {
        let mut eras = self.eras.borrow_mut();
        eras.retain(|era| !era.is_closed());
        eras.split_last()?.1.first().cloned()
    }
}

/// Whether keys may move.
fn is_edit(old: &PoolConfig, new: &PoolConfig) -> bool {
    !old.servers.is_empty() && !old.places_like(new)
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
