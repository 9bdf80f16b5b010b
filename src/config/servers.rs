//! Reads a pool's servers, or how to discover them.

use std::time::Duration;

use super::{
    Address, Discovery, PoolConfig, ServerConfig,
    address::{MEMCACHED_PORT, is_host_name},
    error::Result,
    keys,
    text::check_decoded,
    value::{Table, Value},
};

const MAX_NAME: usize = 255;

/// Fills in the servers of `pool`, or how to discover them. Its scheme and listener are already set.
pub(super) fn parse(table: &Table<'_>, pool: &mut PoolConfig) -> Result<()> {
    const EXAMPLE: &str = "[\"cache-1.example:11211\"]";
    if let Some(value) = table.get("discovery") {
        if table.get("servers").is_some() {
            return Err(value.error("a pool has either servers or discovery; remove one"));
        }
        let table = value.table(keys::DISCOVERY)?;
        pool.discovery = Some(discovery(&table)?);
        return table
            .set("grace", &mut pool.discovery_grace, |value| value.duration(Duration::ZERO));
    }
    let list = table.require("servers", EXAMPLE)?;
    let entries = list.array(EXAMPLE)?;
    pool.servers = entries.iter().copied().map(server).collect::<Result<_>>()?;
    pool.check_servers()
        .map_err(|error| error.server.map_or(list, |index| entries[index]).error(error))
}

/// Names of pools and servers are printed in logs, tables and tab-separated output.
pub(super) fn check_name(name: &str) -> Result<&str, String> {
    match name.is_empty() || name.len() > MAX_NAME || name.contains(char::is_control) {
        true => Err(format!("a name is 1 to {MAX_NAME} bytes with no control characters")),
        false => Ok(check_decoded(name)?),
    }
}

pub(super) fn zone(value: Value<'_>) -> Result<String> {
    check_name(value.string()?.trim()).map(str::to_owned).map_err(|cause| value.error(cause))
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
    server.zone = table.optional("zone", zone)?;
    if let Some(value) = table.get("name") {
        server.label = check_name(value.string()?).map_err(|cause| value.error(cause))?.to_owned();
        server.named = true;
    }
    Ok(server)
}

fn discovery(table: &Table<'_>) -> Result<Discovery> {
    match (table.get("srv"), table.get("addresses")) {
        (Some(srv), None) => match srv.string()? {
            name if is_host_name(name) => Ok(Discovery::Srv(name.to_owned())),
            _ => Err(srv.error(
                "expected a DNS name with no port, such as \"_memcache._tcp.cache.example\"",
            )),
        },
        (None, Some(addresses)) => {
            match addresses.address(MEMCACHED_PORT)? {
                Address::Tcp { host, port } if is_host_name(&host) && port != 0 => {
                    Ok(Discovery::Addresses { host, port })
                }
                _ => Err(addresses
                    .error("expected a DNS name and a port, such as \"cache.example:11211\"")),
            }
        }
        _ => Err(table.value.error("give exactly one of srv and addresses")),
    }
}
