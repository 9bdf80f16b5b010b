//! The last few seconds of a pool's traffic, worked out from readings of its counters.

use std::{
    array,
    cmp::Reverse,
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

use super::{listed, status::Traffic};
use crate::{
    pool::{Pool, Server, ServerId},
    protocol::{KeyBuf, Op},
    telemetry::{Demand, Histogram},
};

/// The time between two readings.
pub const STEP: Duration = Duration::from_secs(1);
const STEPS: usize = 10;
/// The hot keys that are kept of each step by each measure, and those that are shown.
const KEYS_KEPT: usize = 64;
const KEYS_SHOWN: usize = 10;
/// A key with fewer samples may have been lucky, not hot.
const FEWEST_SAMPLES: u64 = 3;

/// Oldest first, and never empty.
pub struct Window(VecDeque<Reading>);

pub struct Reading {
    time: Instant,
    pool: Tally,
    servers: HashMap<ServerId, Tally>,
    /// The reads that `hot_key_ttl` has absorbed, and their bytes.
    absorbed: [u64; 2],
    /// Since the reading before.
    keys: Vec<(KeyBuf, Demand)>,
}

/// What keys are ranked by.
pub type Measure = fn(&Demand) -> u64;
pub const BY_REQUESTS: Measure = |demand| demand.requests;
pub const BY_BYTES: Measure = |demand| demand.bytes;

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub requests: u64,
    pub hits: u64,
    pub misses: u64,
    pub errors: u64,
    pub latency: [u64; Histogram::BUCKETS],
}

impl Reading {
    pub fn of(pool: &Pool) -> Self {
        let topology = pool.topology();
        let servers = listed::servers(&topology).into_iter().map(|listed| listed.server);
        Self {
            time: Instant::now(),
            pool: Tally::of_pool(pool),
            servers: servers.map(|server| (server.id, Tally::of_server(server))).collect(),
            absorbed: [
                pool.stats.sum(|it| &it.absorbed.reads),
                pool.stats.sum(|it| &it.absorbed.bytes),
            ],
            keys: kept(totals(pool.diagnostics.hot_keys.take())),
        }
    }
}

impl Window {
    pub fn new(first: Reading) -> Self {
        Self([first].into())
    }

    pub fn push(&mut self, reading: Reading) {
        if self.0.len() > STEPS {
            self.0.pop_front();
        }
        self.0.push_back(reading);
    }

    /// Its latency is that of all its servers together.
    pub fn pool(&self) -> Traffic {
        let (first, last) = self.ends();
        let mut tally = last.pool.since(first.pool);
        for &server in last.servers.keys() {
            let more = self.server_tally(server).latency;
            tally.latency = array::from_fn(|bucket| tally.latency[bucket] + more[bucket]);
        }
        self.traffic(tally)
    }

    pub fn server(&self, server: ServerId) -> Traffic {
        self.traffic(self.server_tally(server))
    }

    /// Hottest first.
    pub fn hot_keys(&self, measure: Measure) -> Vec<(KeyBuf, Demand)> {
        let mut keys =
            totals(self.0.iter().skip(1).flat_map(|reading| reading.keys.iter().cloned()));
        keys.retain(|(_, demand)| demand.samples >= FEWEST_SAMPLES);
        rank(&mut keys, measure);
        keys.truncate(KEYS_SHOWN);
        keys
    }

    /// The reads a second that `hot_key_ttl` absorbs, and their bytes.
    pub fn absorbed(&self) -> [f64; 2] {
        let (first, last) = self.ends();
        array::from_fn(|index| {
            self.rate(last.absorbed[index].saturating_sub(first.absorbed[index]))
        })
    }

    fn ends(&self) -> (&Reading, &Reading) {
        (&self.0[0], &self.0[self.0.len() - 1])
    }

    /// A server that has joined meanwhile began at nothing.
    fn server_tally(&self, server: ServerId) -> Tally {
        let tally = |reading: &Reading| reading.servers.get(&server).copied().unwrap_or_default();
        let (first, last) = self.ends();
        tally(last).since(tally(first))
    }

    /// `count` in the window, as so many a second.
    pub fn rate(&self, count: u64) -> f64 {
        let (first, last) = self.ends();
        count as f64 / (last.time - first.time).max(STEP).as_secs_f64()
    }

    fn traffic(&self, Tally { requests, hits, misses, errors, latency }: Tally) -> Traffic {
        Traffic {
            requests_per_second: self.rate(requests),
            errors_per_second: self.rate(errors),
            hit_rate: (hits + misses > 0).then(|| hits as f64 / (hits + misses) as f64),
            p99_seconds: p99(&latency),
        }
    }
}

impl Tally {
    pub fn of_pool(pool: &Pool) -> Self {
        let topology = pool.topology();
        if topology.config.is_only_a_spare {
            // Its requests count in the pools that it stands in for, and in its own servers.
            let servers = topology.layout.servers.iter().map(|server| Self::of_server(server));
            return servers.fold(Self::default(), |all, server| Self {
                requests: all.requests + server.requests,
                hits: all.hits + server.hits,
                misses: all.misses + server.misses,
                errors: all.errors + server.errors,
                ..all
            });
        }
        Self {
            requests: (0..Op::NAMES.len()).map(|op| pool.stats.requests(op)).sum(),
            hits: pool.stats.hits(),
            misses: pool.stats.misses(),
            errors: pool.stats.errors().map(|(_, count)| count).sum(),
            ..Self::default()
        }
    }

    pub fn of_server(Server { stats, .. }: &Server) -> Self {
        let latency = array::from_fn(|bucket| stats.sum(|stats| &stats.latency.buckets[bucket]));
        let errors = stats.sum(|stats| &stats.failures);
        // The histogram has the failures that timed out, and no others.
        let untimed = errors.saturating_sub(stats.sum(|stats| &stats.timeouts));
        Self {
            requests: latency.iter().sum::<u64>() + untimed,
            hits: stats.sum(|stats| &stats.lookups.hits),
            misses: stats.sum(|stats| &stats.lookups.misses),
            errors,
            latency,
        }
    }

    fn since(self, earlier: Self) -> Self {
        Self {
            requests: self.requests.saturating_sub(earlier.requests),
            hits: self.hits.saturating_sub(earlier.hits),
            misses: self.misses.saturating_sub(earlier.misses),
            errors: self.errors.saturating_sub(earlier.errors),
            latency: array::from_fn(|i| self.latency[i].saturating_sub(earlier.latency[i])),
        }
    }
}

/// In seconds, interpolated within its bucket as Prometheus would.
fn p99(buckets: &[u64; Histogram::BUCKETS]) -> Option<f64> {
    let mut rank = buckets.iter().sum::<u64>() as f64 * 0.99;
    let mut lower = 0.0;
    for (bucket, count) in buckets.iter().map(|&count| count as f64).enumerate() {
        let upper = Histogram::bound(bucket).unwrap_or(lower);
        if count > 0.0 && rank <= count {
            return Some(lower + (upper - lower) * rank / count);
        }
        (rank, lower) = (rank - count, upper);
    }
    None
}

fn totals(demands: impl Iterator<Item = (KeyBuf, Demand)>) -> Vec<(KeyBuf, Demand)> {
    let mut totals = HashMap::<_, Demand>::new();
    demands.for_each(|(key, demand)| *totals.entry(key).or_default() += demand);
    Vec::from_iter(totals)
}

fn rank(keys: &mut [(KeyBuf, Demand)], measure: Measure) {
    keys.sort_by_cached_key(|(key, demand)| (Reverse(measure(demand)), key.clone()));
}

/// Those with most requests, and of the rest those with most bytes.
fn kept(mut keys: Vec<(KeyBuf, Demand)>) -> Vec<(KeyBuf, Demand)> {
    rank(&mut keys, BY_REQUESTS);
    rank(keys.get_mut(KEYS_KEPT..).unwrap_or_default(), BY_BYTES);
    keys.truncate(2 * KEYS_KEPT);
    keys.shrink_to_fit();
    keys
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Key;
    use crate::telemetry::Counter;

    #[test]
    fn a_burst_counts_until_it_has_left_the_window() {
        let (start, key) = (Instant::now(), KeyBuf::from(Key::new(b"hot").unwrap()));
        let burst = Tally { requests: 320, hits: 30, misses: 10, errors: 5, ..Tally::default() };
        let demand = Demand { samples: 10, requests: 320, ..Demand::default() };
        let reading = |second, tally, keys| Reading {
            time: start + STEP * second,
            pool: tally,
            servers: [(7, tally)].into(),
            absorbed: [0; 2],
            keys,
        };
        let mut window = Window::new(reading(0, Tally::default(), vec![]));
        assert_eq!((window.pool().requests_per_second, window.pool().hit_rate), (0.0, None));
        window.push(reading(1, burst, vec![(key.clone(), demand)]));
        assert_eq!(window.pool().requests_per_second, 320.0);
        (2..=10).for_each(|second| window.push(reading(second, burst, vec![])));
        let Traffic { requests_per_second, errors_per_second, hit_rate, .. } = window.server(7);
        assert_eq!((requests_per_second, errors_per_second, hit_rate), (32.0, 0.5, Some(0.75)));
        assert_eq!(window.hot_keys(BY_REQUESTS), [(key, demand)]);
        window.push(reading(11, burst, vec![]));
        assert_eq!(
            (window.server(7).requests_per_second, window.hot_keys(BY_REQUESTS).len()),
            (0.0, 0)
        );
    }

    #[test]
    fn p99_lies_in_the_bucket_of_the_slowest_hundredth() {
        let p99_of = |durations: &[(u64, usize)]| {
            let histogram = Histogram::default();
            for &(micros, times) in durations {
                (0..times).for_each(|_| histogram.record(micros));
            }
            p99(&histogram.buckets.each_ref().map(Counter::get))
        };
        assert_eq!(p99_of(&[]), None);
        assert!((64e-6..128e-6).contains(&p99_of(&[(100, 995), (5000, 5)]).unwrap()));
        assert!((4096e-6..8192e-6).contains(&p99_of(&[(100, 985), (5000, 15)]).unwrap()));
        assert_eq!(p99_of(&[(u64::MAX, 1)]), Histogram::bound(Histogram::BUCKETS - 2));
    }
}
