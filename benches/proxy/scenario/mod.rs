//! What can be measured. Each scenario starts its own processes and returns one table.

mod abuse;
mod bulk;
mod disagree;
mod fleet;
mod fleet_overhead;
mod hot_keys;
mod latency;
mod outage;
mod race;
mod replicas;
mod resize;
mod rounds;
mod routes;
mod scale;

use clap::ValueEnum;

use crate::{error::Result, options::name, report::Table, rig::Rig};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Scenario {
    /// Every entrant on every workload
    Race,
    /// The race while a busy thread wants the proxy's core
    Neighbour,
    /// Throughput with `busy_poll`, against twemproxy; meant for the split layout
    BusyPoll,
    /// Throughput and the busiest server's load with `hot_key_ttl`, against without
    HotKeys,
    /// Cost per request with 100 servers, against 4
    Backends,
    /// Cost per request with 10,000 clients, against 100
    Clients,
    /// Memory for each of 10,000 idle clients
    Idle,
    /// Latency of 8 unhurried clients whose server is 10 ms away, against a direct connection
    Distant,
    /// A light client's latency beside a greedy one, against alone
    Greedy,
    /// One get of 5,000 values of 8 KB from servers 2 ms away, against a direct connection
    Bulk,
    /// Memory for ten clients that each read 32 values of 1 MB at 10 MB/s
    Steady,
    /// Throughput with a server ejected and during a handover, against healthy
    Degraded,
    /// Readmission of a server with 100,000 journalled keys, against none
    Replay,
    /// Throughput with every server healthy, against `fleet = false`
    Notices,
    /// The rate of writes with a server ejected, against `fleet = false`
    Hints,
    /// Each server's load from 1 to 100 proxies, when quiet and through an outage and an edit
    Fleet,
    /// How long after a write another proxy can read the old value
    Disagree,
    /// Going from three servers to four with a million keys, against doing so with no handover
    Resize,
    /// Throughput with two copies, against one and against memcached's own proxy
    Replicas,
    /// The refill of a restarted server, with a million keys under load
    Refill,
    /// Throughput with 100 prefixes, with a spare and with a mirror, against a pool with none
    Routes,
    /// Memory under clients that never read, and under sets at a hung server
    Abuse,
}

impl Scenario {
    pub fn is_race(self) -> bool {
        self == Self::Race
    }

    pub fn run(self, rig: &Rig) -> Result<Table> {
        let measured = match self {
            Self::Race => race::race(rig),
            Self::Neighbour => race::neighbour(rig),
            Self::BusyPoll => race::busy_poll(rig),
            Self::HotKeys => hot_keys::gain(rig),
            Self::Backends => scale::backends(rig),
            Self::Clients => scale::clients(rig),
            Self::Idle => scale::idle(rig),
            Self::Distant => latency::distant(rig),
            Self::Greedy => latency::greedy(rig),
            Self::Bulk => bulk::distant(rig),
            Self::Steady => bulk::steady(rig),
            Self::Degraded => race::degraded(rig),
            Self::Replay => outage::replay(rig),
            Self::Notices => fleet_overhead::notices(rig),
            Self::Hints => fleet_overhead::hints(rig),
            Self::Fleet => fleet::fleet(rig),
            Self::Disagree => disagree::disagree(rig),
            Self::Resize => resize::resize(rig),
            Self::Replicas => replicas::cost(rig),
            Self::Refill => replicas::refill(rig),
            Self::Routes => routes::cost(rig),
            Self::Abuse => abuse::abuse(rig),
        };
        let mut table = measured.map_err(|error| format!("{}: {error}", name(&self)))?;
        (table.scenario, table.layout) = (name(&self), name(&rig.layout));
        Ok(table)
    }
}
