//! Reads a pool's servers, or how to discover them.

use super::{
    discovery,
    value::{Table, Value},
};
use crate::config::{
    PoolConfig, ServerConfig,
    error::Result,
    settings::{MEMCACHED_PORT, check_name},
};

/// Fills in the servers of `pool`, or how to discover them. Its scheme and listener are already set.
pub(super) fn parse(table: &Table<'_>, pool: &mut PoolConfig) -> Result<()> {
    const EXAMPLE: &str = "[\"cache-1.example:11211\"]";
    if let Some(value) = table.get("discovery") {
        if table.get("servers").is_some() {
            return Err(value.error("a pool has either servers or discovery; remove one"));
        }
        pool.discovery = Some(discovery::parse(value)?);
        return Ok(());
    }
    let list = table.require("servers", EXAMPLE)?;
    let entries = list.array(EXAMPLE)?;
    pool.servers = entries.iter().copied().map(server).collect::<Result<_>>()?;
    pool.check_servers()
        .map_err(|error| error.server.map_or(list, |index| entries[index]).error(error))
}

fn server(entry: Value<'_>) -> Result<ServerConfig> {
    let unnamed = |value: Value<'_>| {
        let address = value.address(MEMCACHED_PORT)?;
        Ok(ServerConfig::unnamed(value.string()?, address, 1.0))
    };
    if !entry.toml.is_table() {
        return unnamed(entry);
    }
    let table = entry.table(&["address", "weight", "name", "zone"])?;
    let mut server = unnamed(table.require("address", "\"cache-1.example:11211\"")?)?;
    table.set("weight", &mut server.weight, Value::number)?;
    server.zone = table.optional("zone", Value::zone)?;
    if let Some(value) = table.get("name") {
        server.label = check_name(value.string()?).map_err(|cause| value.error(cause))?.to_owned();
        server.named = true;
    }
    Ok(server)
}
