//! Takes the [`Status`] of the running process.

use std::{
    cmp::Reverse,
    collections::BTreeSet,
    time::{Instant, SystemTime},
};

use humantime::format_rfc3339_seconds;

use super::{
    listed::{self, Listed, Part},
    process,
    process_state::{Settings, State},
    status::{
        Absorbed, Certificate, Ejection, Event, File, Fleet, Handover, Health, HotKey, Mirror,
        Mirrored, Pool, Refill, Routing, Server, Status, Sweep, printable,
    },
    troubles,
    watched::Watched,
    window::{BY_BYTES, BY_REQUESTS, Tally, Window},
};
use crate::{
    config::{FleetConfig, PoolConfig, ServerConfig},
    net::CertificateExpiry,
    pool::{self, Report, RoutesWait, Topology},
    protocol::KeyBuf,
    telemetry::{Demand, History},
};

const RING_STEPS: usize = 240;
const EVENTS: usize = 50;

pub fn status(state: &State) -> Status {
    let settings = &state.settings;
    let mut status = Status {
        version: env!("CARGO_PKG_VERSION").into(),
        state: state.readiness(Instant::now()).err().unwrap_or("ready").into(),
        health: Health::Ok,
        troubles: Vec::new(),
        host: process::host_name(),
        uptime_seconds: state.started.elapsed().unwrap_or_default().as_secs(),
        usage: state.usage,
        reload_error: state.reloads.last_error.as_deref().map(printable),
        settings_hash: Some(settings.hash.clone()),
        restart_needed: settings.await_restart.iter().map(|&setting| setting.into()).collect(),
        warnings: settings.warnings.clone(),
        file: file(settings),
        slow_request_seconds: settings.slow_request.as_secs_f64(),
        pools: state.pools.iter().map(|watched| pool(watched)).collect(),
        events: events(state),
    };
    status.troubles = troubles::of(&status);
    status.health = status.troubles.first().map_or(Health::Ok, |worst| worst.severity);
    status
}

fn file(Settings { file, checked, .. }: &Settings) -> Option<File> {
    file.as_ref().map(|path| File {
        path: path.display().to_string(),
        settings_hash: checked.as_ref().and_then(|checked| checked.hash.clone()),
        checked_seconds_ago: checked.as_ref().map(|checked| checked.time.elapsed().as_secs_f64()),
    })
}

fn pool(watched: &Watched) -> Pool {
    // The control thread reports an edit as made only once it is, so the topology is at least as new as the report.
    let (pool, report) = (&watched.pool, watched.pool.report().clone());
    let topology = pool.topology();
    let Topology { config, layout, .. } = &*topology;
    let (shares, window) = (watched.shares(&layout.placement), watched.window());
    let listed = listed::servers(&topology);
    let servers_of = |part| -> Vec<_> {
        let theirs = listed.iter().enumerate().filter(|(_, listed)| listed.part == part);
        let describe = |(position, listed)| Server {
            weight: config.servers.get(position).map_or(0.0, |config: &ServerConfig| config.weight),
            share: shares.get(position).copied().unwrap_or(0.0),
            ..server(listed, &report, &window)
        };
        theirs.map(describe).collect()
    };
    let servers = servers_of(Part::Present);
    let hot_keys = |measure| {
        let keys = pool.diagnostics.shows_keys().then(|| window.hot_keys(measure))?;
        Some(keys.iter().map(|(key, demand)| hot_key(&topology, &window, key, demand)).collect())
    };
    let (journal_keys, journal_bytes) = pool.journal_size();
    Pool {
        name: config.name.clone(),
        listen: config.listen.as_ref().map(ToString::to_string).unwrap_or_default(),
        placement: config.scheme.to_string(),
        replicas: config.copies(),
        zone: config.zone.clone(),
        refilling: servers.iter().any(|server| server.refill.is_some()),
        refills_checked_seconds_ago: report
            .refill
            .last_check(layout)
            .map(|time| time.elapsed().as_secs_f64()),
        servers_wait_for: match (report.awaits_discovery, report.fleet.is_file_waiting) {
            (true, _) => Some("discovery".into()),
            (false, is_waiting) => is_waiting.then(|| "fleet".into()),
        },
        routing: routing(&report, config),
        mirrored: Mirrored { requests: pool.stats.copies(), dropped: pool.backlog.dropped() },
        clients: pool.stats.clients(),
        traffic: window.pool(),
        errors: Tally::of_pool(pool).errors,
        journal_keys,
        journal_bytes,
        journal_max_bytes: config.journal.max_size,
        servers,
        leaving_servers: servers_of(Part::Leaving),
        joining_servers: servers_of(Part::Joining),
        certificates: report.certificates.iter().map(certificate).collect(),
        handover: handover(&report, &topology),
        fleet: fleet(&report, &config.fleet),
        hot_keys: hot_keys(BY_REQUESTS),
        hot_keys_by_bytes: hot_keys(BY_BYTES),
        absorbed: absorbed(pool, config, &window),
        ring: layout.placement.arcs(RING_STEPS),
    }
}

/// With no weight and no share.
fn server(
    Listed { label, server, is_up, .. }: &Listed<'_>,
    report: &Report,
    window: &Window,
) -> Server {
    let info = server.info().clone();
    Server {
        name: label.clone(),
        address: server.address.to_string(),
        zone: info.zone,
        version: server.profile().map(|profile| profile.version.clone()),
        state: if *is_up { "up" } else { "ejected" }.into(),
        ejection: info.ejection.filter(|_| !is_up).map(|ejection| Ejection {
            time: format_rfc3339_seconds(ejection.since).to_string(),
            seconds_ago: ejection.since.elapsed().unwrap_or_default().as_secs(),
            cause: printable(&ejection.cause),
        }),
        weight: 0.0,
        share: 0.0,
        traffic: window.server(server.id),
        errors: server.stats.sum(|stats| &stats.failures),
        ejections: server.stats.sum(|stats| &stats.ejections),
        hints_waiting: report.fleet.hints_waiting.get(&server.id).copied().unwrap_or(0),
        refill: report.refill.servers.get(&server.id).map(|progress| Refill {
            percent: progress.percent,
            keys: progress.keys,
            waiting: progress.is_waiting,
        }),
    }
}

fn certificate(&CertificateExpiry { table, file, time }: &CertificateExpiry) -> Certificate {
    Certificate {
        table: table.into(),
        file: file.into(),
        expires: format_rfc3339_seconds(time).to_string(),
        seconds_left: time.duration_since(SystemTime::now()).unwrap_or_default().as_secs(),
    }
}

fn routing(report: &Report, config: &PoolConfig) -> Routing {
    let pools: BTreeSet<_> = config.route_links().map(|link| link.pool.clone()).collect();
    let waiting_for = report.routes_wait_for.map(|wait| match wait {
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
    HotKey {
        key: key.as_key().escaped(),
        server: topology.target(key.as_key()).map(|target| target.label()),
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

fn handover(report: &Report, topology: &Topology) -> Option<Handover> {
    let (oldest, sweep) = (topology.old_layouts.last()?, report.sweep);
    let leaving = listed::servers(topology).into_iter().filter(|it| it.part != Part::Present);
    Some(Handover {
        edits: topology.old_layouts.len(),
        period_seconds: (oldest.until - oldest.since).as_secs(),
        remaining_seconds: oldest.remaining().as_secs(),
        sweep: sweep.running.then_some(Sweep {
            servers: sweep.servers,
            servers_done: sweep.servers_done,
            keys_moved: sweep.moved,
        }),
        leaving: leaving.map(|listed| listed.server.address.to_string()).collect(),
    })
}

fn fleet(Report { fleet: report, .. }: &Report, config: &FleetConfig) -> Option<Fleet> {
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
            let shown = format_rfc3339_seconds(*time).to_string();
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
