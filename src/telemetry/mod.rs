//! Figures about the running proxy.
//!
//! Each thread writes only its own shard of a figure, so counting needs no locked instruction and
//! shares no cache line. Readers add the shards up.

mod counter;
mod history;
mod hot_keys;
mod throttle;

pub use counter::{Counter, Histogram, Shards};
pub use history::History;
pub use hot_keys::HotKeys;
pub use throttle::Throttle;

use crate::protocol::{Answered, Failure, Kind, Op, Outcome};

/// What the clients of a pool asked and were told.
#[derive(Default)]
pub struct PoolStats {
    /// In the order of [`Op::NAMES`]. A multiget counts once for each key.
    pub commands: [Counter; Op::NAMES.len()],
    pub flushes: Counter,
    pub lookups: Lookups,
    /// In the order of [`Failure::NAMES`], whether or not they were reported as misses.
    pub failures: [Counter; Failure::NAMES.len()],
    pub bytes_read: Counter,
    pub bytes_written: Counter,
    pub clients_opened: Counter,
    pub clients_closed: Counter,
    /// Turned away at the limit on clients.
    pub clients_refused: Counter,
    /// Disconnected to keep to the buffer budget.
    pub clients_shed: Counter,
    /// Failed a TLS handshake or a login.
    pub clients_rejected: Counter,
}

impl Shards<PoolStats> {
    /// Those that are connected now.
    pub fn clients(&self) -> u64 {
        let closed = self.sum(|stats| &stats.clients_closed);
        self.sum(|stats| &stats.clients_opened).saturating_sub(closed)
    }
}

/// What one server was asked and how it did.
#[derive(Default)]
pub struct ServerStats {
    pub lookups: Lookups,
    pub failures: Counter,
    /// Of the requests that were answered.
    pub latency: Histogram,
    pub ejections: Counter,
}

impl ServerStats {
    #[inline]
    pub fn record<T>(&self, answered: &Answered<'_, T>) {
        if let Outcome::Failed(_) = answered.outcome {
            return self.failures.add(1);
        }
        self.latency.record(answered.micros);
        if answered.retrieves {
            self.lookups.record(answered.outcome);
        }
    }
}

#[derive(Default)]
pub struct Lookups {
    pub hits: Counter,
    pub misses: Counter,
}

impl Lookups {
    #[inline]
    pub fn record(&self, outcome: Outcome<'_>) {
        match outcome {
            Outcome::Reply(reply)
                if matches!(reply.kind, Kind::Value | Kind::MetaValue | Kind::Done) =>
            {
                self.hits.add(1);
            }
            Outcome::Reply(_) | Outcome::Miss => self.misses.add(1),
            Outcome::Failed(_) => {}
        }
    }
}
