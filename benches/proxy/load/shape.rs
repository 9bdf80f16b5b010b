//! What a load looks like, and the five standard ones.

use std::time::Duration;

use clap::ValueEnum;

#[derive(Clone, Copy)]
pub struct Shape {
    pub connections: usize,
    /// How many connections may have a batch out at once. The rest wait their turn.
    pub most_busy: usize,
    /// Requests in a batch.
    pub depth: usize,
    pub keys_per_get: usize,
    pub value_size: usize,
    pub set_percent: u32,
    pub keys: usize,
    /// A connection's mean rest between batches.
    pub pause: Duration,
    /// Misses and `SERVER_ERROR` are counted, where otherwise they end the run. A wrong value always does.
    pub may_fail: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Workload {
    /// One connection, one request at a time; 100-byte values, 10% sets
    Single,
    /// The same from 128 connections
    Many,
    /// The same with sets alone
    Writes,
    /// 32 connections with batches of 32 requests
    Pipeline,
    /// 32 connections that get 50 keys at a time; no sets
    Multiget,
    /// 16 connections, 100 KB values
    Large,
}

impl Workload {
    pub fn shape(self) -> Shape {
        let single = Shape {
            connections: 1,
            most_busy: usize::MAX,
            depth: 1,
            keys_per_get: 1,
            value_size: 100,
            set_percent: 10,
            keys: 20_000,
            pause: Duration::ZERO,
            may_fail: false,
        };
        match self {
            Self::Single => single,
            Self::Many => Shape { connections: 128, ..single },
            Self::Writes => Shape { connections: 128, set_percent: 100, ..single },
            Self::Pipeline => Shape { connections: 32, depth: 32, ..single },
            Self::Multiget => Shape { connections: 32, keys_per_get: 50, set_percent: 0, ..single },
            Self::Large => Shape { connections: 16, value_size: 100_000, keys: 400, ..single },
        }
    }
}

impl Shape {
    /// For going through the same items quickly, with too little in flight to set a proxy's peak memory.
    pub fn bulk(self) -> Self {
        let depth = (8_000 / self.value_size).clamp(1, 32);
        Self { connections: 4, depth, keys_per_get: 1, pause: Duration::ZERO, ..self }
    }
}
