//! Copies and zones that are valid but probably not meant.
//!
//! Until discovery has answered, the zones are those of its sources, and nothing is said that depends on how many
//! servers there are.

use std::collections::BTreeMap;

use crate::config::{PoolConfig, Replicas, ServerConfig};

/// A zone with less than this part of the weight that its copies call for is clearly too small.
const ENOUGH_ROOM: f64 = 0.85;

/// Servers that have no zone count as one zone together.
type Zones<'a> = BTreeMap<Option<&'a str>, Size>;

#[derive(Default)]
struct Size {
    servers: usize,
    weight: f64,
}

pub(super) fn of_pool(pool: &PoolConfig) -> Vec<String> {
    let mut zones = Zones::new();
    for server in pool.serving() {
        let size = zones.entry(server.zone.as_deref()).or_default();
        size.servers += 1;
        size.weight += server.weight;
    }
    if let Some(discovery) = pool.discovery.as_ref().filter(|_| pool.servers.is_empty()) {
        zones.extend(discovery.sources.iter().map(|it| (it.zone.as_deref(), Size::default())));
    }
    let checks = [
        too_few_servers,
        too_few_copies,
        idle_servers,
        small_zone,
        zoneless_servers,
        no_local_server,
    ];
    checks.iter().filter_map(|check| check(pool, &zones)).collect()
}

fn too_few_servers(pool: &PoolConfig, _: &Zones<'_>) -> Option<String> {
    let (Replicas::Count(count), servers @ 1..) = (pool.replicas, pool.servers.len()) else {
        return None;
    };
    (count > servers).then(|| {
        format!(
            "replicas = {count} is more copies than servers, so each key has only {servers}; \
             add servers, or lower replicas"
        )
    })
}

fn too_few_copies(pool: &PoolConfig, zones: &Zones<'_>) -> Option<String> {
    match (pool.replicas, zones.len()) {
        (Replicas::Count(1), zones @ 2..) => Some(format!(
            "the servers are in {zones} zones but each key has one copy, so zones change nothing; \
             set replicas = {zones} to keep a copy in each"
        )),
        (Replicas::Count(count), zones) if count < zones => Some(format!(
            "replicas = {count} is fewer than the {zones} zones, so no zone holds a full copy, and some \
             reads leave their zone; set replicas = {zones} to keep a copy in each"
        )),
        _ => None,
    }
}

/// A server after the owners has only replicas, and those go to other zones than the owner's as long as there are any.
fn idle_servers(pool: &PoolConfig, zones: &Zones<'_>) -> Option<String> {
    let ((owners, others), copies) = (pool.split_at_owners(), pool.copies());
    let is_serving = |server: &&ServerConfig| server.weight > 0.0;
    let is_idle = |server: &&ServerConfig| {
        let is_beside = |owner: &ServerConfig| owner.zone == server.zone;
        copies == 1 || copies <= zones.len() && owners.iter().filter(is_serving).all(is_beside)
    };
    let mut idle = others.iter().filter(is_serving).filter(is_idle);
    let (label, count) = (&idle.next()?.label, owners.len());
    let subject = match idle.count() {
        0 => format!("{label:?} holds"),
        more => format!("{label:?} and {more} more hold"),
    };
    let (cause, advice) = match copies {
        1 => ("each key has one copy", "replicas"),
        _ => ("replicas go to other zones than the owners'", "replicas, or correct the zones"),
    };
    Some(format!(
        "{subject} no keys while every server is up, because owners = {count} and {cause}; \
         raise owners or {advice}"
    ))
}

fn small_zone(pool: &PoolConfig, zones: &Zones<'_>) -> Option<String> {
    let (copies, total) = (pool.copies(), zones.values().map(|size| size.weight).sum::<f64>());
    // With a copy on every server, zones decide nothing.
    if zones.len() < 2 || !(zones.len()..pool.servers.len()).contains(&copies) {
        return None;
    }
    let room = |size: &Size| {
        let held = size.servers.min(copies / zones.len());
        (size.weight / total) / (held as f64 / copies as f64)
    };
    let (zone, size) = zones.iter().min_by(|a, b| room(a.1).total_cmp(&room(b.1)))?;
    (room(size) < ENOUGH_ROOM).then(|| {
        let zone =
            zone.map_or("the group of servers with no zone".into(), |it| format!("zone {it:?}"));
        format!(
            "{zone} must hold a full copy with only {:.0}% of the pool's weight, so it runs out of \
             memory first; give each zone about the same total weight",
            size.weight / total * 100.0
        )
    })
}

fn zoneless_servers(pool: &PoolConfig, zones: &Zones<'_>) -> Option<String> {
    if pool.replicas == Replicas::Count(1) || zones.len() < 2 || !zones.contains_key(&None) {
        return None;
    }
    let example = match &pool.discovery {
        Some(it) => it.sources.iter().find(|source| source.zone.is_none())?.query.to_string(),
        None => format!("{:?}", pool.servers.iter().find(|server| server.zone.is_none())?.label),
    };
    Some(format!(
        "some servers have a zone and some have none, such as {example}; those with none count as one \
         zone together, so give each its zone"
    ))
}

fn no_local_server(pool: &PoolConfig, zones: &Zones<'_>) -> Option<String> {
    // One variable gives the zone for every pool, even one that has no use for it.
    let own = pool.zone.as_deref().filter(|_| pool.has_replicas_or_zones())?;
    let names: Vec<_> = zones.keys().flatten().map(|zone| format!("{zone:?}")).collect();
    let advice = match names.is_empty() {
        true => "give each server its zone".into(),
        false => format!("the servers are in {}", names.join(", ")),
    };
    (!zones.contains_key(&Some(own))).then(|| {
        format!("this process is in zone {own:?}, which has no servers, so no read stays in it; {advice}")
    })
}
