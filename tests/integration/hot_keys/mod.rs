//! `hot_key_ttl`. Unless a test is about that time, it is an hour, so that nothing is right merely by expiring.

mod absorbing;
mod old_values;

use crate::harness::{Client, Cluster, Memcached, Pool, eventually};

/// Reads in a burst. It is many times what makes a key hot.
const BURST: usize = 200;

fn caching(pool: Pool) -> Pool {
    pool.set("hot_key_ttl", "1h")
}

/// One server, whose counts are then those of the whole pool.
fn one_server() -> Cluster {
    Cluster::of(Memcached::several(1), caching)
}

/// The reads that these servers get while `action` runs. The fleet's own are a few a second.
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
