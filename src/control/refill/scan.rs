//! Goes through the keys on one server, a batch at a time.
//!
//! A listing cannot be resumed, and a refill leaves the keys where they are. So a server with more than one batch
//! is listed again for each range of the keys' hashes.

use xxhash_rust::xxh3::xxh3_64;

use crate::{
    control::{
        context::JobContext,
        listing::{self, Obstacle},
        member::Member,
    },
    protocol::KeyBuf,
};

/// The number of hashes.
const ALL: u64 = 1 << 32;

#[derive(Clone, Copy)]
pub struct Scan {
    /// The hashes below this are done.
    next: u64,
    /// How many hashes fit in one batch, as far as is known.
    width: u64,
}

impl Scan {
    pub fn new() -> Self {
        Self { next: 0, width: ALL }
    }

    pub fn is_done(&self) -> bool {
        self.next >= ALL
    }

    /// The share of the server's keys that have been listed.
    pub fn share(&self) -> f64 {
        self.next.min(ALL) as f64 / ALL as f64
    }

    /// The next batch of those keys that are `wanted`.
    pub async fn next_batch(
        &mut self,
        context: &JobContext,
        source: &Member,
        wanted: impl Fn(&KeyBuf) -> bool,
    ) -> Result<Vec<KeyBuf>, Obstacle> {
        loop {
            let range = self.next..self.next + self.width;
            let is_due = |key: &KeyBuf| {
                range.contains(&(xxh3_64(key.as_key().bytes()) % ALL)) && wanted(key)
            };
            let mut batch = listing::list(context, source, is_due).await?;
            if !batch.whole && self.width > 1 {
                self.width /= 2;
                continue;
            }
            if batch.may_skip {
                batch.keys.extend(listing::list(context, source, is_due).await?.keys);
                batch.keys.sort_unstable();
                batch.keys.dedup();
            }
            self.next = range.end;
            if batch.keys.is_empty() {
                self.width = ALL.min(2 * self.width);
            }
            return Ok(batch.keys);
        }
    }
}
