//! Reads the values at the top level of the file, and checks the limits that apply to all its pools together.

use std::{net::SocketAddr, path::Path, time::Duration};

use super::{
    pool,
    value::{MAX_SIZE, Table, Value},
};
use crate::{
    config::{Address, ConfigError, PoolConfig, cross_pool, error::Result},
    placement::MAX_POINTS,
};

const MAX_BUSY_POLL: Duration = Duration::from_secs(1);
pub(crate) const MAX_POOLS: usize = 256;
const MAX_TOTAL_POINTS: u64 = 2 * MAX_POINTS;
/// The budget must hold a few of the largest values, or one request could exhaust it.
const VALUES_IN_BUDGET: usize = 4;

/// Every pool in the order of the file, once the links between them have been checked.
pub(crate) fn pools(table: &Table<'_>, origin: &Path) -> Result<Vec<PoolConfig>> {
    let pools = table.optional("pools", Value::entries)?.unwrap_or_default();
    if pools.is_empty() {
        let message = "there are no pools, so the file may be empty or half written; add [pools.main] with listen and servers";
        return Err(ConfigError::new(origin.display(), message));
    }
    if let Some(extra) = pools.get(MAX_POOLS) {
        return Err(extra
            .error(format_args!("more than the limit of {MAX_POOLS} pools; run several proxies")));
    }

    let (mut points, is_alone) = (0, pools.len() == 1);
    let parse_pool = |value: Value<'_>| {
        let pool = pool::parse(value, is_alone)?;
        points += pool.scheme.ring_points(&pool.members());
        if points > MAX_TOTAL_POINTS {
            return Err(value.error(format_args!(
                "the pools have more than {MAX_TOTAL_POINTS} points together; use smaller weights or lower points_per_weight"
            )));
        }
        Ok(pool)
    };
    let mut pools: Vec<_> = pools.into_iter().map(parse_pool).collect::<Result<_>>()?;
    cross_pool::check_links(&pools)?;
    cross_pool::mark_spares(&mut pools);
    Ok(pools)
}

/// The smallest `buffer_budget` that `pools` can work with.
pub(crate) fn least_budget(pools: &[PoolConfig]) -> usize {
    pools.iter().map(|pool| pool.max_value_size.saturating_mul(VALUES_IN_BUDGET)).max().unwrap_or(0)
}

pub(crate) fn busy_poll(value: Value<'_>) -> Result<Duration> {
    let time = value.duration(Duration::ZERO)?;
    if time > MAX_BUSY_POLL {
        return Err(value.error("a worker would keep its core that long after each request; use at most \"1s\", such as \"50us\""));
    }
    Ok(time)
}

pub(crate) fn buffer_budget(value: Value<'_>, pools: &[PoolConfig]) -> Result<usize> {
    let (budget, least) = (value.size(4 << 10..=MAX_SIZE)?, least_budget(pools));
    if budget < least {
        return Err(value.error(format_args!(
            "it must be at least {VALUES_IN_BUDGET} times the largest max_value_size; raise it to {least} bytes or more"
        )));
    }
    Ok(budget)
}

pub(crate) fn name_servers(dns: Value<'_>) -> Result<Vec<SocketAddr>> {
    let name_server = |value: Value<'_>| {
        let address = match value.address(53)? {
            Address::Tcp { host, port } => host.parse().ok().map(|ip| SocketAddr::new(ip, port)),
            Address::Unix(_) => None,
        };
        address
            .ok_or_else(|| value.error("a name server is an IP address, such as \"127.0.0.1:53\""))
    };
    let list = dns
        .table(&["name_servers"])?
        .optional("name_servers", |value| value.array("[\"127.0.0.1:53\"]"))?;
    list.into_iter().flatten().map(name_server).collect()
}
