//! Promises 2 and 4 while servers are killed, frozen and cut off, and the pool is edited.
//!
//! Each key has one writer, whose versions rise, and every client reads every key. No read may give
//! another key's value, or a version older than one acknowledged before the read began.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use fastrand::Rng;

use crate::harness::{Client, Cluster, Frame, PATIENCE, from_environment, keys, op, under_load};

const SERVERS: [&str; 5] = ["a", "b", "c", "d", "e"];
const CLIENTS: usize = 4;
const KEYS: usize = 2000;

/// What the clients have been told.
struct History {
    keys: Vec<String>,
    /// For each key, the version of the last acknowledged write or delete.
    acknowledged: Vec<AtomicU64>,
    writes: AtomicU64,
    hits: AtomicU64,
    misses: AtomicU64,
    failed: AtomicBool,
}

struct User<'a> {
    history: &'a History,
    number: usize,
    version: u64,
    rng: Rng,
    text: Client,
    binary: Client,
}

impl User<'_> {
    fn act(&mut self) {
        // A few keys are hot, to make races; most are cold, so that an old copy would last.
        let among = self.rng.choice([4 * CLIENTS, KEYS, KEYS]).unwrap();
        let n = self.rng.usize(..among);
        match self.rng.u8(..10) {
            0..3 => self.write(n - n % CLIENTS + self.number),
            3..6 => self.read_many(n),
            _ => self.read_one(n),
        }
    }

    fn write(&mut self, n: usize) {
        self.version += 1;
        let key = &self.history.keys[n];
        let value = format!("{key} {}", self.version);
        let length = value.len();
        let acknowledged = match self.rng.u8(..10) {
            0 => matches!(&*self.text.ask(&format!("delete {key}")), "DELETED" | "NOT_FOUND"),
            1 => self.binary.call(&Frame::new(op::DELETE, key)).status <= 1,
            2 => self.binary.call(&Frame::store(op::SET, key, value)).status == 0,
            3 => self.text.ask(&format!("ms {key} {length}\r\n{value}")) == "HD",
            4 => self.text.ask(&format!("add {key} 0 0 {length}\r\n{value}")) == "STORED",
            5 => self.text.ask(&format!("replace {key} 0 0 {length}\r\n{value}")) == "STORED",
            _ => self.text.try_set(key, &value) == "STORED",
        };
        if acknowledged {
            self.history.acknowledged[n].store(self.version, SeqCst);
            self.history.writes.fetch_add(1, SeqCst);
        }
    }

    fn read_many(&mut self, first: usize) {
        let range = first..KEYS.min(first + 20);
        let keys = &self.history.keys[range.clone()];
        let floors: Vec<_> =
            self.history.acknowledged[range].iter().map(|v| v.load(SeqCst)).collect();
        let verb = self.rng.choice(["get", "get", "get", "get", "gets", "gat 0"]).unwrap();
        let mut items =
            self.text.retrieve(&format!("{verb} {}", keys.join(" "))).into_iter().peekable();
        for (key, floor) in keys.iter().zip(floors) {
            self.check(
                verb,
                key,
                floor,
                items.next_if(|item| item.key == *key).map(|item| item.value),
            );
        }
        assert_eq!(items.next(), None, "an item out of order, or not asked for");
    }

    fn read_one(&mut self, n: usize) {
        let (key, floor) = (&self.history.keys[n], self.history.acknowledged[n].load(SeqCst));
        if self.rng.bool() {
            let hit = self.text.ask(&format!("mg {key} v")).starts_with("VA ");
            let value = hit.then(|| self.text.line());
            self.check("mg", key, floor, value);
        } else {
            let reply = self.binary.call(&Frame::new(op::GET, key));
            let value = (reply.status == 0).then(|| String::from_utf8(reply.value).unwrap());
            self.check("binary get", key, floor, value);
        }
    }

    fn check(&self, verb: &str, key: &str, floor: u64, value: Option<String>) {
        let Some(value) = value else {
            self.history.misses.fetch_add(1, SeqCst);
            return;
        };
        let version =
            value.strip_prefix(&format!("{key} ")).and_then(|version| version.parse().ok());
        assert!(version >= Some(floor), "{verb} {key} gave {value:?} after version {floor}");
        self.history.hits.fetch_add(1, SeqCst);
    }
}

impl Drop for User<'_> {
    fn drop(&mut self) {
        self.history.failed.fetch_or(thread::panicking(), SeqCst);
    }
}

fn pause(rng: &mut Rng) {
    thread::sleep(Duration::from_millis(rng.u64(..500)));
}

/// Breaks one or two servers for a while, far under the 5 s after which a late write is not awaited.
fn disturb(cluster: &mut Cluster, rng: &mut Rng, edits: bool) {
    let victims = rng.usize(1..=2);
    let victims = rng.choose_multiple(SERVERS, victims);
    for &name in &victims {
        let fault = rng.choice(["kill", "freeze", "cut", "cut", "hold", "hold open"]).unwrap();
        println!("{fault} {name}");
        match fault {
            "kill" => cluster.server_mut(name).kill(),
            "freeze" => cluster.server(name).freeze(),
            "cut" => cluster.relay(name).cut(),
            "hold" => cluster.relay(name).hold(),
            _ => cluster.relay(name).hold_open_connections(),
        }
        pause(rng);
    }
    if edits && rng.bool() {
        edit(cluster, rng);
    }
    for name in victims {
        println!("mend {name}");
        cluster.server_mut(name).revive();
        cluster.relay(name).restore();
        pause(rng);
    }
}

/// Adds, removes or reweights one of the last three servers, or changes the placement.
fn edit(cluster: &mut Cluster, rng: &mut Rng) {
    let name = rng.choice(&SERVERS[2..]).unwrap();
    let (address, weight) = (cluster.address_of(name), rng.u32(1..4));
    let placement = rng.choice(["ring", "twemproxy-ketama"]).unwrap();
    let pool = cluster.pool.clone();
    let (what, edited) = match rng.u8(..5) {
        0 => (format!("place by {placement}"), pool.set("placement", placement)),
        1 | 2 => (format!("remove {name}"), pool.without(name)),
        _ => (format!("give {name} weight {weight}"), pool.server(name, &address, weight)),
    };
    if edited.to_string() != cluster.pool.to_string() {
        println!("{what}");
        cluster.edit(|_| edited);
    }
}

fn run(duration: Duration, edits: bool) {
    let seed = from_environment("SEED").unwrap_or(1);
    let mut cluster = Cluster::relayed(SERVERS.len(), |pool| {
        pool.set("timeout", "150ms").set("handover", "500ms")
    });
    let history = &History {
        keys: keys(KEYS),
        acknowledged: (0..KEYS).map(|_| AtomicU64::new(0)).collect(),
        writes: AtomicU64::new(0),
        hits: AtomicU64::new(0),
        misses: AtomicU64::new(0),
        failed: AtomicBool::new(false),
    };
    let mut rng = Rng::with_seed(seed);
    let user = |number| {
        let (text, binary) = (cluster.client(), cluster.client());
        let mut user = User { history, number, version: 0, rng: rng.fork(), text, binary };
        move || user.act()
    };
    let users: Vec<_> = (0..CLIENTS).map(user).collect();

    let events = ["server ejected", "server readmitted", "handover started", "handover finished"];
    under_load(users, || {
        let start = Instant::now();
        // A run proves something only if these happened, so a slow machine goes on for longer.
        let eventful = |cluster: &Cluster| {
            let expected = if edits { &events[..] } else { &events[..2] };
            history.hits.load(SeqCst) > 1000 && expected.iter().all(|e| cluster.proxy.logged(e) > 0)
        };
        while !history.failed.load(SeqCst) && (start.elapsed() < duration || !eventful(&cluster)) {
            assert!(start.elapsed() < duration + 2 * PATIENCE, "too little happened");
            disturb(&mut cluster, &mut rng, edits);
        }
    });
    let History { writes, hits, misses, .. } = history;
    println!("seed {seed}: {writes:?} writes acknowledged, {hits:?} hits, {misses:?} misses");
    println!("{:?}", events.map(|event| (event, cluster.proxy.logged(event))));
}

#[test]
fn no_old_or_foreign_value_is_read_while_servers_fail() {
    run(Duration::from_secs(8), false);
}

#[test]
fn no_old_or_foreign_value_is_read_while_servers_fail_and_the_pool_is_edited() {
    run(Duration::from_secs(10), true);
}

#[test]
#[ignore = "takes ten minutes; run `make soak`"]
fn soak() {
    run(Duration::from_secs(from_environment("SOAK_SECONDS").unwrap_or(600)), true);
}
