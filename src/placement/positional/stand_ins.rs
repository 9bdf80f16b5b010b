//! The failover order of a scheme that goes by position, as docs/placement.md specifies it.
//!
//! After the owner, it is weighted rendezvous hashing over the positions. So an ejected server's keys are spread
//! over the others by their weights, and an edit to one position leaves the order of the rest as it was.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// The order of one key.
pub(in crate::placement) struct StandIns<'a> {
    owner: usize,
    hash: u64,
    weights: &'a [f64],
}

impl<'a> StandIns<'a> {
    pub(super) fn new(owner: usize, hashed_part: &[u8], weights: &'a [f64]) -> Self {
        Self { owner, hash: xxh3_64(hashed_part), weights }
    }

    /// The owner if it is eligible, or else the eligible server with the lowest score.
    pub fn best(&self, eligible: impl Fn(usize) -> bool) -> Option<usize> {
        if eligible(self.owner) {
            return Some(self.owner);
        }
        let (mut best, mut lowest) = (None, f64::INFINITY);
        for (server, &weight) in self.weights.iter().enumerate() {
            if weight == 0.0 || !eligible(server) {
                continue;
            }
            let draw = self.draw(server);
            // No weight is above 1, so no score is below 1 - draw. That spares nearly every logarithm.
            if 1.0 - draw > lowest {
                continue;
            }
            let score = -draw.ln() / weight;
            if score < lowest || best.is_none() {
                (best, lowest) = (Some(server), score);
            }
        }
        best
    }

    /// A number above 0 and up to 1.
    fn draw(&self, server: usize) -> f64 {
        let bits = xxh3_64_with_seed(&(server as u64).to_le_bytes(), self.hash) >> 11;
        (bits + 1) as f64 / (1_u64 << 53) as f64
    }
}
