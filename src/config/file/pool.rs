//! Reads one pool's table.

use std::time::Duration;

use toml::de::DeValue;

use super::{
    links, schema, scheme, security, servers,
    value::{MAX_SIZE, Value},
};
use crate::{
    config::{
        Address, FleetConfig, HealthConfig, JournalConfig, OnEject, PoolConfig, ReadErrors,
        Replicas,
        error::Result,
        parse_fleet,
        settings::{MEMCACHED_PORT, check_name},
    },
    placement::MAX_SERVERS,
};

pub(crate) const MAX_CONNECTIONS: usize = 64;
pub(crate) const MAX_EJECT_AFTER: u32 = 1000;
pub(crate) const MAX_READMIT_AFTER: u32 = 100_000;

/// A pool that `is_alone` in its file can be reached only by its own listener.
pub(super) fn parse(value: Value<'_>, is_alone: bool) -> Result<PoolConfig> {
    if !value.toml.is_table() {
        return Err(
            value.error("a pool needs a name of its own; put its settings under [pools.main]")
        );
    }
    let name = check_name(value.key).map_err(|cause| value.error(cause))?;
    let table = value.table(schema::POOL)?;
    if is_alone {
        table.require("listen", "\"127.0.0.1:11211\"")?;
    }
    let listen = table.optional("listen", |value| value.address(MEMCACHED_PORT))?;
    let mut pool = PoolConfig::new(name, listen, table.get("listen").unwrap_or(value).location());
    let for_clients = schema::OF_A_LISTENER.iter().find_map(|key| table.get(key));
    if let Some(value) = for_clients.filter(|_| pool.listen.is_none()) {
        return Err(
            value.error("it applies only to a pool's own listener; add listen, or remove it")
        );
    }

    pool.socket_mode =
        table.optional("socket_mode", |value| socket_mode(value, pool.listen.as_ref()))?;
    pool.scheme = scheme::parse(&table)?;
    servers::parse(&table, &mut pool)?;
    table.set("replicas", &mut pool.replicas, replicas)?;
    table.set("timeout", &mut pool.timeout, |value| value.duration(Duration::from_millis(1)))?;
    table.set("connections", &mut pool.connections, |value| value.whole(1..=MAX_CONNECTIONS))?;
    table.set("max_value_size", &mut pool.max_value_size, |value| value.size(1 << 10..=1 << 30))?;
    let read_errors = [("miss", ReadErrors::Miss), ("error", ReadErrors::Error)];
    table.set("read_errors", &mut pool.read_errors, |value| value.choice(&read_errors))?;
    table.set("hot_key_ttl", &mut pool.hot_key_ttl, |value| value.duration(Duration::ZERO))?;
    table.set("allow_flush", &mut pool.allow_flush, Value::boolean)?;
    table.set("handover", &mut pool.handover, |value| value.duration(Duration::ZERO))?;
    table.set("sweep_rate", &mut pool.sweep_rate, |value| value.whole(1..=10_000_000))?;
    table.set("shared_servers", &mut pool.shared_servers, Value::boolean)?;
    table.set("fleet", &mut pool.fleet, fleet)?;
    table.set("fleet_wait", &mut pool.fleet_wait, |value| value.duration(Duration::ZERO))?;
    table.optional("health", |value| health(value, &mut pool.health))?;
    table.optional("journal", |value| journal(value, &mut pool.journal))?;
    table.set("routes", &mut pool.routes, links::routes)?;
    pool.spare = table.optional("spare", links::link)?;
    pool.mirror = table.optional("mirror", links::mirror)?;
    pool.tls = table.optional("tls", security::listener_tls)?;
    pool.server_tls = table
        .optional("server_tls", |value| security::server_tls(value, pool.discovery.as_ref()))?;
    pool.auth = table.optional("auth", security::credentials)?;
    pool.server_auth = table.optional("server_auth", security::server_credentials)?;
    Ok(pool)
}

fn socket_mode(value: Value<'_>, listen: Option<&Address>) -> Result<u32> {
    if !matches!(listen, Some(Address::Unix(_))) {
        return Err(value.error("it applies only to a unix: listener; remove it"));
    }
    // Whoever writes 660 or 0o660 means the octal digits.
    let digits = match value.toml {
        DeValue::Integer(integer) if matches!(integer.radix(), 8 | 10) => integer.as_str(),
        _ => value.string()?,
    };
    let mode = u32::from_str_radix(digits, 8).ok().filter(|&mode| mode <= 0o777);
    mode.ok_or_else(|| value.error("expected octal permissions such as \"660\""))
}

fn replicas(value: Value<'_>) -> Result<Replicas> {
    if value.string().is_ok_and(|word| word.trim().eq_ignore_ascii_case("all")) {
        return Ok(Replicas::All);
    }
    value.whole(1..=MAX_SERVERS).map(Replicas::Count).map_err(|_| {
        value.error(format_args!(
            "expected the number of copies, from 1 to {MAX_SERVERS}, or \"all\"; 1 keeps no second copy"
        ))
    })
}

fn fleet(value: Value<'_>) -> Result<FleetConfig> {
    match value.toml {
        DeValue::Boolean(true) => Ok(FleetConfig::Unnamed),
        DeValue::Boolean(false) => Ok(FleetConfig::Off),
        DeValue::String(_) => parse_fleet(value.string()?).map_err(|cause| value.error(cause)),
        _ => Err(value.expected("a name such as \"shop\", or false")),
    }
}

fn health(value: Value<'_>, health: &mut HealthConfig) -> Result<()> {
    let table = value.table(schema::HEALTH)?;
    table
        .set("interval", &mut health.interval, |value| value.duration(Duration::from_millis(1)))?;
    table.set("eject_after", &mut health.eject_after, |value| value.whole(1..=MAX_EJECT_AFTER))?;
    table.set("readmit_after", &mut health.readmit_after, |value| {
        value.whole(1..=MAX_READMIT_AFTER)
    })?;
    let on_eject = [("rehash", OnEject::Rehash), ("fail", OnEject::Fail)];
    table.set("on_eject", &mut health.on_eject, |value| value.choice(&on_eject))
}

fn journal(value: Value<'_>, journal: &mut JournalConfig) -> Result<()> {
    let table = value.table(schema::JOURNAL)?;
    table.set("max_size", &mut journal.max_size, |value| value.size(1 << 10..=MAX_SIZE))?;
    table.set("flush_on_overflow", &mut journal.flush_on_overflow, Value::boolean)?;
    // memcached counts in whole seconds, and reads 0 as "for ever".
    table.set("stand_in_ttl", &mut journal.stand_in_ttl, |value| {
        value.duration(Duration::from_secs(1))
    })
}
