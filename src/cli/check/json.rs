//! A valid file, for programs to read. docs/commands.md describes the fields.

use std::io::{self, Write};

use serde_json::{Value, json};

use crate::{
    config::{Config, PoolConfig, Replicas},
    placement::copy_shares,
};

pub(super) fn write(out: &mut impl Write, config: &Config) -> io::Result<()> {
    let pools: Vec<_> = config.pools.iter().map(pool).collect();
    let (hash, warnings) = (config.hash.to_string(), config.warnings());
    writeln!(out, "{:#}", json!({ "pools": pools, "settings_hash": hash, "warnings": warnings }))
}

fn pool(pool: &PoolConfig) -> Value {
    let placement = pool.placement();
    let shares = placement.shares();
    let (with_copies, sample) = match placement.replicas() {
        1 => (shares.clone(), None),
        _ => copy_shares(&placement),
    };
    let servers = pool.servers.iter().zip(shares).zip(with_copies);
    let servers = servers.map(|((server, share), with_copies)| {
        json!({
            "server": server.label,
            "address": server.address.to_string(),
            "zone": server.zone,
            "weight": server.weight,
            "share": share,
            "share_with_copies": with_copies,
        })
    });
    let sources = pool.discovery.iter().flat_map(|discovery| &discovery.sources);
    let sources = sources.map(|it| json!({ "source": it.query.to_string(), "zone": it.zone }));
    let replicas = match pool.replicas {
        Replicas::Count(count) => json!(count),
        Replicas::All => json!("all"),
    };
    let routes = pool.routes.iter().map(|route| {
        json!({
            "prefix": route.prefix,
            "pools": route.pools.iter().map(|link| &link.pool).collect::<Vec<_>>(),
            "read_from": route.read_from.as_ref().map(|link| &link.pool),
            "strip": route.prefix.get(..route.strip),
        })
    });
    json!({
        "name": pool.name,
        "listen": pool.listen.as_ref().map(ToString::to_string).unwrap_or_default(),
        "placement": pool.scheme.to_string(),
        "replicas": replicas,
        "zone": pool.zone,
        "routes": routes.collect::<Vec<_>>(),
        "spare": pool.spare.as_ref().map(|link| &link.pool),
        "mirror": pool.mirror.as_ref().map(|it| json!({ "pool": it.to.pool, "share": it.share })),
        "shared_servers": pool.shared_servers,
        "sample_size": sample,
        "servers": servers.collect::<Vec<_>>(),
        "discovery": sources.collect::<Vec<_>>(),
    })
}
