//! Applies new settings to a running pool: servers join and leave, and a handover begins.
//!
//! A server is known by its address, so one that stays keeps its connections, health and journal.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeSet, HashMap, VecDeque},
    rc::Rc,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use tokio::{
    task::{spawn_blocking, spawn_local},
    time::Instant,
};
use tokio_util::sync::CancellationToken;
use tracing::info;
use xxhash_rust::xxh3::xxh3_64;

use super::{delayed_flush, member::Member, monitor::Monitor, name::NameFollower, roster::Roster};
use crate::{
    config::{Address, Change, JournalConfig, PoolConfig, ServerConfig},
    net::{Dialer, Endpoint},
    placement::Placement,
    pool::{Layout, OldLayout, Server, ServerId, Topology},
};

/// How many servers that left with the pool's items on them are remembered.
const DEPARTED: usize = 1024;

pub struct Editor {
    roster: Rc<Roster>,
    dialer: RefCell<Arc<Dialer>>,
    next_id: Cell<ServerId>,
    /// Servers that left unswept. One that returns is flushed first.
    departed: RefCell<VecDeque<Address>>,
    /// Ends the jobs of every server.
    stop: CancellationToken,
}

impl Editor {
    pub fn new(roster: Rc<Roster>, dialer: Arc<Dialer>, stop: CancellationToken) -> Self {
        let (next_id, departed) = Default::default();
        Self { roster, dialer: dialer.into(), next_id, departed, stop }
    }

    pub async fn apply(&self, config: PoolConfig) {
        let pool = &self.roster.pool;
        let (old, old_placement) = (pool.config(), pool.topology().layout.placement.clone());
        if (&old.servers, &old.scheme) == (&config.servers, &config.scheme) {
            return self.install(config, old_placement);
        }
        // A large ring takes long enough to delay probes and new connections.
        let building = spawn_blocking(move || {
            let placement = config.placement();
            let change = is_edit(&old, &config)
                .then(|| Change::between(&old, &old_placement, &config, &placement).to_string());
            (config, placement, change)
        });
        let Ok((config, placement, change)) = building.await else { return };
        if let Some(change) = change {
            info!(pool = config.name, "servers changed: {change}");
            pool.report().history.record(format!("servers changed: {change}"));
        }
        self.install(config, Arc::new(placement));
    }

    pub fn install(&self, config: PoolConfig, placement: Arc<Placement>) {
        let pool = &self.roster.pool;
        let flush_on_overflow = config.journal.flush_on_overflow && !config.shared_servers;
        pool.journal.lock().configure(JournalConfig { flush_on_overflow, ..config.journal });
        let by_address = |member: Rc<Member>| (member.server.address.canonical(), member);
        let known: HashMap<_, _> = self.roster.all().into_iter().map(by_address).collect();
        let servers = config.servers.iter().map(|server| {
            let member = known.get(&server.address.canonical()).cloned();
            let member = member.unwrap_or_else(|| self.admit(server, &config));
            member.label.replace(server.label.clone());
            member.server.clone()
        });
        let layout = Layout { placement, servers: servers.collect() };
        let (old, old_layout) = (pool.config(), pool.topology().layout.clone());
        let edited = is_edit(&old, &config);
        let handover = edited && !config.handover.is_zero();
        if edited && flush_on_overflow {
            self.flush_unlisted_copies();
        }
        if handover {
            info!(pool = config.name, period = %humantime::format_duration(config.handover), "handover started");
        }
        let unswept = if edited && !handover { &old_layout.servers[..] } else { &[] };
        self.change_layouts(unswept, |topology| {
            if edited {
                topology.generation = topology.generation.next();
            }
            if handover {
                let (since, fingerprint) = (Instant::now(), fingerprint(&old, &config));
                let (layout, until) = (old_layout.clone(), since + config.handover);
                topology.old_layouts.insert(0, OldLayout { layout, since, until, fingerprint });
            }
            (topology.config, topology.layout) = (Arc::new(config), layout);
        });
        for member in self.roster.all() {
            if member.server.leaving.load(SeqCst) {
                self.roster.disown_if_recent(&member);
            }
        }
    }

    pub fn set_dialer(&self, dialer: Arc<Dialer>) {
        for member in self.roster.all() {
            self.roster.redirect(&member, member.endpoint().with_dialer(dialer.clone()));
        }
        self.dialer.replace(dialer);
        self.roster.publish(|_| {});
    }

    /// Puts a new server on the roster, and starts its jobs.
    fn admit(&self, config: &ServerConfig, pool: &PoolConfig) -> Rc<Member> {
        let (roster, id) = (self.roster.clone(), self.next_id.replace(self.next_id.get() + 1));
        let server = Arc::new(Server::new(id, config.address.clone(), roster.environment.workers));
        let (mut departed, address) = (self.departed.borrow_mut(), config.address.canonical());
        if let Some(position) = departed.iter().position(|departed| *departed == address) {
            departed.remove(position);
            if !pool.shared_servers {
                info!(
                    pool = pool.name,
                    server = config.label,
                    "server left with items that are now old, so it will be flushed"
                );
                roster.pool.journal.owe_flush(&server);
            }
        }
        let endpoint = Endpoint::new(config.address.clone(), self.dialer.borrow().clone());
        let (link, stop) = (roster.open_link(&server, endpoint), self.stop.child_token());
        let member = Rc::new(Member::new(server, config.label.clone(), link, stop.clone()));
        delayed_flush::inherit(&roster, &member);
        roster.insert(member.clone());
        let its_own = member.clone();
        spawn_local(stop.run_until_cancelled_owned(async move {
            let (roster, member) = (&*roster, &*its_own);
            tokio::join!(Monitor { roster, member }.run(), NameFollower { roster, member }.run());
        }));
        member
    }

    /// An edit can make a server the owner of stale copies that the journal could not list. That
    /// includes one that has left and is still being handed over from.
    fn flush_unlisted_copies(&self) {
        let journal = &self.roster.pool.journal;
        for member in self.roster.all() {
            if journal.lock().has_unlisted_stale(member.server.id, Instant::now()) {
                journal.owe_flush(&member.server);
            }
        }
    }

    /// Publishes a change of layouts, and lets go of the servers that are in none of them any more. Those
    /// that are `unswept` still have keys of the pool's.
    pub fn change_layouts(&self, unswept: &[Arc<Server>], change: impl FnOnce(&mut Topology)) {
        self.roster.publish(change);
        for member in self.roster.remove_unused() {
            self.dismiss(&member, unswept.iter().any(|server| server.id == member.server.id));
        }
    }

    fn dismiss(&self, member: &Member, is_unswept: bool) {
        let (pool, server) = (&self.roster.pool, &member.server);
        member.stop.cancel();
        let has_entries = pool.journal.forget(server);
        let has_keys = is_unswept || has_entries;
        let (location, mut identities) = (member.endpoint().location(), pool.identities());
        let stays_under_another_name = self.roster.all().iter().any(|other| {
            (location.is_some() && other.endpoint().location() == location)
                || identities.are_one(server.id, other.server.id)
        });
        identities.forget(server.id, has_keys && !stays_under_another_name);
        if stays_under_another_name {
            return;
        }
        if has_keys {
            let mut departed = self.departed.borrow_mut();
            departed.truncate(DEPARTED - 1);
            departed.push_front(server.address.canonical());
        }
        info!(
            pool = pool.name(),
            server = member.label(),
            "server has left the pool and can be switched off"
        );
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
