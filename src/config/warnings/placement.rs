//! Schemes and weights that spread keys badly, or that move more of them than an edit needs to.

use crate::{
    config::{Address, Percent, PoolConfig, Query, Replicas, settings::is_host_name},
    placement::{KeyHash, Kind},
};

/// A ring with more points than this is slow to build, so there is a warning if smaller weights would do.
const LARGE_RING: u64 = 1 << 20;
/// There is a warning if a server's share of all keys is this much above what its weight calls for.
const NOTABLE_DRIFT: f64 = 0.001;

pub(super) fn of_pool(pool: &PoolConfig) -> impl Iterator<Item = String> {
    let checks = [
        crc32_ketama,
        starved_servers,
        unheeded_weights,
        retired_copies,
        unstable_edits,
        unordered_discovery,
        foreign_identity,
        heavy_weights,
    ];
    checks.into_iter().filter_map(|check| check(pool))
}

fn crc32_ketama(pool: &PoolConfig) -> Option<String> {
    (pool.scheme.kind == Kind::TwemproxyKetama(KeyHash::Crc32)).then(|| {
        "hash \"crc32\" has only 15 bits, so with ketama nearly every key goes to one server; \
         change to placement \"ring\""
            .into()
    })
}

fn starved_servers(pool: &PoolConfig) -> Option<String> {
    // Every server has a point on the default ring, which is also the only placement that is slow to build.
    if matches!(pool.scheme.kind, Kind::Ring { .. } | Kind::TwemproxyKetama(KeyHash::Crc32)) {
        return None;
    }
    let shares = pool.placement().shares();
    let servers = pool.split_at_owners().0.iter().zip(shares);
    let starved = servers.filter(|(server, share)| *share == 0.0 && server.weight > 0.0);
    let labels: Vec<String> = starved.map(|(server, _)| format!("{:?}", server.label)).collect();
    (!labels.is_empty()).then(|| {
        format!(
            "no key belongs to {}, whose weight is too small beside the others; raise it",
            labels.join(", ")
        )
    })
}

/// mcrouter offers a key to 32 servers, and the last must take it whatever its weight. So small weights are followed
/// only roughly.
fn unheeded_weights(pool: &PoolConfig) -> Option<String> {
    if pool.scheme.kind != Kind::McrouterCh3 || pool.servers.is_empty() {
        return None;
    }
    let (owners, others) = pool.split_at_owners();
    let total: f64 = owners.iter().map(|server| server.weight).sum();
    if total == 0.0 {
        let each = if others.is_empty() { "server" } else { "owner" };
        return Some(format!(
            "every {each} has weight 0, so all own keys and none stands in for another; give those in use weight 1"
        ));
    }
    let servers = owners.iter().zip(pool.placement().shares());
    let (server, share) = servers.min_by(|a, b| a.0.weight.total_cmp(&b.0.weight))?;
    let due = server.weight / total;
    (share - due >= NOTABLE_DRIFT).then(|| {
        format!(
            "the weights are too small to be followed, so {:?} owns {} of the keys and not {}; \
             bring their average closer to 1, or change to placement \"ring\"",
            server.label,
            Percent(share),
            Percent(due)
        )
    })
}

fn retired_copies(pool: &PoolConfig) -> Option<String> {
    let Replicas::Count(count) = pool.replicas else { return None };
    let serving = pool.serving().count().max(1);
    (count.min(pool.servers.len()) > serving).then(|| {
        format!(
            "replicas = {count}, but a server of weight 0 takes no copies, so each key has only {serving}; \
             add servers, or lower replicas"
        )
    })
}

fn unstable_edits(pool: &PoolConfig) -> Option<String> {
    let uneven = pool.servers.windows(2).any(|pair| pair[0].weight != pair[1].weight);
    let effect = match pool.scheme.kind {
        Kind::Ring { .. } | Kind::Pymemcache => return None,
        Kind::TwemproxyModula(_) => "adding or removing a server moves most keys",
        _ if pool.scheme.owners.is_some() => {
            "sorting the list, or adding or removing a server anywhere but at its end, moves keys or replicas"
        }
        Kind::McrouterCrc32 => "adding or removing a server, or sorting the list, moves most keys",
        Kind::McrouterCh3 | Kind::MemcachedJump => {
            "sorting the list, or adding or removing a server anywhere but at its end, moves keys"
        }
        _ if uneven => "with unequal weights, any edit to the servers moves keys",
        Kind::TwemproxyKetama(_) | Kind::LibmemcachedKetama => {
            "changing a weight or the number of servers can move keys"
        }
        Kind::SpymemcachedKetama | Kind::Dalli => "changing a weight moves keys",
    };
    Some(format!(
        "under {}, {effect} between untouched servers; preview edits with `mcring plan`, or change to placement \"ring\"",
        pool.scheme.kind.name()
    ))
}

/// Why a scheme that goes by position is a poor choice for this pool's discovery, if it is.
pub(crate) fn unordered_discovery(pool: &PoolConfig) -> Option<String> {
    let discovery = pool.discovery.as_ref().filter(|_| pool.scheme.kind.is_positional())?;
    let is_dns = |query: &Query| !matches!(query, Query::Cluster { .. });
    let cause = if discovery.queries().any(is_dns) {
        "DNS gives the servers in no order, so mcring sorts them"
    } else if discovery.sources.len() > 1 {
        "the lists of several sources are joined"
    } else {
        return None;
    };
    Some(format!(
        "{} goes by position in the list, but {cause}, and one that comes or goes can reshuffle the rest; \
         list the servers in the file, or change to placement \"ring\"",
        pool.scheme.kind.name()
    ))
}

/// A client scheme keeps the cache warm only if it hashes the same text as the client did.
fn foreign_identity(pool: &PoolConfig) -> Option<String> {
    let kind = pool.scheme.kind;
    if kind.is_positional()
        || matches!(kind, Kind::Ring { .. } | Kind::TwemproxyKetama(_) | Kind::TwemproxyModula(_))
    {
        return None;
    }
    if pool.scheme.hash_tag.is_some() {
        return Some(format!(
            "{} has no hash tags, so tagged keys are not where that client put them",
            kind.name()
        ));
    }
    pool.servers.iter().find_map(|server| match &server.address {
        // A name with a port or a dotted host in it is taken to be the client's spelling of the address.
        _ if server.named => (!server.label.contains([':', '.', '/'])).then(|| {
            format!(
                "the name {:?} is hashed in place of its address, which {} never does; remove it to match that client",
                server.label,
                kind.name()
            )
        }),
        Address::Tcp { host, port } if kind == Kind::SpymemcachedKetama && is_host_name(host) => {
            Some(format!("spymemcached hashes the resolved address too; give {host} the name \"{host}/IP:{port}\""))
        }
        _ => None,
    })
}

fn heavy_weights(pool: &PoolConfig) -> Option<String> {
    let points = pool.scheme.ring_points(&pool.members());
    (points > LARGE_RING && pool.servers.iter().all(|server| server.weight >= 10.0)).then(|| {
        format!("these weights make a ring of {points} points; only their ratios matter, so smaller ones save memory")
    })
}
