//! A real pool, with its health, journal, procedures and background jobs, between model workers and model
//! servers on a virtual clock. Each seed is one schedule of faults and edits.
//!
//! Each key has one writer, whose versions rise. A read may miss, but must not return a version below
//! that of the last write to end before it began. A write counts however it ended, as `noreply` makes it.
//!
//! A debug build has time for a few hundred. `make simulate` runs `SCHEDULES` of each kind, from `FIRST_SEED`.

mod server;
mod worker;

use std::{
    cell::{Cell, RefCell},
    ops::Range,
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use tokio::{
    task::{JoinSet, LocalSet},
    time::{Instant, sleep},
};

use self::{
    server::{Fault, Model},
    worker::Worker,
};
use crate::{
    config::{Config, PoolConfig},
    control::{Controller, Environment},
    net::Resolver,
    pool::Event,
    protocol::{self, Answer, Expiry, Limits, OwnedCommand, Parser, Request, Scratch},
};

const SERVERS: usize = 4;
const KEYS: usize = 6;
const WORKERS: usize = 3;
const LENGTH: Duration = Duration::from_secs(3);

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
    rng: RefCell<fastrand::Rng>,
    models: Vec<Rc<Model>>,
    controller: Controller,
    workers: [Worker; WORKERS],
    /// For each key, the lowest version that a read may return.
    floors: [Cell<u64>; KEYS],
    tally: RefCell<Tally>,
    end: Instant,
}

impl World {
    async fn new(seed: u64, scenario: Scenario) -> Rc<Self> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let models: Vec<_> = (1..=SERVERS).map(|port| Model::new(port, rng.fork())).collect();
        let (resolver, network) = (Arc::new(Resolver::new(Vec::new())), models.clone());
        let environment = Environment {
            connect: Rc::new(move |endpoint| {
                let port = endpoint.location().unwrap().port();
                Box::pin(network[usize::from(port) - 1].clone().connect())
            }),
            // Two keys, so that a sweep takes several batches.
            sweep_batch: 50,
            review_batch: 1,
            seed,
            has_threads: false,
            ..Environment::new(WORKERS, resolver, 1 << 20)
        };
        let config = settings(&mut rng, scenario);
        let controller = Controller::start(&config, Arc::default(), environment.clone());
        controller.configure(&config).await;
        let workers = [(); WORKERS]
            .map(|()| Worker::new(controller.pool.clone(), environment.clone(), rng.fork()));
        let (floors, tally) = Default::default();
        Rc::new(Self {
            seed,
            scenario,
            rng: rng.into(),
            models,
            controller,
            workers,
            floors,
            tally,
            end: Instant::now() + LENGTH,
        })
    }

    fn roll(&self, below: usize) -> usize {
        self.rng.borrow_mut().usize(..below)
    }

    /// Returns whether the schedule goes on.
    async fn pause(&self, millis: usize) -> bool {
        sleep(Duration::from_millis(self.roll(millis) as u64)).await;
        Instant::now() < self.end
    }

    async fn request(&self, text: &str) -> Answer {
        self.workers[self.roll(WORKERS)].request(parse(text)).await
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
                "seed {}: k{key} read as version {version} after {}",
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
            let _ = self.controller.pool.ask(|done| Event::Flush(Expiry(0), done)).await;
            // Floors are doubled versions, so one more lies just above the flushed version.
            self.floors
                .iter()
                .zip(before)
                .for_each(|(floor, before)| floor.set(floor.get().max(before + 1)));
        }
    }

    async fn break_things(self: Rc<Self>) {
        while self.scenario.losses && self.pause(700).await {
            let model = &self.models[self.roll(SERVERS)];
            let faults = [
                Fault::Frozen,
                Fault::Frozen,
                Fault::Slow,
                Fault::Unreachable,
                Fault::Unreachable,
                Fault::Killed,
                Fault::Forgotten,
            ];
            model.suffer(Some(faults[self.roll(faults.len())]));
            self.pause(700).await;
            model.suffer(None);
        }
    }

    async fn edit(self: Rc<Self>) {
        while self.scenario.edits && self.pause(1200).await {
            let config = settings(&mut self.rng.borrow_mut(), self.scenario);
            self.controller.configure(&config).await;
            if !self.scenario.losses {
                // A read may miss if a write that began before one edit is still under way after the next.
                sleep(Duration::from_millis(700)).await;
            }
        }
    }

    /// With the faults over, every server must return and the journal and every handover must end.
    async fn recover(&self) {
        let pool = &self.controller.pool;
        let is_calm = || {
            pool.topology().peers().iter().all(|peer| peer.is_up)
                && pool.topology().old_layouts.is_empty()
                && pool.journal_size().0 == 0
        };
        while !is_calm() {
            assert!(
                Instant::now() < self.end + 20 * LENGTH,
                "seed {}: no recovery: ejected {:?}, {} old layouts, journal {:?}",
                self.seed,
                Vec::from_iter(
                    pool.topology()
                        .peers()
                        .iter()
                        .filter(|peer| !peer.is_up)
                        .map(|peer| peer.server.id)
                ),
                pool.topology().old_layouts.len(),
                pool.journal_size()
            );
            sleep(Duration::from_millis(200)).await;
        }
        for key in 0..KEYS {
            self.check(key).await;
        }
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
        self.recover().await;
        let servers = self.controller.pool.topology().layout.servers.clone();
        let ejections =
            servers.iter().map(|server| server.stats.sum(|stats| &stats.ejections)).sum();
        Tally { ejections, moves: self.controller.pool.report().sweep.moved, ..self.tally.take() }
    }
}

/// Some of the servers, with some weights.
fn settings(rng: &mut fastrand::Rng, scenario: Scenario) -> PoolConfig {
    let mut ports: Vec<usize> = (1..=SERVERS).collect();
    rng.shuffle(&mut ports);
    ports.truncate(rng.usize(2..=SERVERS));
    let servers: Vec<_> = ports
        .iter()
        .map(|port| format!("{{ address = '127.0.0.1:{port}', weight = {} }}", rng.u8(1..3)))
        .collect();
    let text = format!(
        "threads = 1
        [pools.main]
        listen = '127.0.0.1:11211'
        servers = [{}]
        points_per_weight = 16
        timeout = '{}'
        handover = '{}ms'
        health = {{ interval = '100ms', on_eject = '{}' }}",
        servers.join(", "),
        if scenario.losses { "50ms" } else { "5s" },
        rng.u32(1..if scenario.losses { 800 } else { 2000 }),
        if rng.u8(..8) == 0 { "fail" } else { "rehash" },
    );
    let mut config =
        Config::parse(text.as_bytes(), "simulation.toml".as_ref()).unwrap().pools.remove(0);
    // Smaller than a file may ask for.
    match scenario.journal {
        Journal::Small => config.journal.max_size = 300,
        Journal::Off => (config.journal.max_size, config.journal.flush_on_overflow) = (0, false),
        Journal::Usual => {}
    }
    config
}

fn parse(text: &str) -> OwnedCommand {
    let limits = Limits { max_value_size: 100, max_retrieval: 100, allow_flush: true };
    match protocol::parse(Parser::default(), text.as_bytes(), &limits, &mut Scratch::default())
        .request
    {
        Request::Forward { command, .. } => command.into(),
        other => panic!("{text:?} is {other:?}"),
    }
}

fn seeds(usual: u64) -> Range<u64> {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let first = number("FIRST_SEED").unwrap_or(0);
    first..first + number("SCHEDULES").unwrap_or(usual)
}

fn simulate(seeds: Range<u64>, scenario: Scenario) -> Tally {
    let mut total = Tally::default();
    for seed in seeds.clone() {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build()
            .unwrap();
        let tally = LocalSet::new()
            .block_on(&runtime, async { World::new(seed, scenario).await.run().await });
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
        simulate(seeds(80), Scenario { losses: true, edits: false, journal: Journal::Usual })
            .old_values,
        [""; 0]
    );
}

#[test]
fn no_old_value_returns_through_faults_and_edits() {
    let tally =
        simulate(seeds(120), Scenario { losses: true, edits: true, journal: Journal::Usual });
    assert_eq!(tally.old_values, [""; 0]);
    assert!(tally.moves > 0);
}

#[test]
fn no_old_value_returns_when_the_journal_overflows() {
    assert_eq!(
        simulate(seeds(50), Scenario { losses: true, edits: true, journal: Journal::Small })
            .old_values,
        [""; 0]
    );
}

#[test]
fn no_read_misses_while_keys_move() {
    let tally =
        simulate(seeds(60), Scenario { losses: false, edits: true, journal: Journal::Usual });
    assert_eq!((tally.misses, tally.old_values), (0, vec![]));
    assert!(tally.moves > 0);
}

#[test]
fn old_values_return_without_the_journal() {
    assert!(
        !simulate(seeds(10), Scenario { losses: true, edits: false, journal: Journal::Off })
            .old_values
            .is_empty()
    );
}
