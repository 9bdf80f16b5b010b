//! One proxy, with timings so fast that a schedule of three seconds holds several outages and edits.
//!
//! Each key has one writer, whose versions rise. A read may miss, but must not return a version below
//! that of the last write to end before it began. A write counts however it ended, as `noreply` makes it.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    ops::Range,
    rc::Rc,
    time::Duration,
};

use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};

use tracing::info;

use super::{
    dice::Dice,
    network::{Fault, Latency, Network},
    proxy::{self, List, Proxy},
    schedule::{self, seeds},
};
use crate::{
    config::{Address, PoolConfig},
    control::Environment,
    protocol::Answer,
};

const SERVERS: usize = 4;
const KEYS: usize = 6;
const WORKERS: usize = 3;
const LENGTH: Duration = Duration::from_secs(3);

/// Copies that the journal could not list keep their hints waiting for `stand_in_ttl`.
const RECOVERY: Duration = Duration::from_mins(6);

#[derive(Clone, Copy)]
struct Scenario {
    edits: bool,
    /// Servers fail, and clients delete and flush. Without that, a key that has been set is never missing.
    losses: bool,
    journal: Journal,
}

#[derive(Clone, Copy)]
enum Journal {
    Usual,
    Small,
    Off,
}

#[derive(Default)]
struct Tally {
    hits: u64,
    ejections: u64,
    moves: u64,
    old_values: Vec<String>,
    /// Of keys that had been written.
    misses: u64,
}

struct World {
    seed: u64,
    scenario: Scenario,
    copies: usize,
    dice: Dice,
    network: Rc<Network>,
    proxy: Rc<Proxy>,
    /// For each key, the lowest version that a read may return.
    floors: [Cell<u64>; KEYS],
    tally: RefCell<Tally>,
    end: Instant,
}

impl World {
    async fn new(seed: u64, scenario: Scenario, copies: usize) -> Rc<Self> {
        let dice = Dice::new(seed);
        let network = Network::new(1, SERVERS, Latency::Uneven, dice.fork());
        let environment = Environment {
            // Two keys, so that a sweep takes several batches.
            sweep_batch: 50,
            review_batch: 1,
            ..proxy::environment(&network, 0, WORKERS, dice.seed())
        };
        let proxy = Proxy::start("0", settings(&dice, scenario, copies), environment);
        proxy.until_serving().await;
        let ((floors, tally), end) = (Default::default(), Instant::now() + LENGTH);
        Rc::new(Self { seed, scenario, copies, dice, network, proxy, floors, tally, end })
    }

    fn roll(&self, below: usize) -> usize {
        self.dice.roll(0..below)
    }

    /// Returns whether the schedule goes on.
    async fn pause(&self, millis: usize) -> bool {
        self.dice.pause(0..millis).await;
        Instant::now() < self.end
    }

    async fn request(&self, text: &str) -> Answer {
        info!("client: {text:?} begins");
        let answer = self.proxy.request(text).await.expect("the proxy lives");
        info!(?answer, "client: {text:?} ends");
        answer
    }

    async fn write(self: Rc<Self>, key: usize) {
        let mut version = 0;
        while self.pause(500).await {
            version += 1;
            let value = format!("{key}:{version}");
            let length = value.len();
            let request = match self.roll(8) {
                _ if !self.scenario.losses => format!("set k{key} 0 0 {length}\r\n{value}\r\n"),
                0 => format!("delete k{key}\r\n"),
                1 => format!("replace k{key} 0 0 {length}\r\n{value}\r\n"),
                2 => format!("ms k{key} {length}\r\n{value}\r\n"),
                _ => format!("set k{key} 0 0 {length}\r\n{value}\r\n"),
            };
            let _ = self.request(&request).await;
            self.floors[key].set(version << 1);
        }
    }

    async fn read(self: Rc<Self>) {
        while self.pause(60).await {
            self.check(self.roll(KEYS)).await;
        }
    }

    async fn check(&self, key: usize) {
        let floor = self.floors[key].get();
        let verb = ["get", "get", "gets", "mg"][self.roll(4)];
        let flags = if verb == "mg" { " v" } else { "" };
        let reply = self.request(&format!("{verb} k{key}{flags}\r\n")).await.ok().flatten();
        let value = reply.as_ref().map(|reply| str::from_utf8(reply.as_reply().data()).unwrap());
        let mut tally = self.tally.borrow_mut();
        let Some((owner, version)) = value.and_then(|value| value.split_once(':')) else {
            tally.misses += u64::from(floor > 0);
            return;
        };
        assert_eq!(owner, key.to_string(), "seed {}: another key's value", self.seed);
        tally.hits += 1;
        if version.parse::<u64>().unwrap() << 1 < floor {
            tally.old_values.push(format!(
                "{} copies, seed {}: k{key} read as version {version} after {}",
                self.copies,
                self.seed,
                floor >> 1
            ));
        }
    }

    async fn flush(self: Rc<Self>) {
        if self.scenario.losses
            && self.roll(4) == 0
            && self.pause(LENGTH.as_millis() as usize).await
        {
            let before = self.floors.each_ref().map(Cell::get);
            self.proxy.flush_all().await;
            // Floors are doubled versions, so one more lies just above the flushed version.
            self.floors
                .iter()
                .zip(before)
                .for_each(|(floor, before)| floor.set(floor.get().max(before + 1)));
        }
    }

    async fn break_things(self: Rc<Self>) {
        while self.scenario.losses && self.pause(700).await {
            let (server, time) = (self.roll(SERVERS), self.dice.millis(0..700));
            let fault = match self.roll(7) {
                0 | 1 => Fault::Frozen,
                2 | 3 => Fault::Unreachable,
                4 => Fault::Slow(250),
                5 => Fault::Forgotten,
                _ => {
                    self.network.restart(server, time).await;
                    continue;
                }
            };
            self.network.servers[server].site.suffer(fault, time).await;
        }
    }

    async fn edit(self: Rc<Self>) {
        while self.scenario.edits && self.pause(1200).await {
            self.proxy.reload(settings(&self.dice, self.scenario, self.copies)).await;
            if !self.scenario.losses {
                // A read may miss if a write that began before one edit is still under way after the next.
                sleep(Duration::from_millis(700)).await;
            }
        }
    }

    /// With the faults over, every server must return and the journal and every handover must end.
    async fn recover(&self) {
        while !self.proxy.is_calm() {
            let is_in_time = Instant::now() < self.end + RECOVERY;
            assert!(is_in_time, "seed {}: no recovery: {:?}", self.seed, self.proxy.unrest());
            sleep(Duration::from_millis(200)).await;
        }
        for key in 0..KEYS {
            self.check(key).await;
            self.check_copies_agree(&format!("k{key}"));
        }
    }

    fn check_copies_agree(&self, key: &str) {
        let config = self.proxy.pool().config();
        let value = |position: usize| {
            let Address::Tcp { port, .. } = config.servers[position].address else {
                unreachable!()
            };
            self.network.servers[usize::from(port) - Network::port(0)]
                .memcached
                .borrow_mut()
                .value(key)
        };
        let copies = self.proxy.pool().topology().layout.placement.copies(key.as_bytes());
        let values = BTreeSet::from_iter(copies.into_iter().filter_map(value));
        assert!(values.len() <= 1, "seed {}: the copies of {key} end as {values:?}", self.seed);
    }

    async fn run(self: Rc<Self>) -> Tally {
        let mut actors = JoinSet::new();
        (0..KEYS).for_each(|key| _ = actors.spawn_local(self.clone().write(key)));
        for _ in 0..2 {
            actors.spawn_local(self.clone().read());
            actors.spawn_local(self.clone().break_things());
        }
        actors.spawn_local(self.clone().flush());
        actors.spawn_local(self.clone().edit());
        actors.join_all().await;
        // With no journal, old values show long before a recovery that takes minutes.
        if !matches!(self.scenario.journal, Journal::Off) {
            self.recover().await;
        }
        let servers = self.proxy.pool().topology().layout.servers.clone();
        let ejections =
            servers.iter().map(|server| server.stats.sum(|stats| &stats.ejections)).sum();
        Tally { ejections, moves: self.proxy.pool().report().sweep.moved, ..self.tally.take() }
    }
}

/// Some of the servers, with some weights.
fn settings(dice: &Dice, scenario: Scenario, copies: usize) -> PoolConfig {
    let servers = dice.shuffled(0..SERVERS).into_iter().take(dice.roll(2..SERVERS + 1));
    let list: List = servers.map(|server| (server, dice.roll(1..3))).collect();
    let more = format!(
        "replicas = {copies}
        timeout = '{}'
        handover = '{}ms'
        health = {{ interval = '100ms', on_eject = '{}' }}",
        if scenario.losses { "50ms" } else { "5s" },
        dice.roll(1..if scenario.losses { 800 } else { 2000 }),
        if dice.one_in(8) { "fail" } else { "rehash" },
    );
    let mut config = proxy::settings(&list, &more);
    // Smaller than a file may ask for.
    match scenario.journal {
        Journal::Small => config.journal.max_size = 300,
        Journal::Off => (config.journal.max_size, config.journal.flush_on_overflow) = (0, false),
        Journal::Usual => {}
    }
    config
}

fn simulate(seeds: Range<u64>, scenario: Scenario) -> Tally {
    let mut total = Tally::default();
    for (copies, seed) in
        schedule::copies().flat_map(|copies| seeds.clone().map(move |seed| (copies, seed)))
    {
        let tally =
            schedule::run(seed, async { World::new(seed, scenario, copies).await.run().await });
        total.hits += tally.hits;
        total.ejections += tally.ejections;
        total.misses += tally.misses;
        total.moves += tally.moves;
        total.old_values.extend(tally.old_values);
    }
    let Tally { hits, ejections, moves, old_values, misses } = &total;
    println!(
        "seeds {seeds:?}: {hits} hits, {misses} misses, {ejections} ejections, {moves} keys swept, {} old values",
        old_values.len()
    );
    assert!(*hits > 0 && (*ejections > 0) == scenario.losses, "the schedules show nothing");
    total
}

#[test]
fn no_old_value_returns_through_faults() {
    assert_eq!(
        simulate(seeds(8), Scenario { losses: true, edits: false, journal: Journal::Usual })
            .old_values,
        [""; 0]
    );
}

#[test]
fn no_old_value_returns_through_faults_and_edits() {
    let tally =
        simulate(seeds(12), Scenario { losses: true, edits: true, journal: Journal::Usual });
    assert_eq!(tally.old_values, [""; 0]);
    assert!(tally.moves > 0);
}

#[test]
fn no_old_value_returns_when_the_journal_overflows() {
    assert_eq!(
        simulate(seeds(6), Scenario { losses: true, edits: true, journal: Journal::Small })
            .old_values,
        [""; 0]
    );
}

#[test]
fn no_read_misses_while_keys_move() {
    let tally =
        simulate(seeds(6), Scenario { losses: false, edits: true, journal: Journal::Usual });
    assert_eq!((tally.misses, tally.old_values), (0, vec![]));
    assert!(tally.moves > 0);
}

#[test]
fn old_values_return_without_the_journal() {
    assert!(
        !simulate(seeds(2), Scenario { losses: true, edits: false, journal: Journal::Off })
            .old_values
            .is_empty()
    );
}
