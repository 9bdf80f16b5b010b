//! The top level of the file, and the checks that span pools.

use std::{
    collections::HashMap, net::SocketAddr, num::NonZero, ops::RangeInclusive, path::Path, thread,
    time::Duration,
};

use super::{
    Address, AdminConfig, Config, ConfigError, PoolConfig,
    address::ADMIN_PORT,
    document::{Document, Result, Value},
    pasted, pool,
    value::MAX_SIZE,
};
use crate::placement::MAX_POINTS;

pub(crate) const THREADS: RangeInclusive<usize> = 1..=256;
const MAX_POOLS: usize = 256;
const MAX_TOTAL_POINTS: u64 = 2 * MAX_POINTS;
/// The budget must hold a few of the largest values, or one request could exhaust it.
const VALUES_IN_BUDGET: usize = 4;

pub(super) const KEYS: &[&str] = &[
    "threads",
    "buffer_budget",
    "max_clients",
    "shutdown_grace",
    "reuse_port",
    "dns",
    "admin",
    "pools",
];

impl Config {
    /// The default settings around `pools`.
    pub(super) fn new(mut pools: Vec<PoolConfig>) -> Self {
        mark_shared_servers(&mut pools);
        Self {
            threads: thread::available_parallelism().map_or(1, NonZero::get).min(4),
            buffer_budget: least_budget(&pools).max(96 << 20),
            max_clients: 20_000,
            shutdown_grace: Duration::ZERO,
            reuse_port: false,
            name_servers: Vec::new(),
            admin: None,
            pools,
        }
    }

    /// The smallest `buffer_budget` that its pools can work with.
    pub(crate) fn least_budget(&self) -> usize {
        least_budget(&self.pools)
    }

    /// Refuses listeners that collide, and pools whose requests would come back to them.
    pub(crate) fn check_listeners(&self) -> Result<()> {
        let pools = self.pools.iter().map(|pool| (&pool.listen, &pool.listen_at));
        let listeners: Vec<_> =
            pools.chain(self.admin.iter().map(|admin| (&admin.listen, &admin.listen_at))).collect();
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
        (0..self.pools.len()).try_for_each(|start| self.check_no_loop(start))
    }

    /// One pool may feed another, but no chain of them may return to `start`.
    fn check_no_loop(&self, start: usize) -> Result<()> {
        let origin = &self.pools[start];
        let mut reached = vec![start];
        let mut next = 0;
        while let Some(pool) = reached.get(next).map(|&index| &self.pools[index]) {
            next += 1;
            for server in pool.servers.iter().filter(|server| {
                origin.listen.accepts(&server.address) || server.address.is_local()
            }) {
                if origin.listen.accepts(&server.address) {
                    let message = format!(
                        "listen: pool {:?} points at its own listener through server {:?} of pool {:?}, so requests \
                         would loop; listen on another port, or correct that server's address",
                        origin.name, server.label, pool.name
                    );
                    return Err(ConfigError::new(&origin.listen_at, message));
                }
                let fed = self.pools.iter().position(|other| other.listen.accepts(&server.address));
                reached.extend(fed.filter(|fed| !reached.contains(fed)));
            }
        }
        Ok(())
    }
}

pub(super) fn parse(text: &str, origin: &Path) -> Result<Config> {
    let document = Document::parse(text, origin)?;
    let table = document.root().table(KEYS)?;
    let pools = table.optional("pools", Value::entries)?.unwrap_or_default();
    if pools.is_empty() {
        let message = "there are no pools, so the file may be empty or half written; add [pools.main] with listen and servers";
        return Err(ConfigError::new(origin.display(), message));
    }
    if let Some(extra) = pools.get(MAX_POOLS) {
        return Err(extra
            .error(format_args!("more than the limit of {MAX_POOLS} pools; run several proxies")));
    }

    let mut points = 0;
    let parse_pool = |value: Value<'_>| {
        let pool = pool::parse(value)?;
        points += pool.scheme.ring_points(&pool.members());
        if points > MAX_TOTAL_POINTS {
            return Err(value.error(format_args!(
                "the pools have more than {MAX_TOTAL_POINTS} points together; use smaller weights or lower points_per_weight"
            )));
        }
        Ok(pool)
    };
    let mut config = Config::new(pools.into_iter().map(parse_pool).collect::<Result<_>>()?);
    table.set("threads", &mut config.threads, |value| value.whole(THREADS))?;
    table.set("buffer_budget", &mut config.buffer_budget, |value| {
        buffer_budget(value, &config.pools)
    })?;
    table.set("max_clients", &mut config.max_clients, |value| value.whole(1..=1_000_000))?;
    table.set("shutdown_grace", &mut config.shutdown_grace, |value| {
        value.duration(Duration::ZERO)
    })?;
    table.set("reuse_port", &mut config.reuse_port, Value::boolean)?;
    table.set("dns", &mut config.name_servers, name_servers)?;
    config.admin = table.optional("admin", admin)?;
    config.check_listeners()?;
    Ok(config)
}

/// Advice for a key that is real but in the wrong table, which in TOML is often only the wrong line.
pub(super) fn misplaced(key: &str) -> Option<String> {
    let home = match key {
        "password" => {
            return Some(
                "keep passwords out of this file: use password_file or password_env".into(),
            );
        }
        "weight" | "name" => {
            "in a server's entry, as in { address = \"cache.example\", weight = 2, name = \"big\" }"
        }
        _ if KEYS.contains(&key) => "at the top of the file, above every [table]",
        _ if pool::KEYS.contains(&key) => "directly under [pools.NAME]",
        "grace" => "under [pools.NAME.discovery]",
        _ if pool::HEALTH_KEYS.contains(&key) => "under [pools.NAME.health]",
        _ if pool::JOURNAL_KEYS.contains(&key) => "under [pools.NAME.journal]",
        _ => return None,
    };
    Some(format!("it belongs {home}"))
}

fn least_budget(pools: &[PoolConfig]) -> usize {
    pools.iter().map(|pool| pool.max_value_size.saturating_mul(VALUES_IN_BUDGET)).max().unwrap_or(0)
}

fn buffer_budget(value: Value<'_>, pools: &[PoolConfig]) -> Result<usize> {
    let (budget, least) = (value.size(4 << 10..=MAX_SIZE)?, least_budget(pools));
    if budget < least {
        return Err(value.error(format_args!(
            "it must be at least {VALUES_IN_BUDGET} times the largest max_value_size; raise it to {least} bytes or more"
        )));
    }
    Ok(budget)
}

/// The admin port of a file whose other settings need not be valid, nor its passwords readable.
pub(crate) fn admin_address(path: &Path) -> Result<Option<Address>> {
    let text = super::text::decode(&super::read(path)?, path)?;
    pasted::read(&text, path, |text| {
        let document = Document::parse(text, path)?;
        let table = document.root().entries()?.into_iter().find(|entry| entry.key == "admin");
        table.map(|table| Ok(admin(table)?.listen)).transpose()
    })
}

fn admin(value: Value<'_>) -> Result<AdminConfig> {
    let table = value.table(&["listen", "hot_keys"])?;
    let listen = table.require("listen", "\"127.0.0.1:9211\"")?;
    Ok(AdminConfig {
        listen: listen.address(ADMIN_PORT)?,
        listen_at: listen.place(),
        hot_keys: table.optional("hot_keys", Value::boolean)?.unwrap_or(false),
    })
}

fn name_servers(dns: Value<'_>) -> Result<Vec<SocketAddr>> {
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

/// A pool that swept or flushed a server named by another pool would destroy that pool's items.
fn mark_shared_servers(pools: &mut [PoolConfig]) {
    let sources = |pool: &PoolConfig| -> Vec<String> {
        let servers = pool.servers.iter().map(|server| server.address.canonical().to_string());
        servers
            .chain(
                pool.discovery.iter().map(|discovery| discovery.to_string().to_ascii_lowercase()),
            )
            .collect()
    };
    let mut users = HashMap::<String, usize>::new();
    for source in pools.iter().flat_map(sources) {
        *users.entry(source).or_default() += 1;
    }
    for pool in pools {
        pool.shared_servers |= sources(pool).iter().any(|source| users[source] > 1);
    }
}
