//! An application with a copy beside each proxy of a fleet. It writes and reads at a steady rate through each, and
//! an old value ends the run.

use std::{
    collections::VecDeque,
    thread,
    time::{Duration, Instant},
};

use super::{Client, Tally};
use crate::error::Result;

/// How long a write may take to show through another proxy.
pub const LAG: Duration = Duration::from_secs(2);
/// Each proxy gets a write and a read this often.
const PERIOD: Duration = Duration::from_millis(200);
const VALUE_SIZE: usize = 100;

pub struct Application {
    clients: Vec<Client>,
    /// For each key, the version that every proxy must show by now. The second half are never written again.
    floors: Vec<u64>,
    /// The acknowledged writes that are younger than [`LAG`], oldest first.
    recent: VecDeque<(Instant, u64)>,
    /// The version of the last write that is older.
    settled: u64,
    /// These writes failed, so they may land at any time.
    unconfirmed: Vec<u64>,
    version: u64,
}

impl Application {
    /// Stores `keys` items.
    pub fn start(ports: &[u16], keys: usize) -> Result<Self> {
        let mut clients =
            ports.iter().map(|&port| Client::connect(port)).collect::<Result<Vec<_>>>()?;
        let first = clients.first_mut().ok_or("a fleet needs a proxy")?;
        (0..keys).try_for_each(|key| first.set(&name(key), &value(0)))?;
        let (recent, unconfirmed) = (VecDeque::new(), Vec::new());
        Ok(Self { clients, floors: vec![0; keys], recent, settled: 0, unconfirmed, version: 0 })
    }

    /// Goes on until `done`, which is given the time so far. Each read is of the latest write that must show.
    pub fn run_until(&mut self, mut done: impl FnMut(Duration) -> Result<bool>) -> Result<Tally> {
        let (began, mut tally) = (Instant::now(), Tally::default());
        let pause = PERIOD / self.clients.len() as u32;
        let mut due = began;
        while !done(began.elapsed())? {
            for client in 0..self.clients.len() {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                due += pause;
                self.write(client, &mut tally)?;
                self.settle();
                let reader = fastrand::usize(..self.clients.len());
                self.read(reader, self.key_of(self.settled), &mut tally)?;
            }
        }
        tally.elapsed = began.elapsed();
        Ok(tally)
    }

    /// Reads every key once all writes must show, and returns the tally of those that were never written again.
    pub fn audit(&mut self) -> Result<Tally> {
        thread::sleep(LAG);
        self.settle();
        let mut tallies = [Tally::default(), Tally::default()];
        for key in 0..self.floors.len() {
            let is_untouched = key >= self.floors.len() / 2;
            self.read(key % self.clients.len(), key, &mut tallies[usize::from(is_untouched)])?;
        }
        let [_, untouched] = tallies;
        Ok(untouched)
    }

    fn key_of(&self, version: u64) -> usize {
        version as usize % (self.floors.len() / 2)
    }

    fn write(&mut self, client: usize, tally: &mut Tally) -> Result {
        self.version += 1;
        tally.requests += 1;
        let key = name(self.key_of(self.version));
        if self.clients[client].try_set(&key, &value(self.version))? {
            self.recent.push_back((Instant::now(), self.version));
        } else {
            tally.errors += 1;
            self.unconfirmed.push(self.version);
        }
        Ok(())
    }

    fn settle(&mut self) {
        while let Some((_, version)) = self.recent.pop_front_if(|(time, _)| time.elapsed() >= LAG) {
            let key = self.key_of(version);
            (self.floors[key], self.settled) = (version, version);
        }
    }

    fn read(&mut self, client: usize, key: usize, tally: &mut Tally) -> Result {
        tally.requests += 1;
        let Some(value) = self.clients[client].get(&name(key))? else {
            tally.misses += 1;
            return Ok(());
        };
        tally.hits += 1;
        let (version, floor) = (String::from_utf8(value)?.parse()?, self.floors[key]);
        if version < floor && !self.unconfirmed.contains(&version) {
            let fault =
                format!("key {key} had version {version} over {LAG:?} after version {floor}");
            return Err(format!("proxy {client} gave an old value: {fault}").into());
        }
        Ok(())
    }
}

fn name(key: usize) -> Vec<u8> {
    format!("application-{key:08}").into_bytes()
}

fn value(version: u64) -> Vec<u8> {
    format!("{version:0VALUE_SIZE$}").into_bytes()
}
