//! `/clients.json`: the hosts that load each listener most.

use serde::{Deserialize, Serialize};

use super::process_state::State;
use crate::{
    pool::Pool,
    telemetry::{ClientAddress, Host, Load},
};

/// By each of requests, bytes, new connections, open connections and memory.
const SHOWN: usize = 10;

#[derive(Serialize, Deserialize)]
pub struct Clients {
    pub pools: Vec<Listener>,
}

#[derive(Serialize, Deserialize)]
pub struct Listener {
    pub name: String,
    /// Of all its clients, whether or not they are listed.
    pub connections: u64,
    /// Most requests first.
    pub clients: Vec<Client>,
}

/// All the connections from one address. Rates are of the last few seconds.
#[derive(Serialize, Deserialize)]
pub struct Client {
    /// An IP address, or on a Unix socket a process or a user.
    pub address: String,
    pub connections: u64,
    pub new_connections_per_second: f64,
    pub requests_per_second: f64,
    pub received_bytes_per_second: f64,
    pub sent_bytes_per_second: f64,
    pub buffer_bytes: u64,
    /// The address and port of the connection that has made most requests in one second.
    pub busiest_connection: Option<String>,
}

pub(super) fn report(state: &State) -> Clients {
    Clients { pools: state.frontends.iter().map(|frontend| listener(&frontend.pool)).collect() }
}

fn listener(pool: &Pool) -> Listener {
    let (hosts, time) = pool.diagnostics.clients.read(SHOWN);
    let rate = |count: u64| count as f64 / time.as_secs_f64();
    let client = |(host, load): (Host, Load)| Client {
        address: host.to_string(),
        connections: load.connections,
        new_connections_per_second: rate(load.opened),
        requests_per_second: rate(load.requests),
        received_bytes_per_second: rate(load.received),
        sent_bytes_per_second: rate(load.sent),
        buffer_bytes: load.held,
        busiest_connection: match load.busiest {
            (1.., port @ 1..) => Some(ClientAddress { host, port }.to_string()),
            _ => None,
        },
    };
    let clients = hosts.into_iter().map(client).collect();
    Listener { name: pool.name(), connections: pool.stats.clients(), clients }
}
