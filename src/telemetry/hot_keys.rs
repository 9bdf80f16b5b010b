//! Finds the keys that take most of a pool's requests, and those that take most of its bytes, in fixed memory.
//!
//! Each worker samples its requests into two Misra-Gries summaries of its own, one for each measure. A figure is never
//! too high, and is too low by less than one in [`SLOTS`] of the whole, however many other keys there are.

use std::{
    collections::HashMap,
    mem,
    ops::AddAssign,
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
};

use super::Shards;
use crate::protocol::{Key, KeyBuf};

const SLOTS: usize = 256;
/// The requests that one sample stands for.
const ONE_IN: u32 = 32;
/// A request of this many bytes is always sampled, since a few of them may outweigh all the rest.
const HEAVY: usize = 16 * 1024;

pub struct HotKeys(Shards<Sampler>);

/// What has been asked of one key, as far as its samples tell.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Demand {
    pub samples: u64,
    pub requests: u64,
    /// Of the values that were stored, and of the replies.
    pub bytes: u64,
    /// The requests that its server was spared.
    pub absorbed: u64,
}

#[derive(Default)]
struct Sampler {
    /// The requests to pass over before the next sample.
    skip: AtomicU32,
    sketches: Mutex<Sketches>,
}

#[derive(Default)]
struct Sketches {
    by_requests: Sketch,
    by_bytes: Sketch,
}

/// Each key has what is left of its weight, and its demand since it came in.
#[derive(Default)]
struct Sketch(HashMap<KeyBuf, (u64, Demand)>);

impl HotKeys {
    pub fn new(workers: usize) -> Self {
        Self(Shards::new(workers))
    }

    /// For a request that has ended.
    pub fn note(&self, worker: usize, key: Key<'_>, bytes: usize, is_absorbed: bool) {
        let Sampler { skip, sketches } = self.0.worker(worker);
        let mut requests = 1;
        if bytes < HEAVY {
            if let Some(fewer) = skip.load(Relaxed).checked_sub(1) {
                return skip.store(fewer, Relaxed);
            }
            // A fixed gap would fall into step with a client that repeats itself.
            skip.store(fastrand::u32(..2 * ONE_IN - 1), Relaxed);
            requests = ONE_IN.into();
        }
        let (bytes, absorbed) = (bytes as u64 * requests, u64::from(is_absorbed) * requests);
        let sample = Demand { samples: 1, requests, bytes, absorbed };
        // A worker loses a sample sooner than wait for a reader.
        if let Ok(mut sketches) = sketches.try_lock() {
            sketches.by_requests.add(key, requests, sample);
            sketches.by_bytes.add(key, bytes, sample);
        }
    }

    /// The demand for each key since the last call. A key comes once for each worker that saw it.
    pub fn take(&self) -> impl Iterator<Item = (KeyBuf, Demand)> {
        self.0.iter().flat_map(|sampler| {
            let Sketches { by_requests: Sketch(mut all), by_bytes } =
                mem::take(&mut *sampler.sketches.lock().unwrap_or_else(PoisonError::into_inner));
            for (key, counted) in by_bytes.0 {
                // The sketch that has had the key for longer knows more of it.
                if all.get(&key).is_none_or(|(_, other)| other.samples < counted.1.samples) {
                    all.insert(key, counted);
                }
            }
            all.into_iter().map(|(key, (_, demand))| (key, demand))
        })
    }
}

impl AddAssign for Demand {
    fn add_assign(&mut self, more: Self) {
        self.samples += more.samples;
        self.requests += more.requests;
        self.bytes += more.bytes;
        self.absorbed += more.absorbed;
    }
}

impl Sketch {
    fn add(&mut self, key: Key<'_>, mut weight: u64, sample: Demand) {
        if let Some((own, demand)) = self.0.get_mut(key.bytes()) {
            *own += weight;
            return *demand += sample;
        }
        if self.0.len() == SLOTS {
            let least = self.0.values().map(|&(other, _)| other).fold(weight, u64::min);
            self.0.retain(|_, (other, _)| {
                *other -= least;
                *other > 0
            });
            weight -= least;
        }
        if weight > 0 {
            self.0.insert(key.into(), (weight, sample));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(text: &str) -> Key<'_> {
        Key::new(text.as_bytes()).unwrap()
    }

    #[test]
    fn a_hot_key_outlasts_any_number_of_cold_ones_in_fixed_room() {
        let (mut sketch, sample) = (Sketch::default(), Demand { samples: 1, ..Demand::default() });
        for n in 0..100_000 {
            sketch.add(key(&if n % 50 == 49 { "hot".into() } else { n.to_string() }), 1, sample);
            assert!(sketch.0.len() <= SLOTS);
        }
        let count = sketch.0[&b"hot"[..]].1.samples;
        assert!((2000 - 100_000 / SLOTS as u64..=2000).contains(&count), "{count}");
    }

    #[test]
    fn keys_asked_for_in_a_cycle_are_sampled_evenly_and_taken_once() {
        fastrand::seed(1);
        let hot_keys = HotKeys::new(1);
        for name in ["a", "b", "c", "d"].iter().cycle().take(4000 * ONE_IN as usize) {
            hot_keys.note(0, key(name), 10, false);
        }
        let counts: Vec<_> = hot_keys.take().map(|(_, demand)| demand.samples).collect();
        assert_eq!(counts.len(), 4);
        assert!(counts.iter().all(|count| (900..1100).contains(count)), "{counts:?}");
        assert_eq!(hot_keys.take().count(), 0);
    }

    #[test]
    fn rare_key_with_a_large_value_is_counted_exactly_among_many_small_ones() {
        fastrand::seed(1);
        let hot_keys = HotKeys::new(1);
        for n in 0..100_000 {
            match n % 20_000 {
                0 => hot_keys.note(0, key("large"), 500_000, true),
                _ => hot_keys.note(0, key(&n.to_string()), 100, false),
            }
        }
        let (heaviest, demand) = hot_keys.take().max_by_key(|(_, demand)| demand.bytes).unwrap();
        assert_eq!(heaviest.as_key(), key("large"));
        assert_eq!(demand, Demand { samples: 5, requests: 5, bytes: 2_500_000, absorbed: 5 });
    }
}
