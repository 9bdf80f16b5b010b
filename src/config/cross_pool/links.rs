//! Checks that the pools which routes, spares and mirrors name exist, and can do what they are named for.

use std::{collections::HashSet, time::Duration};

use crate::config::{
    ConfigError, FleetConfig, OnEject, PoolConfig,
    error::{Result, clip, suggest},
    routes::RouteResolver,
    settings::Link,
};

pub(crate) fn check_links(pools: &[PoolConfig]) -> Result<()> {
    let mut done = HashSet::new();
    for pool in pools {
        check_no_circle(pools, pool, &mut Vec::new(), &mut done)?;
    }
    let mut resolver = RouteResolver::new(pools);
    for pool in pools {
        if pool.listen.is_none() && users(pools, pool).next().is_none() {
            let message = format!(
                "{}: listen is missing; add listen = \"127.0.0.1:11211\", or name this pool in a route, spare or mirror",
                clip(&pool.name)
            );
            return Err(ConfigError::new(&pool.listen_at, message));
        }
        pool.spare.iter().try_for_each(|link| check_spare(pool, link, find(pools, link)?))?;
        resolver.table_of(pool)?;
    }
    Ok(())
}

fn is_only_a_spare(pools: &[PoolConfig], pool: &PoolConfig) -> bool {
    let is_spare = |(user, link): (&PoolConfig, &Link)| {
        user.spare.as_ref().is_some_and(|spare| std::ptr::eq(spare, link))
    };
    pool.listen.is_none() && users(pools, pool).all(is_spare)
}

/// Marks the pools that serve only as spares, and turns off their handovers and their fleets.
///
/// The pools that use a spare keep track of which of its servers has each stand-in copy. A handover of the spare's own
/// would move the copies without their knowing.
pub(crate) fn mark_spares(pools: &mut [PoolConfig]) {
    for index in 0..pools.len() {
        if is_only_a_spare(pools, &pools[index]) {
            let pool = &mut pools[index];
            (pool.is_only_a_spare, pool.handover, pool.fleet) =
                (true, Duration::ZERO, FleetConfig::Off);
        }
    }
}

/// Each link that names `pool`, with the pool that it is in.
fn users<'a>(
    pools: &'a [PoolConfig],
    pool: &'a PoolConfig,
) -> impl Iterator<Item = (&'a PoolConfig, &'a Link)> {
    let links = pools.iter().flat_map(|user| user.links().map(move |link| (user, link)));
    links.filter(|(_, link)| link.pool == pool.name)
}

fn find<'a>(pools: &'a [PoolConfig], link: &Link) -> Result<&'a PoolConfig> {
    pools.iter().find(|pool| pool.name == link.pool).ok_or_else(|| {
        let names: Vec<_> = pools.iter().map(|pool| pool.name.as_str()).collect();
        let (name, advice) = (clip(&link.pool), suggest(&link.pool, &names));
        ConfigError::new(&link.at, format_args!("there is no pool {name:?}; {advice}"))
    })
}

/// `path` has the pools that have led to this one.
fn check_no_circle<'a>(
    pools: &'a [PoolConfig],
    pool: &'a PoolConfig,
    path: &mut Vec<&'a str>,
    done: &mut HashSet<&'a str>,
) -> Result<()> {
    if done.contains(pool.name.as_str()) {
        return Ok(());
    }
    path.push(&pool.name);
    for link in pool.links() {
        if let Some(start) = path.iter().position(|name| *name == link.pool) {
            let message = format!(
                "routes, spares and mirrors must not form a circle, and these do: {} -> {}; remove one of them",
                path[start..].join(" -> "),
                link.pool
            );
            return Err(ConfigError::new(&link.at, message));
        }
        check_no_circle(pools, find(pools, link)?, path, done)?;
    }
    done.extend(path.pop());
    Ok(())
}

fn check_spare(pool: &PoolConfig, link: &Link, spare: &PoolConfig) -> Result<()> {
    let own: HashSet<_> = pool.servers.iter().map(|server| server.address.canonical()).collect();
    let message = match spare.servers.iter().find(|it| own.contains(&it.address.canonical())) {
        Some(server) => format!(
            "spare: {} is a server of both pools; give the spare servers of its own",
            server.address
        ),
        None if pool.health.on_eject == OnEject::Fail => {
            "spare: with on_eject = \"fail\" nothing stands in; remove one of the two".to_owned()
        }
        None => return Ok(()),
    };
    Err(ConfigError::new(&link.at, message))
}
