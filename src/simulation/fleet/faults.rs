//! What goes wrong with the network and the servers.

use std::{cell::RefCell, ops::Range, rc::Rc, time::Duration};

use tokio::time::Instant;
use tracing::info;

use super::{
    clients::Clients,
    world::{REPAIR, SERVERS, World},
};
use crate::simulation::{memcached::RESERVED, network::Fault, proxy::List};

/// How long two proxies need a server in common, to be sure of hearing each other through it.
const OVERLAP: Duration = Duration::from_secs(2);

pub struct Faults {
    world: Rc<World>,
    /// For each host and server, the time from which the path can be relied on.
    sound_from: RefCell<Vec<[Instant; SERVERS]>>,
    /// For each server, the time by which it has its notices again.
    whole_from: RefCell<[Instant; SERVERS]>,
}

impl Faults {
    pub fn new(world: Rc<World>) -> Self {
        let now = [Instant::now(); SERVERS];
        Self { sound_from: vec![now; world.hosts.len()].into(), whole_from: now.into(), world }
    }

    /// Cuts a server off from one host, or from all.
    pub async fn keep_cutting(&self) {
        let World { dice, network, hosts, scenario, .. } = &*self.world;
        while scenario.cuts && self.world.pause(0..6000).await {
            let (server, host) = (dice.roll(0..SERVERS), dice.roll(0..hosts.len()));
            let server = if scenario.only_one_server { self.world.lists[0][0].0 } else { server };
            let host = Some(host).filter(|_| !dice.one_in(3));
            let time = dice.millis(if dice.one_in(3) { 0..1500 } else { 0..10_000 });
            let faults = [Fault::Frozen, Fault::Slow(900), Fault::Unreachable, Fault::Forgotten];
            let fault = dice.pick(faults).unwrap();
            let paths = &network.servers[server];
            let site = host.map_or(&paths.site, |host| &paths.paths[host]);
            if site.fault().is_none() && self.claim(host, server, time) {
                info!(host, server, ?fault, ?time, "fault");
                site.suffer(fault, time).await;
            }
        }
    }

    pub async fn keep_restarting_servers(&self) {
        let World { dice, network, scenario, .. } = &*self.world;
        while scenario.losses && self.world.pause(0..25_000).await {
            let (server, time) = (dice.roll(0..SERVERS), dice.millis(0..4000));
            if network.servers[server].site.fault().is_none()
                && self.may_lose(server..server + 1)
                && self.claim(None, server, time)
            {
                info!(server, ?time, "fault: restart");
                network.restart(server, time).await;
            }
        }
    }

    /// Takes any items, or only the proxies' own, from one server or now and then from all at once.
    pub async fn keep_evicting(&self) {
        let World { dice, network, scenario, .. } = &*self.world;
        while scenario.losses && self.world.pause(0..6000).await {
            let (first, prefix) = (dice.roll(0..SERVERS), dice.pick(["", RESERVED, RESERVED]));
            let servers = if dice.one_in(5) { 0..SERVERS } else { first..first + 1 };
            let rarity = if prefix == Some("") { 10 } else { dice.roll(1..4) };
            if !self.may_lose(servers.clone()) {
                continue;
            }
            for server in servers {
                let mut memcached = network.servers[server].memcached.borrow_mut();
                for key in memcached.keys() {
                    let is_spared = key.starts_with(&format!("{RESERVED}1:note:"));
                    if key.starts_with(prefix.unwrap()) && dice.one_in(rarity) && !is_spared {
                        info!(server, key, "fault: eviction");
                        memcached.evict(&key);
                    }
                }
            }
        }
    }

    pub async fn keep_flushing(&self, clients: &Clients) {
        while self.world.scenario.losses && self.world.pause(0..60_000).await {
            if self.may_lose(0..SERVERS) {
                clients.flush_all().await;
                self.world.lost_at.set(Some(Instant::now()));
            }
        }
    }

    /// Notes that `servers` lose items, unless the last copy of a notice could go with nobody to write it again.
    fn may_lose(&self, servers: Range<usize>) -> bool {
        let (World { ended_at, lost_at, hosts, .. }, now) = (&*self.world, Instant::now());
        let (sound_from, mut whole_from) = (self.sound_from.borrow(), self.whole_from.borrow_mut());
        let keeps_a_copy = |server: usize| {
            !servers.contains(&server)
                && whole_from[server] <= now
                && sound_from.iter().all(|paths| paths[server] <= now)
        };
        if !self.always_listed().any(keeps_a_copy) {
            let (running, serving) =
                (hosts.iter().filter(|host| host.proxy.borrow().is_some()), self.world.serving());
            if serving.is_empty()
                || serving.len() < running.count()
                || ended_at.get().is_some_and(|end| end.elapsed() < REPAIR)
            {
                return false;
            }
            lost_at.set(Some(now));
        }
        whole_from[servers].fill(now + REPAIR);
        true
    }

    fn always_listed(&self) -> impl Iterator<Item = usize> {
        let has = |list: &List, server| list.iter().any(|&(listed, _)| listed == server);
        (0..SERVERS).filter(move |&server| self.world.lists.iter().all(|list| has(list, server)))
    }

    /// Notes a fault that lasts for `time`, unless it would leave two hosts with no server in common.
    fn claim(&self, host: Option<usize>, server: usize, time: Duration) -> bool {
        let (now, mut after) = (Instant::now(), self.sound_from.borrow().clone());
        for (number, paths) in after.iter_mut().enumerate() {
            if host.is_none_or(|host| host == number) {
                paths[server] = paths[server].max(now + time + OVERLAP);
            }
        }
        let share_one = |one: &[Instant; SERVERS], other: &[Instant; SERVERS]| {
            self.always_listed().any(|at| one[at].max(other[at]) <= now)
        };
        let is_allowed = after.iter().all(|one| after.iter().all(|other| share_one(one, other)));
        if is_allowed {
            self.sound_from.replace(after);
        }
        is_allowed
    }
}
