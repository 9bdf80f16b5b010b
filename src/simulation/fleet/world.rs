//! The hosts of one schedule, each with its file and at most one proxy.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    time::Duration,
};

use tokio::time::{Instant, sleep};
use tracing::info;

use super::scenario::{Scenario, SpareFor, Tally};
use crate::{
    config::{Address, PoolConfig, Replicas},
    control::{Computation, Environment},
    placement::Placement,
    simulation::{
        dice::Dice,
        network::{Latency, Network},
        proxy::{self, List, Proxy},
    },
};

pub const SERVERS: usize = 5;
pub const WORKERS: usize = 2;
/// How long a proxy takes to announce a file, if that is large and some of its servers are slow to fail.
const ANNOUNCED: Duration = Duration::from_secs(5);

/// How long the proxies may take to write their notices again.
pub const REPAIR: Duration = Duration::from_millis(1500);

pub struct Host {
    pub proxy: RefCell<Option<Rc<Proxy>>>,
    /// Which of the lists its file has.
    pub file: Cell<usize>,
    /// Since when its proxy has had that file.
    loaded: Cell<Instant>,
    lives: Cell<usize>,
    /// Held by whoever is replacing its proxy or its file.
    pub turn: tokio::sync::Mutex<()>,
}

pub struct World {
    pub scenario: Scenario,
    pub dice: Dice,
    pub network: Rc<Network>,
    pub hosts: Vec<Host>,
    /// The first list of servers, and those that edits may bring.
    pub lists: Vec<List>,
    files: Vec<PoolConfig>,
    placements: Vec<Placement>,
    pub is_named: bool,
    /// When the faults and edits stop.
    pub end: Cell<Instant>,
    /// When every copy of a notice may last have been lost, and when a proxy last ended.
    pub lost_at: Cell<Option<Instant>>,
    pub ended_at: Cell<Option<Instant>>,
    pub tally: RefCell<Tally>,
}

impl World {
    pub fn new(seed: u64, scenario: Scenario) -> Rc<Self> {
        let (dice, now) = (Dice::new(seed), Instant::now());
        let host = |_| Host {
            proxy: RefCell::default(),
            file: Cell::new(0),
            loaded: Cell::new(now),
            lives: Cell::new(0),
            turn: Default::default(),
        };
        let hosts = Vec::from_iter((0..dice.roll(2..6)).map(host));
        let lists = lists(&dice, if scenario.has_edits() { 3 } else { 1 });
        let is_named = scenario.restarts && !scenario.reloads || dice.one_in(2);
        let more = format!(
            "fleet = {}
            fleet_wait = '{}s'
            handover = '{}ms'
            health.on_eject = '{}'",
            if is_named { "'shop'" } else { "true" },
            if scenario.leaves_behind { dice.roll(2..6) } else { 900 },
            dice.roll(1000..10_000),
            if dice.one_in(8) { "fail" } else { "rehash" },
        );
        info!(hosts = hosts.len(), ?lists, settings = ?Vec::from_iter(more.lines().map(str::trim)));
        let mut files = Vec::from_iter(lists.iter().map(|list| proxy::settings(list, &more)));
        if scenario.copies > 1 {
            give_replicas(&mut files, scenario.copies, &dice);
        }
        Rc::new(Self {
            scenario,
            network: Network::new(hosts.len(), SERVERS, Latency::Uneven, dice.fork()),
            dice,
            hosts,
            placements: files.iter().map(PoolConfig::placement).collect(),
            files,
            lists,
            is_named,
            end: Cell::new(now),
            lost_at: Cell::new(None),
            ended_at: Cell::new(None),
            tally: RefCell::default(),
        })
    }

    /// Returns whether the faults and edits go on.
    pub async fn pause(&self, millis: std::ops::Range<usize>) -> bool {
        let left = self.end.get().saturating_duration_since(Instant::now());
        sleep(self.dice.millis(millis).min(left)).await;
        Instant::now() < self.end.get()
    }

    pub fn serving(&self) -> Vec<Rc<Proxy>> {
        let proxies = self.hosts.iter().filter_map(|host| host.proxy.borrow().clone());
        proxies.filter(|proxy| proxy.is_serving()).collect()
    }

    pub fn any_proxy(&self) -> Option<Rc<Proxy>> {
        self.dice.pick(self.serving())
    }

    /// Whether a proxy on another host than `host` is serving.
    pub fn has_others(&self, host: usize) -> bool {
        self.others(host).next().is_some()
    }

    pub fn may_lack_notices(&self) -> bool {
        self.lost_at.get().is_some_and(|loss| loss.elapsed() < REPAIR)
    }

    /// Without a name, only a running proxy links one list to the next.
    pub fn needs_a_survivor(&self) -> bool {
        !self.is_named && self.scenario.has_edits()
    }

    /// Whether `proxy` places keys by the file of every host.
    pub fn is_up_to_date(&self, proxy: &Proxy) -> bool {
        let config = proxy.pool().config();
        self.hosts.iter().all(|host| config.places_like(&self.files[host.file.get()]))
    }

    /// Returns when every host's proxy serves.
    pub async fn start_all(&self) {
        for host in 0..self.hosts.len() {
            self.start(host).await;
            self.dice.pause(0..500).await;
        }
        while self.serving().len() < self.hosts.len() {
            sleep(Duration::from_millis(100)).await;
        }
    }

    /// A fleet with no name needs a proxy that has announced the list, or the newcomer would be a fleet of
    /// its own. Where there is none, the host starts with a neighbour's file and gets its own afterwards.
    pub async fn start(&self, number: usize) {
        let (host, file) = (&self.hosts[number], self.hosts[number].file.get());
        let mut first_file = file;
        while self.needs_a_survivor() && host.lives.get() > 0 {
            let settled =
                self.others(number).filter(|host| host.loaded.get().elapsed() > ANNOUNCED);
            let files = settled.map(|host| host.file.get());
            if let Some(known) = files.max_by_key(|&known| known == file) {
                first_file = known;
                break;
            }
            sleep(ANNOUNCED / 10).await;
        }
        while self.may_lack_notices() {
            sleep(REPAIR / 10).await;
        }
        let environment = Environment {
            // About ten keys, so that a sweep takes several batches.
            sweep_batch: 450,
            review_batch: 1,
            time_to_compute: Some(if number % 2 == 1 {
                as_in_a_large_pool
            } else {
                |_| Duration::ZERO
            }),
            without: self.scenario.without,
            ..proxy::environment(&self.network, number, WORKERS, self.dice.seed())
        };
        let name = format!("{number}.{}", host.lives.replace(host.lives.get() + 1));
        info!(proxy = %name, file = first_file, "starts");
        let proxy = Proxy::start_with_spare(
            &name,
            self.file_of(number, first_file),
            self.spare_of(number),
            environment,
        );
        host.proxy.replace(Some(proxy.clone()));
        host.loaded.set(Instant::now());
        if first_file != file {
            proxy.until_serving().await;
            self.reload(number, file).await;
        }
    }

    pub async fn reload(&self, number: usize, file: usize) {
        info!(host = number, file, "gets a file");
        let host = &self.hosts[number];
        host.file.set(file);
        host.loaded.set(Instant::now());
        let proxy = host.proxy.borrow().clone();
        if let Some(proxy) = proxy {
            proxy.reload(self.file_of(number, file)).await;
        }
    }

    pub async fn stop(&self, host: usize, gracefully: bool) {
        let Some(proxy) = self.hosts[host].proxy.take() else { return };
        self.ended_at.set(Some(Instant::now()));
        if proxy.is_serving() {
            self.count(&proxy);
        }
        if gracefully && proxy.is_serving() {
            proxy.exit().await;
        } else {
            self.tally.borrow_mut().kills += 1;
            proxy.kill();
        }
        self.ended_at.set(Some(Instant::now()));
    }

    /// Adds what `proxy` has done in its life to the tally.
    pub fn count(&self, proxy: &Proxy) {
        let (mut tally, report) = (self.tally.borrow_mut(), proxy.pool().report().clone());
        for peer in proxy.pool().topology().peers() {
            tally.ejections += peer.server.stats.sum(|stats| &stats.ejections);
        }
        tally.moves += report.sweep.moved;
        tally.refills += report.refill.copied;
        tally.hints_replayed += report.fleet.hints_replayed;
        tally.flushes += report.fleet.flushes;
    }

    /// The servers that should hold `key`, by the first host's file.
    pub fn copies(&self, key: &str) -> Vec<usize> {
        let file = self.hosts[0].file.get();
        self.placements[file]
            .copies(key.as_bytes())
            .iter()
            .map(|&at| self.lists[file][at].0)
            .collect()
    }

    /// Returns the values of those of the key's copies that have one.
    pub fn check_copies_agree(&self, key: &str) -> Vec<String> {
        let value = |server: usize| self.network.servers[server].memcached.borrow_mut().value(key);
        let values = Vec::from_iter(self.copies(key).into_iter().filter_map(value));
        let mut tally = self.tally.borrow_mut();
        tally.compared += 1;
        if values.iter().any(|value| *value != values[0])
            && !values.iter().any(|value| self.is_late(key, value))
        {
            tally.disagreements.push(format!("the copies of {key} end as {values:?}"));
        }
        values
    }

    /// Whether a value holds that of a write which reached a copy long after its proxy had given up on that copy.
    pub fn is_late(&self, key: &str, value: &str) -> bool {
        let late = self.network.late_writes.borrow();
        self.scenario.copies > 1
            && late.iter().any(|(its_key, late)| its_key == key && value.contains(late.as_str()))
    }

    fn spare_of(&self, host: usize) -> Option<PoolConfig> {
        let is_free =
            |server: &usize| self.lists.iter().flatten().all(|(listed, _)| listed != server);
        let list = List::from_iter((0..SERVERS).filter(is_free).map(|server| (server, 1)));
        let has_spare = match self.scenario.spare {
            SpareFor::Nobody => false,
            SpareFor::EveryOtherHost => host.is_multiple_of(2),
            SpareFor::All => true,
        };
        (has_spare && !list.is_empty()).then(|| PoolConfig {
            is_only_a_spare: true,
            ..proxy::settings(&list, "fleet = false")
        })
    }

    /// A host's zone may have no servers.
    fn file_of(&self, host: usize, file: usize) -> PoolConfig {
        PoolConfig { zone: Some((host % 3).to_string()), ..self.files[file].clone() }
    }

    fn others(&self, host: usize) -> impl Iterator<Item = &Host> {
        let others = self.hosts.iter().enumerate().filter(move |&(other, _)| other != host);
        let is_serving =
            |host: &&Host| host.proxy.borrow().as_deref().is_some_and(Proxy::is_serving);
        others.map(|(_, host)| host).filter(is_serving)
    }
}

/// The first file has that many `copies`. Each of the others may have another number, and other zones.
fn give_replicas(files: &mut [PoolConfig], mut copies: usize, dice: &Dice) {
    let mut zones = dice.roll(0..4);
    for file in files {
        info!(copies, zones);
        file.replicas = Replicas::Count(copies);
        for server in &mut file.servers {
            let Address::Tcp { port, .. } = server.address else { unreachable!() };
            server.zone = usize::from(port).checked_rem(zones).map(|zone| zone.to_string());
        }
        match dice.roll(0..4) {
            0 => copies = dice.roll(1..4),
            1 => zones = dice.roll(0..4),
            _ => {}
        }
    }
}

/// Each list differs from the one before in one server: it is added, removed, replaced or weighted anew.
fn lists(dice: &Dice, count: usize) -> Vec<List> {
    let mut spare = dice.shuffled(0..SERVERS);
    let first = spare.split_off(dice.roll(1..3));
    let mut lists = vec![List::from_iter(first.into_iter().map(|server| (server, 1)))];
    while lists.len() < count {
        let mut list = lists[lists.len() - 1].clone();
        let position = dice.roll(0..list.len());
        match (dice.roll(0..4), spare.last_mut()) {
            (0, Some(_)) => list.extend(spare.pop().map(|server| (server, 1))),
            (1, Some(server)) => std::mem::swap(&mut list[position].0, server),
            (2, _) if list.len() > 2 => spare.insert(0, list.remove(position).0),
            _ => list[position].1 += 1,
        }
        lists.push(list);
    }
    lists
}

/// Half of the hosts take this long, so that some proxies are ready for a switch well before others.
fn as_in_a_large_pool(computation: Computation) -> Duration {
    match computation {
        Computation::Placement => Duration::from_millis(200),
        Computation::Summary => Duration::from_millis(2500),
    }
}
