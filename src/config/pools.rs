//! What the pools of one process mean for each other: shared servers, clashing listeners, and loops.

use std::collections::HashMap;

use super::{AdminConfig, ConfigError, Discovery, PoolConfig, error::Result};

/// Refuses listeners that collide, and pools whose requests would come back to them.
pub(super) fn check_listeners(pools: &[PoolConfig], admin: Option<&AdminConfig>) -> Result<()> {
    let of_pools = pools.iter().filter_map(|pool| Some((pool.listen.as_ref()?, &pool.listen_at)));
    let listeners: Vec<_> =
        of_pools.chain(admin.map(|admin| (&admin.listen, &admin.listen_at))).collect();
    for (index, (address, place)) in listeners.iter().enumerate() {
        if let Some((_, first)) = listeners[..index]
            .iter()
            .find(|(other, _)| other.accepts(address) || address.accepts(other))
        {
            let message = format!(
                "listen: duplicate listener: {address} is taken by {first}; use another port"
            );
            return Err(ConfigError::new(place, message));
        }
    }
    (0..pools.len()).try_for_each(|start| check_no_loop(pools, start))
}

/// One pool may feed another, but no chain of them may return to `start`.
fn check_no_loop(pools: &[PoolConfig], start: usize) -> Result<()> {
    let origin = &pools[start];
    let mut reached = vec![start];
    let mut next = 0;
    while let Some(pool) = reached.get(next).map(|&index| &pools[index]) {
        next += 1;
        for link in pool.links() {
            let named = pools.iter().position(|other| other.name == link.pool);
            reached.extend(named.filter(|named| !reached.contains(named)));
        }
        for server in pool
            .servers
            .iter()
            .filter(|server| origin.listens_on(&server.address) || server.address.is_local())
        {
            if origin.listens_on(&server.address) {
                let message = format!(
                    "listen: pool {:?} points at its own listener through server {:?} of pool {:?}, so requests \
                     would loop; listen on another port, or correct that server's address",
                    origin.name, server.label, pool.name
                );
                return Err(ConfigError::new(&origin.listen_at, message));
            }
            let fed = pools.iter().position(|other| other.listens_on(&server.address));
            reached.extend(fed.filter(|fed| !reached.contains(fed)));
        }
    }
    Ok(())
}

/// A pool that swept or flushed a server named by another pool would destroy that pool's items.
pub(super) fn mark_shared_servers(pools: &mut [PoolConfig]) {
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
