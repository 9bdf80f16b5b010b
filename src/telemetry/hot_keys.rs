//! Finds the keys that take most of a pool's requests, in fixed memory.
//!
//! Each worker samples its requests into a Misra-Gries summary of its own. A count is never too high, and
//! is too low by less than one in [`SLOTS`] of the samples, however many other keys there are.

use std::{
    collections::HashMap,
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
};

use super::Shards;
use crate::protocol::{Key, KeyBuf};

const SLOTS: usize = 256;

pub struct HotKeys(Shards<Sampler>);

#[derive(Default)]
struct Sampler {
    /// The requests to pass over before the next sample.
    skip: AtomicU32,
    sketch: Mutex<Sketch>,
}

#[derive(Default)]
struct Sketch(HashMap<KeyBuf, u64>);

impl HotKeys {
    /// The requests that one sample stands for.
    pub const ONE_IN: u32 = 32;

    pub fn new(workers: usize) -> Self {
        Self(Shards::new(workers))
    }

    /// Out of line, so that a pool without hot keys pays for nothing but the test that skips this.
    #[cold]
    #[inline(never)]
    pub fn note(&self, worker: usize, key: Key<'_>) {
        let Sampler { skip, sketch } = self.0.worker(worker);
        if let Some(fewer) = skip.load(Relaxed).checked_sub(1) {
            return skip.store(fewer, Relaxed);
        }
        // A fixed gap would fall into step with a client that repeats itself.
        skip.store(fastrand::u32(..2 * Self::ONE_IN - 1), Relaxed);
        // A worker loses a sample sooner than wait for a reader.
        if let Ok(mut sketch) = sketch.try_lock() {
            sketch.add(key);
        }
    }

    /// The samples of each key since the last call. A key comes once for each worker that saw it.
    pub fn take(&self) -> impl Iterator<Item = (KeyBuf, u64)> {
        self.0.iter().flat_map(|sampler| {
            std::mem::take(&mut sampler.sketch.lock().unwrap_or_else(PoisonError::into_inner).0)
        })
    }
}

impl Sketch {
    fn add(&mut self, key: Key<'_>) {
        if let Some(count) = self.0.get_mut(key.bytes()) {
            *count += 1;
        } else if self.0.len() < SLOTS {
            self.0.insert(key.into(), 1);
        } else {
            self.0.retain(|_, count| {
                *count -= 1;
                *count > 0
            });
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
        let mut sketch = Sketch::default();
        for n in 0..100_000 {
            sketch.add(key(&if n % 50 == 49 { "hot".into() } else { n.to_string() }));
            assert!(sketch.0.len() <= SLOTS);
        }
        let count = sketch.0[&b"hot"[..]];
        assert!((2000 - 100_000 / SLOTS as u64..=2000).contains(&count), "{count}");
    }

    #[test]
    fn keys_asked_for_in_a_cycle_are_sampled_evenly_and_taken_once() {
        fastrand::seed(1);
        let hot_keys = HotKeys::new(1);
        for name in ["a", "b", "c", "d"].iter().cycle().take(4000 * HotKeys::ONE_IN as usize) {
            hot_keys.note(0, key(name));
        }
        let counts: Vec<_> = hot_keys.take().map(|(_, count)| count).collect();
        assert_eq!(counts.len(), 4);
        assert!(counts.iter().all(|count| (900..1100).contains(count)), "{counts:?}");
        assert_eq!(hot_keys.take().count(), 0);
    }
}
