//! What one run of a load saw.

use std::time::Duration;

#[derive(Default)]
pub struct Tally {
    pub requests: u64,
    pub hits: u64,
    pub misses: u64,
    pub errors: u64,
    pub elapsed: Duration,
    /// For each batch, from its first byte out to its last byte in.
    latencies: Vec<Duration>,
}

impl Tally {
    pub fn record(&mut self, latency: Duration) {
        self.latencies.push(latency);
    }

    /// Requests a second.
    pub fn rate(&self) -> f64 {
        self.requests as f64 / self.elapsed.as_secs_f64()
    }

    pub fn hit_percent(&self) -> f64 {
        100.0 * self.hits as f64 / (self.hits + self.misses) as f64
    }

    /// In microseconds; not a number if nothing was answered.
    pub fn percentile(&mut self, percent: usize) -> f64 {
        let Some(rank) = (self.latencies.len() * percent).div_ceil(100).checked_sub(1) else {
            return f64::NAN;
        };
        self.latencies.select_nth_unstable(rank).1.as_secs_f64() * 1e6
    }
}
