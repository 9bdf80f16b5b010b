//! One proxy of the fleet, through all its restarts. It has a relay of its own to each server.

use std::{
    collections::BTreeMap,
    mem,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
};

use crate::harness::{Client, Memcached, Pool, Proxy, Relay, Signal, eventually};

pub const SERVERS: [&str; 5] = ["a", "b", "c", "d", "e"];
/// The servers are in these by turns, and so are the proxies.
pub const ZONES: [&str; 2] = ["x", "y"];
/// What is counted in the logs.
pub const EVENTS: [&str; 7] = [
    "server ejected",
    "server readmitted",
    "hints replayed",
    "edit is waiting",
    "left behind",
    "handover started",
    "handover finished",
];
/// How many earlier processes keep their logs, for a failing test to print.
const KEPT: usize = 3;

/// What edits change in a proxy's file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Revision {
    pub timeout: &'static str,
    pub placement: &'static str,
    /// In the order of [`SERVERS`], with 0 for one that is not in the pool.
    pub weights: [u32; SERVERS.len()],
    pub copies: u32,
}

/// One process, as its users know it. Each has a port of its own, so a user is never wrong about which it has reached.
pub struct Run {
    pub process: usize,
    /// Its settings, apart from those of a revision.
    pool: Pool,
    listening: AtomicBool,
    stopped: AtomicBool,
}

/// Where users find a sidecar's latest process.
#[derive(Clone)]
pub struct Door(Arc<Mutex<Arc<Run>>>);

pub struct Sidecar {
    /// What its file says.
    pub revision: Revision,
    pub door: Door,
    proxy: Proxy,
    earlier: Vec<(usize, Proxy)>,
    /// The events of all earlier processes.
    counts: BTreeMap<&'static str, usize>,
    pub relays: Vec<Relay>,
}

impl Run {
    fn new(process: usize, settings: &Pool) -> Arc<Self> {
        let (listening, stopped) = Default::default();
        Arc::new(Self { process, pool: settings.twin(), listening, stopped })
    }

    pub fn address(&self) -> String {
        self.pool.listen()
    }

    /// From the moment that it takes a connection, which is the earliest that it could give an old value.
    pub fn is_serving(&self) -> bool {
        if !self.listening.load(SeqCst) && Client::try_connect(&self.address()).is_ok() {
            self.listening.store(true, SeqCst);
        }
        self.listening.load(SeqCst) && !self.is_stopped()
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped.load(SeqCst)
    }

    fn file(&self, revision: Revision, relays: &[Relay]) -> Pool {
        let mut pool =
            self.pool.clone().set("placement", revision.placement).set("timeout", revision.timeout);
        if revision.placement == "ring" {
            // A build that is not optimised takes long over a full-sized ring.
            pool = pool.set("points_per_weight", 160);
        }
        for ((name, relay), weight) in SERVERS.iter().zip(relays).zip(revision.weights) {
            if weight > 0 {
                pool = pool.server(name, &relay.address(), weight);
            }
        }
        let zones = SERVERS.iter().zip(ZONES.iter().cycle());
        zones
            .fold(pool.set("replicas", revision.copies), |pool, (name, zone)| pool.zone(name, zone))
    }
}

impl Door {
    pub fn run(&self) -> Arc<Run> {
        self.0.lock().unwrap().clone()
    }
}

impl Sidecar {
    pub fn start(
        process: usize,
        settings: &Pool,
        revision: Revision,
        servers: &[Memcached],
    ) -> Self {
        let relays: Vec<_> = servers.iter().map(|server| Relay::to(server.address())).collect();
        let run = Run::new(process, settings);
        let proxy = Proxy::start(&run.file(revision, &relays));
        let door = Door(Arc::new(Mutex::new(run)));
        Self { revision, door, proxy, earlier: Vec::new(), counts: BTreeMap::new(), relays }
    }

    pub fn is_running(&self) -> bool {
        !self.door.run().is_stopped()
    }

    /// Changes its file. Neither this nor a restart waits for the proxy, which would prolong the faults.
    pub fn deliver(&mut self, revision: Revision) {
        self.revision = revision;
        if self.is_running() {
            self.proxy.save(self.door.run().file(revision, &self.relays));
        }
    }

    pub fn stop(&mut self, signal: Signal) {
        assert_eq!(self.proxy.process.exit_status(), None, "a proxy ended by itself");
        self.door.run().stopped.store(true, SeqCst);
        self.proxy.process.signal(signal);
    }

    /// The process that was stopped may still be draining, as in a rolling restart.
    pub fn restart(&mut self, process: usize, settings: &Pool) {
        let run = Run::new(process, settings);
        let proxy = Proxy::spawn(run.file(self.revision, &self.relays), &run.address());
        let old_run = mem::replace(&mut *self.door.0.lock().unwrap(), run);
        let old = mem::replace(&mut self.proxy, proxy);
        for event in EVENTS {
            *self.counts.entry(event).or_default() += old.logged(event);
        }
        self.earlier.insert(0, (old_run.process, old));
        self.earlier.truncate(KEPT);
    }

    /// For each key, the servers that its file puts it on.
    pub fn copies_of(&self, keys: &[String]) -> Vec<Vec<String>> {
        let zone = |name: &String| SERVERS.iter().position(|it| it == name).unwrap() % ZONES.len();
        let choose = |order: Vec<String>| {
            let turn =
                |at: usize| order[..at].iter().filter(|it| zone(it) == zone(&order[at])).count();
            let mut positions = Vec::from_iter(0..order.len());
            positions.sort_by_key(|&at| turn(at));
            positions
                .iter()
                .take(self.revision.copies as usize)
                .map(|&at| order[at].clone())
                .collect()
        };
        self.door
            .run()
            .file(self.revision, &self.relays)
            .routes(keys)
            .into_iter()
            .map(choose)
            .collect()
    }

    pub fn wait_until_serving(&self) {
        eventually("the proxy serves", || self.door.run().is_serving());
    }

    /// How often its processes have logged one of [`EVENTS`].
    pub fn logged(&self, event: &str) -> usize {
        self.counts.get(event).unwrap_or(&0) + self.proxy.logged(event)
    }
}

impl Drop for Sidecar {
    fn drop(&mut self) {
        if thread::panicking() {
            let earlier: Vec<_> = self.earlier.iter().map(|(process, _)| process).collect();
            eprintln!("the logs of process {}, and then of {earlier:?}:", self.door.run().process);
        }
    }
}
