//! Takes the [`Status`] of the running process.

use std::{cmp::Reverse, collections::BTreeSet, time::Instant};

use super::{
    board::State,
    status::{
        Absorbed, Event, Fleet, Handover, HotKey, Mirror, Mirrored, Pool, Refill, Routing, Server,
        Status, Sweep, printable,
    },
    watched::Watched,
    window::{BY_BYTES, BY_REQUESTS, Tally, Window},
};
use crate::{
    config::{FleetConfig, PoolConfig},
    pool::{self, RoutesWait, Topology},
    protocol::KeyBuf,
    telemetry::{Demand, History},
};

const RING_STEPS: usize = 240;
const EVENTS: usize = 50;

pub fn status(state: &State) -> Status {
    Status {
        version: env!("CARGO_PKG_VERSION").into(),
        state: state.readiness(Instant::now()).err().unwrap_or("ready").into(),
        uptime_seconds: state.started.elapsed().unwrap_or_default().as_secs(),
        usage: state.usage,
        reload_error: state.reloads.last_error.as_deref().map(printable),
        pools: state.pools.iter().map(|watched| pool(watched)).collect(),
        events: events(state),
    }
}

fn pool(watched: &Watched) -> Pool {
    let (pool, topology) = (&watched.pool, watched.pool.topology());
    let Topology { config, layout, .. } = &*topology;
    let (shares, window) = (watched.shares(&layout.placement), watched.window());
    let hints = pool.report().fleet.hints_waiting.clone();
    let refills = pool.report().refill.servers.clone();
    let members = config.servers.iter().zip(&*layout.servers).zip(&*shares);
    let servers = members.map(|((config, server), &share)| Server {
        name: config.label.clone(),
        address: config.address.to_string(),
        zone: config.zone.clone(),
        version: server.profile().map(|profile| profile.version.clone()),
        state: if topology.is_up(server) { "up" } else { "ejected" }.into(),
        weight: config.weight,
        share,
        traffic: window.server(server.id),
        errors: server.stats.sum(|stats| &stats.failures),
        ejections: server.stats.sum(|stats| &stats.ejections),
        hints_waiting: hints.get(&server.id).copied().unwrap_or(0),
        refill: refills.get(&server.id).map(|progress| Refill {
            percent: progress.percent,
            keys: progress.keys,
            waiting: progress.is_waiting,
        }),
    });
    let servers: Vec<_> = servers.collect();
    let hot_keys = |measure| {
        let keys = pool.hot_keys.as_ref().map(|_| window.hot_keys(measure))?;
        Some(keys.iter().map(|(key, demand)| hot_key(&topology, &window, key, demand)).collect())
    };
    Pool {
        name: config.name.clone(),
        listen: config.listen.as_ref().map(ToString::to_string).unwrap_or_default(),
        placement: config.scheme.to_string(),
        replicas: config.copies(),
        zone: config.zone.clone(),
        refilling: servers.iter().any(|server| server.refill.is_some()),
        routing: routing(pool, config),
        mirrored: Mirrored { requests: pool.stats.copies(), dropped: pool.backlog.dropped() },
        clients: pool.stats.clients(),
        traffic: window.pool(),
        errors: Tally::of_pool(pool).errors,
        journal_keys: pool.journal_size().0,
        servers,
        handover: handover(pool, &topology),
        fleet: fleet(pool, &config.fleet),
        hot_keys: hot_keys(BY_REQUESTS),
        hot_keys_by_bytes: hot_keys(BY_BYTES),
        absorbed: absorbed(pool, config, &window),
        ring: layout.placement.arcs(RING_STEPS),
    }
}

fn routing(pool: &pool::Pool, config: &PoolConfig) -> Routing {
    let pools: BTreeSet<_> = config.route_links().map(|link| link.pool.clone()).collect();
    let waiting_for = pool.report().routes_wait_for.map(|wait| match wait {
        RoutesWait::Fleet => "fleet".into(),
        RoutesWait::Purge => "purge".into(),
    });
    Routing {
        routes: config.routes.len(),
        pools: pools.into_iter().collect(),
        waiting_for,
        spare: config.spare.as_ref().map(|link| link.pool.clone()),
        mirror: config
            .mirror
            .as_ref()
            .map(|it| Mirror { pool: it.to.pool.clone(), share: it.share }),
    }
}

fn hot_key(topology: &Topology, window: &Window, key: &KeyBuf, demand: &Demand) -> HotKey {
    let server = topology.target(key.as_key()).and_then(|target| {
        let mut members = topology.config.servers.iter();
        members.find(|member| member.address == target.address).map(|member| member.label.clone())
    });
    HotKey {
        key: key.as_key().bytes().escape_ascii().to_string(),
        server,
        requests_per_second: window.rate(demand.requests),
        bytes_per_second: window.rate(demand.bytes),
        absorbed: demand.absorbed as f64 / demand.requests as f64,
    }
}

fn absorbed(pool: &pool::Pool, config: &PoolConfig, window: &Window) -> Option<Absorbed> {
    let [reads_per_second, bytes_per_second] = window.absorbed();
    (!config.hot_key_ttl.is_zero()).then(|| Absorbed {
        ttl_seconds: config.hot_key_ttl.as_secs_f64(),
        reads_per_second,
        bytes_per_second,
        keys_held: pool.stats.sum(|stats| &stats.absorbed.keys_held),
        bytes_held: pool.stats.sum(|stats| &stats.absorbed.bytes_held),
    })
}

fn handover(pool: &pool::Pool, topology: &Topology) -> Option<Handover> {
    let (oldest, sweep) = (topology.old_layouts.last()?, pool.report().sweep);
    let leaving = topology.peers().iter().skip(topology.present().len());
    let leaving = leaving.filter(|peer| !peer.server.is_spare);
    Some(Handover {
        edits: topology.old_layouts.len(),
        period_seconds: (oldest.until - oldest.since).as_secs(),
        remaining_seconds: oldest.remaining().as_secs(),
        sweep: sweep.running.then_some(Sweep {
            servers: sweep.servers,
            servers_done: sweep.servers_done,
            keys_moved: sweep.moved,
        }),
        leaving: leaving.map(|peer| peer.server.address.to_string()).collect(),
    })
}

fn fleet(pool: &pool::Pool, config: &FleetConfig) -> Option<Fleet> {
    let report = &pool.report().fleet;
    config.is_on().then(|| Fleet {
        name: config.name().map(Into::into),
        size: report.size,
        edit_waits_for: report.edit_waits_for,
        left_behind: report.left_behind,
        is_left_behind: report.is_left_behind,
        hints_left: report.hints_left,
        hints_replayed: report.hints_replayed,
        flushes: report.flushes,
    })
}

fn events(state: &State) -> Vec<Event> {
    let mut events = Vec::new();
    let mut add = |pool: Option<&str>, history: &History| {
        events.extend(history.iter().map(|(time, text)| {
            let shown = humantime::format_rfc3339_seconds(*time).to_string();
            (*time, Event { time: shown, pool: pool.map(Into::into), text: printable(text) })
        }));
    };
    add(None, &state.reloads.history);
    for Watched { pool, .. } in state.pools.iter().map(|watched| &**watched) {
        let history = pool.report().history.clone();
        add(Some(&pool.name()), &history);
    }
    events.sort_by_key(|&(time, _)| Reverse(time));
    events.into_iter().take(EVENTS).map(|(_, event)| event).collect()
}
