//! Checks that no two listeners collide, and that no request can come back to the listener that it came in by.

use crate::config::{AdminConfig, ConfigError, PoolConfig, error::Result};

/// Refuses listeners that collide, and pools whose requests would come back to them.
pub(crate) fn check_listeners(pools: &[PoolConfig], admin: Option<&AdminConfig>) -> Result<()> {
    let of_pools = pools.iter().filter_map(|pool| Some((pool.listen.as_ref()?, &pool.listen_at)));
    let listeners: Vec<_> =
        of_pools.chain(admin.map(|admin| (&admin.listen, &admin.listen_at))).collect();
    for (index, (address, location)) in listeners.iter().enumerate() {
        if let Some((_, first)) = listeners[..index]
            .iter()
            .find(|(other, _)| other.accepts(address) || address.accepts(other))
        {
            let message = format!(
                "listen: duplicate listener: {address} is taken by {first}; use another port"
            );
            return Err(ConfigError::new(location, message));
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
