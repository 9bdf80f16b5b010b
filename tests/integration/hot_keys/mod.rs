//! `hot_key_ttl`. Unless a test is about that time, it is an hour, so that nothing is right merely by expiring.

mod absorbing;
mod memory;
mod old_values;

use crate::harness::{Client, Cluster, Memcached, Pool, Signal, eventually};

/// Reads in a burst. It is many times what makes a key hot.
const BURST: usize = 200;

fn caching(pool: Pool) -> Pool {
    pool.set("hot_key_ttl", "1h")
}

/// With no fleet, whose own reads would count.
fn alone(pool: Pool) -> Pool {
    caching(pool).set("fleet", false)
}

/// Has the proxy find all that `send` sends at one moment.
fn in_one_turn(cluster: &Cluster, send: impl FnOnce()) {
    cluster.proxy.process.freeze();
    send();
    cluster.proxy.process.signal(Signal::CONT);
}

/// One server, whose counts are then those of the whole pool.
fn one_server() -> Cluster {
    Cluster::of(Memcached::several(1), alone)
}

/// The reads that these servers get while `action` runs.
fn reads_on(servers: &[&Memcached], action: impl FnOnce()) -> usize {
    let reads = || servers.iter().map(|server| server.client().stat("cmd_get")).sum::<u64>();
    let before = reads();
    action();
    (reads() - before) as usize
}

/// Reads `key` until the worker of `client` answers that from memory.
#[track_caller]
fn heat(client: &mut Client, key: &str, servers: &[&Memcached]) {
    let burst = format!("get {key}\r\n").repeat(BURST);
    eventually("the key is answered from memory", || {
        reads_on(servers, || drop(client.exchange(&burst))) == 0
    });
}
