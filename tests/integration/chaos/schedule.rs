//! The faults and edits of a run, chosen at random and printed as they happen.
//!
//! They keep within the promise's stated limits. Any two proxies always have a server in common, and no bytes are held
//! for anything near the 5 s after which a late write is not awaited.

use std::{
    collections::{BTreeSet, HashMap},
    fmt, thread,
    time::{Duration, Instant},
};

use fastrand::Rng;

use super::{
    history::{History, LAG, clock},
    sidecar::{Door, EVENTS, Revision, SERVERS, Sidecar, ZONES},
};
use crate::harness::{Memcached, Pool, Signal, eventually};

const MOST_VICTIMS: usize = 2;
const LULL: Duration = Duration::from_secs(5);
const FLEET_WAIT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub struct Plan {
    pub proxies: usize,
    pub edits: bool,
    /// Of each key, at the start.
    pub copies: u32,
}

impl Plan {
    /// A lone proxy is never restarted, so it must keep the promise by its journal alone.
    pub fn is_fleet(self) -> bool {
        self.proxies > 1
    }
}

pub struct Schedule {
    plan: Plan,
    rng: Rng,
    /// The latest edit, which reaches each sidecar in its own time.
    revision: Revision,
    /// A sidecar that does not get it before this time, and so is left behind.
    straggler: Option<(usize, Instant)>,
    edits: usize,
    rounds: usize,
    processes: usize,
    sidecars: Vec<Sidecar>,
    servers: Vec<Memcached>,
}

impl Schedule {
    pub fn start(plan: Plan, rng: Rng) -> Self {
        let mut schedule = Self {
            plan,
            rng,
            revision: Revision {
                timeout: "250ms",
                placement: "ring",
                weights: [1; SERVERS.len()],
                copies: plan.copies,
            },
            straggler: None,
            edits: 0,
            rounds: 0,
            processes: 0,
            sidecars: Vec::new(),
            servers: Memcached::several(SERVERS.len()),
        };
        for number in 0..plan.proxies {
            let (process, settings) = schedule.next_process(number);
            let sidecar = Sidecar::start(process, &settings, schedule.revision, &schedule.servers);
            schedule.sidecars.push(sidecar);
        }
        schedule
    }

    pub fn doors(&self) -> Vec<Door> {
        self.sidecars.iter().map(|sidecar| sidecar.door.clone()).collect()
    }

    /// Breaks one or two servers for a while. Meanwhile files change, and proxies stop and start.
    pub fn disturb(&mut self) {
        let victims = self.rng.usize(1..=MOST_VICTIMS);
        let victims = self.rng.choose_multiple(0..SERVERS.len(), victims);
        // Only a cut that outlasts the lag can show an old value through another proxy.
        let is_long = self.plan.is_fleet() && self.rounds.is_multiple_of(3);
        self.rounds += 1;
        for &server in &victims {
            self.break_server(server, is_long);
            self.pause();
        }
        if self.is_time_to_edit() {
            self.edit();
        }
        self.stir_for(if is_long { LAG * 3 / 2 } else { Duration::ZERO });
        for server in victims {
            note(format_args!("mend {}", SERVERS[server]));
            self.servers[server].revive();
            self.sidecars.iter().for_each(|sidecar| sidecar.relays[server].restore());
            self.pause();
        }
        // Without a lull now and then, flapping servers would stay out and no sweep would end.
        if self.rounds.is_multiple_of(8) {
            self.stir_for(LULL);
        }
    }

    pub fn was_eventful(&self) -> bool {
        self.logged("server ejected") > 0
            && (!self.plan.edits || self.logged("handover started") > 0)
            && (!self.plan.is_fleet()
                || self.processes > self.plan.proxies && self.logged("hints replayed") > 0)
    }

    /// Starts every proxy on the latest file, and waits for what a run must have seen to the end.
    pub fn settle(&mut self, has_failed: impl Fn() -> bool) {
        note("settle");
        // On a machine that is too busy to answer within the short one, servers would never stop being ejected.
        self.revision.timeout = "20s";
        for number in 0..self.plan.proxies {
            self.deliver(number);
            self.restart(number);
        }
        self.sidecars.iter().for_each(Sidecar::wait_until_serving);
        let endings = ["server readmitted", "handover finished"];
        for event in &endings[..=usize::from(self.plan.edits)] {
            let mut hurried = Instant::now();
            eventually(&format!("{event:?} is logged"), || {
                if hurried.elapsed().as_secs() > 0 {
                    self.end_the_pause_between_flushes();
                    hurried = Instant::now();
                }
                has_failed() || self.logged(event) > 0
            });
        }
    }

    /// A server that is out may keep old values until it is readmitted, so this waits for that. A write that was not
    /// acknowledged may have reached only some copies.
    pub fn assert_copies_agree(&self, history: &History) {
        let keys: Vec<_> = history.keys_not_in_doubt().collect();
        let copies = self.sidecars[0].copies_of(&keys);
        let (mut differing, mut shown) = (Vec::new(), Instant::now());
        eventually("the copies agree", || {
            let values = |server: &Memcached| -> HashMap<_, _> {
                server
                    .client()
                    .get_all(&keys)
                    .into_iter()
                    .map(|item| (item.key, item.value))
                    .collect()
            };
            let values: HashMap<_, _> =
                SERVERS.into_iter().zip(self.servers.iter().map(values)).collect();
            let of_key = |(key, servers): (&String, &Vec<String>)| -> BTreeSet<_> {
                servers
                    .iter()
                    .filter_map(|server| values[server.as_str()].get(key).cloned())
                    .collect()
            };
            differing =
                keys.iter().zip(&copies).map(of_key).filter(|values| values.len() > 1).collect();
            if shown.elapsed().as_secs() > 0 {
                note(format_args!("copies differ: {differing:?}"));
                self.end_the_pause_between_flushes();
                shown = Instant::now();
            }
            differing.is_empty()
        });
    }

    /// A fleet flushes its servers a minute apart, and a sweep waits for them, which is longer than a test waits.
    fn end_the_pause_between_flushes(&self) {
        for server in &self.servers {
            for key in server.reserved_keys("flushed") {
                server.client().ask(&format!("delete {key}"));
            }
        }
    }

    fn break_server(&mut self, server: usize, is_long: bool) {
        let faults = ["cut", "cut", "cut", "kill", "freeze", "hold", "hold", "hold open"];
        let fault = self.rng.choice(if is_long { &faults[..4] } else { &faults }).unwrap();
        let (name, proxies) = (SERVERS[server], self.plan.proxies);
        if let "kill" | "freeze" = *fault {
            note(format_args!("{fault} {name}"));
            let server = &mut self.servers[server];
            return if *fault == "kill" { server.kill() } else { server.freeze() };
        }
        let count = self.rng.choice([1, 1, 2, proxies]).unwrap().min(proxies);
        for number in self.rng.choose_multiple(0..proxies, count) {
            note(format_args!("{fault} {name} for sidecar {number}"));
            let relay = &self.sidecars[number].relays[server];
            match *fault {
                "cut" => relay.cut(),
                "hold" => relay.hold(),
                _ => relay.hold_open_connections(),
            }
        }
    }

    /// Adds, removes or reweights a server, or changes the placement or the number of copies.
    fn edit(&mut self) {
        let lasting = MOST_VICTIMS + usize::from(self.plan.is_fleet());
        let (before, server) = (self.revision, self.rng.usize(lasting..SERVERS.len()));
        while self.revision == before {
            match self.rng.u8(..5) {
                0 => {
                    self.revision.placement = self.rng.choice(["ring", "twemproxy-ketama"]).unwrap()
                }
                1 if self.plan.copies > 1 => self.revision.copies = self.rng.u32(2..4),
                1 | 2 => self.revision.weights[server] = 0,
                _ => self.revision.weights[server] = self.rng.u32(1..4),
            }
        }
        self.edits += 1;
        note(format_args!("edit {}: {:?}", self.edits, self.revision));
        let first = self.rng.usize(..self.plan.proxies);
        self.deliver(first);
        let straggler = ((first + 1) % self.plan.proxies, Instant::now() + 3 * FLEET_WAIT);
        self.straggler = (self.edits > 1 && self.rng.u8(..3) == 0).then_some(straggler);
    }

    /// A fleet takes seconds over an edit. Most are left to take effect, and some are overtaken by the next.
    fn is_time_to_edit(&mut self) -> bool {
        let one_in = if self.plan.is_fleet() { 7 } else { 2 };
        self.plan.edits && (self.edits == 0 || self.rng.u8(..one_in) == 0)
    }

    fn stir_for(&mut self, time: Duration) {
        let start = Instant::now();
        self.stir();
        while start.elapsed() < time {
            self.pause();
            self.stir();
        }
    }

    /// Gives each sidecar of a fleet a chance to get the latest file, to stop, or to start again.
    fn stir(&mut self) {
        if !self.plan.is_fleet() {
            return;
        }
        for number in 0..self.plan.proxies {
            let is_kept_back = |(late, until)| late == number && Instant::now() < until;
            if self.rng.u8(..3) == 0 && !self.straggler.is_some_and(is_kept_back) {
                self.deliver(number);
            }
            let running = self.sidecars.iter().filter(|sidecar| sidecar.is_running()).count();
            if !self.sidecars[number].is_running() {
                if self.rng.bool() {
                    self.restart(number);
                }
            } else if running > 1 && self.rng.u8(..40) == 0 {
                let choices =
                    [("kill", Signal::KILL), ("kill", Signal::KILL), ("stop", Signal::TERM)];
                let (verb, signal) = self.rng.choice(choices).unwrap();
                note(format_args!("{verb} sidecar {number}"));
                self.sidecars[number].stop(signal);
            }
        }
    }

    fn deliver(&mut self, number: usize) {
        if self.sidecars[number].revision != self.revision {
            note(format_args!("sidecar {number} gets the latest file"));
            self.sidecars[number].deliver(self.revision);
        }
    }

    fn restart(&mut self, number: usize) {
        if !self.sidecars[number].is_running() {
            let (process, settings) = self.next_process(number);
            self.sidecars[number].restart(process, &settings);
        }
    }

    /// The first sidecar probes often, for many ejections and readmissions. The second probes as seldom as it does
    /// by default, which is what the lag is promised for.
    fn next_process(&mut self, number: usize) -> (usize, Pool) {
        let process = self.processes;
        self.processes += 1;
        note(format_args!("start sidecar {number} as process {process}"));
        let settings = Pool::new([])
            .set_process("zone", ZONES[number % ZONES.len()])
            .set("fleet", "chaos")
            .set("fleet_wait", format!("{FLEET_WAIT:?}"))
            .set("handover", "500ms")
            .set("health.interval", ["50ms", "1s", "200ms"][number]);
        (process, settings)
    }

    fn pause(&mut self) {
        thread::sleep(Duration::from_millis(self.rng.u64(..500)));
    }

    fn logged(&self, event: &str) -> usize {
        self.sidecars.iter().map(|sidecar| sidecar.logged(event)).sum()
    }
}

fn note(what: impl fmt::Display) {
    println!("{} {what}", clock(Instant::now()));
}

impl fmt::Display for Schedule {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} processes, {} edits", self.processes, self.edits)?;
        EVENTS.iter().try_for_each(|event| write!(out, ", {} {event:?}", self.logged(event)))
    }
}
