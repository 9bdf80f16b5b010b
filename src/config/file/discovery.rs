//! Reads a pool's `discovery`, which is one source of servers or a list of them.

use std::time::Duration;

use super::{schema, value::Value};
use crate::config::{
    Address, Discovery, Query, Source,
    error::Result,
    settings::{MEMCACHED_PORT, is_host_name},
};

const MAX_SOURCES: usize = 64;

/// Reads one table, or a list of them.
pub(super) fn parse(value: Value<'_>) -> Result<Discovery> {
    const EXAMPLE: &str = "[{ srv = \"_memcache._tcp.a.example\", zone = \"a\" }]";
    let entries = if value.toml.is_array() { value.array(EXAMPLE)? } else { vec![value] };
    if entries.is_empty() {
        return Err(value.error(format_args!("the list is empty; give a source, as in {EXAMPLE}")));
    }
    if let Some(extra) = entries.get(MAX_SOURCES) {
        return Err(extra.error(format_args!(
            "more than the limit of {MAX_SOURCES} sources; give each zone one name"
        )));
    }
    let mut sources = Vec::<Source>::new();
    for entry in entries {
        let source = source(entry)?;
        if sources.iter().any(|other| other.query.canonical() == source.query.canonical()) {
            return Err(entry.error(format_args!(
                "duplicate source: {}; list it once, and give each zone a name of its own in DNS",
                source.query
            )));
        }
        sources.push(source);
    }
    Ok(Discovery { sources })
}

fn source(entry: Value<'_>) -> Result<Source> {
    let table = entry.table(schema::DISCOVERY)?;
    let query = match (table.get("srv"), table.get("addresses"), table.get("elasticache")) {
        (Some(name), None, None) => srv(name)?,
        (None, Some(name), None) => addresses(name)?,
        (None, None, Some(endpoint)) => cluster(endpoint)?,
        _ => return Err(entry.error("give exactly one of srv and addresses, or elasticache alone")),
    };
    let grace = table.optional("grace", |value| value.duration(Duration::ZERO))?;
    let zone = table.optional("zone", Value::zone)?;
    Ok(Source { query, zone, grace: grace.unwrap_or(Duration::from_mins(1)) })
}

fn srv(value: Value<'_>) -> Result<Query> {
    match value.string()? {
        name if is_host_name(name) => Ok(Query::Srv(name.to_owned())),
        _ => Err(value
            .error("expected a DNS name with no port, such as \"_memcache._tcp.cache.example\"")),
    }
}

fn addresses(value: Value<'_>) -> Result<Query> {
    match value.address(MEMCACHED_PORT)? {
        Address::Tcp { host, port } if is_host_name(&host) && port != 0 => {
            Ok(Query::Addresses { host, port })
        }
        _ => Err(value.error("expected a DNS name and a port, such as \"cache.example:11211\"")),
    }
}

fn cluster(value: Value<'_>) -> Result<Query> {
    match value.address(MEMCACHED_PORT)? {
        Address::Tcp { host, port } if port != 0 => Ok(Query::Cluster { host, port }),
        _ => Err(value.error(
            "expected a cluster's configuration endpoint, such as \"cache.cfg.example:11211\"",
        )),
    }
}
