//! Figures about the running proxy.
//!
//! Each thread writes only its own shard of a figure, so counting needs no locked instruction and
//! shares no cache line. Readers add the shards up.

mod busiest_clients;
mod client_address;
mod counter;
mod diagnostics;
mod history;
mod hot_keys;
mod shards;
mod slow_log;
mod throttle;

pub use busiest_clients::{BusiestClients, ClientCount, Load};
pub use client_address::{ClientAddress, Host};
pub use counter::{Counter, Histogram};
pub use diagnostics::Diagnostics;
pub use history::History;
pub use hot_keys::{Demand, HotKeys};
pub use shards::Shards;
pub use slow_log::{Cause, Request, SlowLog, SlowRequest};
pub use throttle::Throttle;

use crate::protocol::{Answered, Failure, Op, Outcome, Refusal, Status, Tally};

/// What the clients of a pool asked and were told.
#[derive(Default)]
pub struct PoolStats {
    /// In the order of [`Op::NAMES`]. A multiget counts once for each key.
    pub commands: [Counter; Op::NAMES.len()],
    pub flushes: Counter,
    pub lookups: Lookups,
    /// In the order of [`Failure::NAMES`], whether or not they were reported as misses.
    pub failures: [Counter; Failure::NAMES.len()],
    /// In the order of [`Refusal::NAMES`], whether by a server or by the proxy.
    pub refusals: [Counter; Refusal::NAMES.len()],
    /// In the order of [`Tally::NAMES`].
    pub tallies: [Lookups; Tally::NAMES.len()],
    /// Compare-and-swaps that found another CAS number.
    pub cas_conflicts: Counter,
    pub copies: Copies,
    pub absorbed: Absorbed,
    pub bytes_read: Counter,
    pub bytes_written: Counter,
    /// To and from servers in another zone than this process's, whether for a client or in the background.
    pub cross_zone_sent: Counter,
    pub cross_zone_received: Counter,
    pub clients_opened: Counter,
    pub clients_closed: Counter,
    /// Turned away at the limit on clients.
    pub clients_refused: Counter,
    /// Disconnected to keep to the buffer budget.
    pub clients_shed: Counter,
    /// Failed a TLS handshake or a login.
    pub clients_rejected: Counter,
}

impl PoolStats {
    /// Counts how a request ended.
    #[inline]
    pub fn record(&self, outcome: Outcome<'_>, retrieves: bool, tally: Option<Tally>) {
        if retrieves {
            self.lookups.record(outcome);
        }
        match (outcome, tally) {
            (Outcome::Failed(failure), _) => self.failures[failure as usize].add(1),
            (Outcome::Refused(refusal, _), _) => self.refusals[refusal as usize].add(1),
            (_, None) => {}
            (Outcome::Reply(reply), Some(Tally::Cas)) if reply.status() == Status::Changed => {
                self.cas_conflicts.add(1);
            }
            (_, Some(tally)) => self.tallies[tally as usize].record(outcome),
        }
    }
}

/// The requests that a pool was sent as a mirror, or by a route that another pool answers.
#[derive(Default)]
pub struct Copies {
    /// In the order of [`Op::NAMES`].
    pub commands: [Counter; Op::NAMES.len()],
    pub lookups: Lookups,
}

/// What `hot_key_ttl` has spared a pool's servers, and what it holds for that now.
#[derive(Default)]
pub struct Absorbed {
    pub reads: Counter,
    pub bytes: Counter,
    pub keys_held: Counter,
    pub bytes_held: Counter,
}

/// What one server was asked and how it did.
#[derive(Default)]
pub struct ServerStats {
    pub lookups: Lookups,
    pub failures: Counter,
    pub refusals: Counter,
    /// The failures that were given up on while they waited for an answer.
    pub timeouts: Counter,
    /// Of those, and of the requests that were answered. One that fails at once would only flatter it.
    pub latency: Histogram,
    pub ejections: Counter,
}

impl ServerStats {
    #[inline]
    pub fn record<T>(&self, answered: &Answered<'_, T>) {
        match answered.outcome {
            // Probes and the like are no traffic.
            _ if answered.key.bytes().is_empty() || answered.key.is_reserved() => return,
            Outcome::Failed(Failure::Timeout | Failure::Ejected) => {
                self.failures.add(1);
                self.timeouts.add(1);
            }
            Outcome::Failed(_) => return self.failures.add(1),
            Outcome::Refused(..) => self.refusals.add(1),
            Outcome::Reply(_) | Outcome::Miss => {}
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
            Outcome::Reply(reply) if reply.status() == Status::Done => self.hits.add(1),
            Outcome::Reply(_) | Outcome::Miss => self.misses.add(1),
            Outcome::Refused(..) | Outcome::Failed(_) => {}
        }
    }
}
