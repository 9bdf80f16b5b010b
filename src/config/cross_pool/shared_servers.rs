//! Finds the pools that have a server, or a source of servers, in common.

use std::collections::HashMap;

use crate::config::{Discovery, PoolConfig};

/// A pool that swept or flushed a server named by another pool would destroy that pool's items.
pub(crate) fn mark_shared_servers(pools: &mut [PoolConfig]) {
    let sources = |pool: &PoolConfig| -> Vec<String> {
        let servers = pool.servers.iter().map(|server| server.address.canonical().to_string());
        let queries = pool.discovery.iter().flat_map(Discovery::queries);
        servers.chain(queries.map(|query| query.to_string().to_ascii_lowercase())).collect()
    };
    let mut users = HashMap::<String, usize>::new();
    for source in pools.iter().flat_map(sources) {
        *users.entry(source).or_default() += 1;
    }
    for pool in pools {
        pool.shared_servers |= sources(pool).iter().any(|source| users[source] > 1);
    }
}
