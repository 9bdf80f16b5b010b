//! twemproxy's `modula`: the key's hash, modulo the total weight, picks a slot.
//!
//! twemproxy renumbers the slots when it ejects a server, which moves nearly every key. Here the slots stay,
//! and an ejected server's keys are scattered evenly over the others.

use xxhash_rust::xxh3::xxh3_64;

use super::KeyHash;

#[derive(Clone, Debug)]
pub(super) struct Modula {
    pub key_hash: KeyHash,
    runs: Vec<Run>,
    slots: u64,
}

/// One server's consecutive slots.
#[derive(Clone, Debug)]
struct Run {
    server: usize,
    start: u64,
    end: u64,
    /// Ranks the server as a stand-in, whatever the order of the file.
    salt: u64,
}

impl Modula {
    pub fn new(
        identities: &[String],
        weights: &[f64],
        precedence: &[usize],
        key_hash: KeyHash,
    ) -> Self {
        let mut slots = 0;
        let run = |&server: &usize| {
            let start = slots;
            slots += weights[server] as u64;
            Run { server, start, end: slots, salt: xxh3_64(identities[server].as_bytes()) }
        };
        let runs = precedence.iter().map(run).collect();
        Self { key_hash, runs, slots }
    }

    pub fn hash(&self, key: &[u8]) -> u32 {
        self.key_hash.of(key)
    }

    pub fn owner(&self, hash: u32) -> usize {
        let slot = u64::from(hash).checked_rem(self.slots).unwrap_or(0);
        self.runs.get(self.runs.partition_point(|run| run.end <= slot)).map_or(0, |run| run.server)
    }

    /// The owner if it is eligible, or else the first eligible stand-in.
    pub fn best(&self, hash: u32, eligible: impl Fn(usize) -> bool) -> Option<usize> {
        Some(self.owner(hash)).filter(|&owner| eligible(owner)).or_else(|| {
            let score = |run: &&Run| xxh3_64(&(run.salt ^ u64::from(hash)).to_le_bytes());
            self.runs
                .iter()
                .filter(|run| eligible(run.server))
                .max_by_key(score)
                .map(|run| run.server)
        })
    }

    pub fn shares(&self) -> impl Iterator<Item = (usize, f64)> {
        self.runs.iter().map(|run| (run.server, (run.end - run.start) as f64 / self.slots as f64))
    }
}
