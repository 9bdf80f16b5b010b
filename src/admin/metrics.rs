//! What `/metrics` says. A label's value comes from the configuration or from a fixed list, never from a client.

use std::{
    fmt::Display,
    sync::Arc,
    time::{Instant, SystemTime, UNIX_EPOCH},
};

use super::{
    exposition::{Exposition, Labels},
    listed::{self, Listed, Part},
    process,
    process_state::State,
    watched::Watched,
    window::Tally,
};
use crate::{
    pool::{Pool, Report, Server, Topology},
    protocol::Op,
    telemetry::{Counter, PoolStats},
};

/// A pool as it stands for the length of one scrape.
struct PoolView<'a> {
    labels: Labels,
    pool: &'a Pool,
    topology: Arc<Topology>,
    report: Report,
    servers: Vec<ServerView>,
}

struct ServerView {
    labels: Labels,
    server: Arc<Server>,
    up: bool,
    part: Part,
    share: f64,
    hints_waiting: u64,
    is_refilling: bool,
    tally: Tally,
}

pub fn render(state: &State) -> String {
    let pools: Vec<_> = state.pools.iter().map(|watched| PoolView::of(watched)).collect();
    let mut out = Exposition::default();
    process(&mut out, state);
    resources(&mut out, state);
    certificates(&mut out, &pools);
    requests(&mut out, &pools);
    clients(&mut out, &pools);
    routes(&mut out, &pools);
    hot_keys(&mut out, &pools);
    journal(&mut out, &pools);
    handover(&mut out, &pools);
    fleet(&mut out, &pools);
    replicas(&mut out, &pools);
    servers(&mut out, &pools);
    out.finish()
}

impl<'a> PoolView<'a> {
    fn of(watched: &'a Watched) -> Self {
        let topology = watched.pool.topology();
        let (labels, report) =
            (Labels::of("pool", &topology.config.name), watched.pool.report().clone());
        let shares = watched.shares(&topology.layout.placement);
        let listed = listed::servers(&topology).into_iter().enumerate();
        let servers = listed.map(|(position, Listed { label, server, is_up, part })| ServerView {
            labels: labels.and("server", &label),
            server: server.clone(),
            up: is_up,
            part,
            share: shares.get(position).copied().unwrap_or(0.0),
            hints_waiting: report.fleet.hints_waiting.get(&server.id).copied().unwrap_or(0),
            is_refilling: report.refill.servers.contains_key(&server.id),
            tally: Tally::of_server(server),
        });
        let servers = servers.collect();
        Self { servers, labels, pool: &watched.pool, topology, report }
    }

    fn sum(&self, counter: impl Fn(&PoolStats) -> &Counter) -> u64 {
        self.pool.stats.sum(counter)
    }
}

/// Writes metrics that have one sample for each pool.
fn each_pool<T: Display>(
    out: &mut Exposition,
    pools: &[PoolView<'_>],
) -> impl FnMut(&'static str, &str, fn(&PoolView<'_>) -> T) {
    move |name, help, value| {
        let mut family = out.metric(name, help);
        pools.iter().for_each(|view| family.sample(&view.labels, value(view)));
    }
}

fn process(out: &mut Exposition, state: &State) {
    let State { started, usage, reloads, settings, .. } = state;
    out.metric("build_info", "The version, in a label.")
        .sample(&Labels::of("version", env!("CARGO_PKG_VERSION")), 1);
    out.metric("start_time_seconds", "When the process started, in Unix time.")
        .is(unix_time(*started));
    out.metric("settings_info", "The hash of the settings in force, in a label.")
        .sample(&Labels::of("hash", &settings.hash), 1);
    out.metric("restart_needed", "1 while a saved change awaits a restart, and otherwise 0.")
        .is(u8::from(!settings.await_restart.is_empty()));
    out.metric("ready", "Whether /readyz succeeds.")
        .is(u8::from(state.readiness(Instant::now()).is_ok()));
    out.metric("max_clients", "The most clients of all pools together.").is(usage.max_clients);
    out.metric("buffer_bytes", "Memory that requests and replies hold.").is(usage.buffer_bytes);
    out.metric("buffer_budget_bytes", "The most that they may hold.").is(usage.buffer_budget_bytes);
    out.metric("last_reload_successful", "0 if the last reload was refused, and otherwise 1.")
        .is(u8::from(reloads.last_error.is_none()));
    let mut family = out.metric("reloads_total", "Reloads of the configuration.");
    family.sample(&Labels::of("result", "applied"), reloads.applied);
    family.sample(&Labels::of("result", "refused"), reloads.refused);
}

fn resources(out: &mut Exposition, state: &State) {
    out.of_process("start_time_seconds", "When the process started, in Unix time.")
        .is(unix_time(state.started));
    let Some(used) = process::resources() else { return };
    out.of_process("cpu_seconds_total", "User and system CPU time.").is(used.cpu_seconds);
    out.of_process("resident_memory_bytes", "Resident memory.").is(used.resident_bytes);
    out.of_process("virtual_memory_bytes", "Virtual memory.").is(used.virtual_bytes);
    out.of_process("threads", "Threads of every kind.").is(used.threads);
    out.of_process("open_fds", "Open file descriptors.").is(used.open_files);
    if let Some(limit) = used.max_files {
        out.of_process("max_fds", "The limit on open file descriptors.").is(limit);
    }
}

fn certificates(out: &mut Exposition, pools: &[PoolView<'_>]) {
    let help = "When the certificates in use from one file stop working, in Unix time.";
    let mut family = out.metric("certificate_expiry_timestamp_seconds", help);
    for view in pools {
        for expiry in &view.report.certificates {
            let labels = view.labels.and("table", expiry.table).and("file", expiry.file);
            family.sample(&labels, unix_time(expiry.time));
        }
    }
}

fn unix_time(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

fn requests(out: &mut Exposition, pools: &[PoolView<'_>]) {
    let mut family = out.metric("requests_total", "Requests; a multiget counts once a key.");
    for view in pools {
        for (index, name) in Op::NAMES.iter().enumerate() {
            family.sample(&view.labels.and("command", name), view.pool.stats.requests(index));
        }
        family.sample(&view.labels.and("command", "flush_all"), view.sum(|s| &s.flushes));
    }
    let mut family = out.metric("errors_total", "Failed requests, even if reported as misses.");
    for view in pools {
        for (cause, count) in view.pool.stats.errors() {
            family.sample(&view.labels.and("cause", cause), count);
        }
    }
    let mut metric = each_pool(out, pools);
    metric("hits_total", "Reads that found their key.", |view| view.pool.stats.hits());
    metric("misses_total", "Reads that did not.", |view| view.pool.stats.misses());
}

fn clients(out: &mut Exposition, pools: &[PoolView<'_>]) {
    let mut metric = each_pool(out, pools);
    metric("clients", "Clients that are connected.", |view| view.pool.stats.clients());
    metric("clients_accepted_total", "Clients served.", |view| view.sum(|s| &s.clients_opened));
    metric("clients_refused_total", "Clients turned away at the limit.", |view| {
        view.sum(|s| &s.clients_refused)
    });
    metric("clients_rejected_total", "Clients that failed a TLS handshake or a login.", |view| {
        view.sum(|s| &s.clients_rejected)
    });
    metric("clients_shed_total", "Clients disconnected to keep to the buffer budget.", |view| {
        view.sum(|s| &s.clients_shed)
    });
    metric("received_bytes_total", "Bytes from clients.", |view| view.sum(|s| &s.bytes_read));
    metric("sent_bytes_total", "Bytes to clients.", |view| view.sum(|s| &s.bytes_written));
}

fn routes(out: &mut Exposition, pools: &[PoolView<'_>]) {
    let mut metric = each_pool(out, pools);
    metric("routes_waiting", "1 while the routes in the file are not in force.", |view| {
        view.report.routes_wait_for.is_some().into()
    });
    metric(
        "mirrored_requests_total",
        "Requests that it got as a mirror, or as a later pool of a route.",
        |view| view.pool.stats.copies(),
    );
    metric("mirror_dropped_total", "Those of them that found no room, or failed.", |view| {
        view.pool.backlog.dropped()
    });
    metric(
        "mirror_backlog_bytes",
        "The memory of the writes among them that are under way.",
        |view| view.pool.backlog.bytes() as u64,
    );
}

fn hot_keys(out: &mut Exposition, pools: &[PoolView<'_>]) {
    let mut metric = each_pool(out, pools);
    metric("absorbed_reads_total", "Reads of hot keys that went to no server.", |view| {
        view.sum(|s| &s.absorbed.reads)
    });
    metric("absorbed_bytes_total", "The bytes of their replies.", |view| {
        view.sum(|s| &s.absorbed.bytes)
    });
    metric("hot_cache_keys", "Hot keys, once for each worker that has them.", |view| {
        view.sum(|s| &s.absorbed.keys_held)
    });
    metric("hot_cache_bytes", "Their memory, which counts in the buffer budget.", |view| {
        view.sum(|s| &s.absorbed.bytes_held)
    });
}

fn journal(out: &mut Exposition, pools: &[PoolView<'_>]) {
    let mut metric = each_pool(out, pools);
    metric("journal_keys", "Keys in the journal.", |view| view.pool.journal_size().0);
    metric("journal_bytes", "The journal's size.", |view| view.pool.journal_size().1);
    metric("journal_max_bytes", "The size at which it overflows.", |view| {
        view.topology.config.journal.max_size
    });
}

fn handover(out: &mut Exposition, pools: &[PoolView<'_>]) {
    let mut metric = each_pool(out, pools);
    metric("handovers", "Edits whose handover is not finished.", |view| {
        view.topology.old_layouts.len() as u64
    });
    metric("handover_remaining_seconds", "Time until the oldest is due to be swept.", |view| {
        view.topology.old_layouts.last().map_or(0, |old| old.remaining().as_secs())
    });
    metric(
        "sweep_remaining_servers",
        "Servers that the running sweep has yet to finish.",
        |view| {
            let sweep = view.report.sweep;
            if sweep.running { sweep.servers.saturating_sub(sweep.servers_done) as u64 } else { 0 }
        },
    );
    metric("sweep_listed_keys_total", "Keys that sweeps have looked at.", |view| {
        view.report.sweep.listed
    });
    metric("sweep_moved_keys_total", "Keys that sweeps have moved.", |view| {
        view.report.sweep.moved
    });
}

fn fleet(out: &mut Exposition, pools: &[PoolView<'_>]) {
    let mut family = out.metric("fleet_info", "The name of the pool's fleet, in a label.");
    for view in pools {
        let fleet = &view.topology.config.fleet;
        if fleet.is_on() {
            family.sample(&view.labels.and("fleet", fleet.name().unwrap_or_default()), 1);
        }
    }
    let mut metric = each_pool(out, pools);
    metric("fleet_proxies", "Proxies in the fleet, this one included.", |view| {
        view.report.fleet.size
    });
    metric("fleet_awaited_proxies", "Proxies that an edit is waiting for.", |view| {
        view.report.fleet.edit_waits_for.unwrap_or(0)
    });
    metric("fleet_left_behind_proxies", "Proxies that an edit has left behind.", |view| {
        view.report.fleet.left_behind
    });
    metric("left_behind", "1 if this proxy is one of them, and otherwise 0.", |view| {
        view.report.fleet.is_left_behind.into()
    });
    metric("hints_left_total", "Hints that this proxy has left on the servers.", |view| {
        view.report.fleet.hints_left
    });
    metric("hints_replayed_total", "Hints that it has replayed, whoever left them.", |view| {
        view.report.fleet.hints_replayed
    });
    metric("fleet_flushes_total", "Servers that it has flushed for the fleet.", |view| {
        view.report.fleet.flushes
    });
}

fn replicas(out: &mut Exposition, pools: &[PoolView<'_>]) {
    let mut family = out.metric("zone_info", "The zone that this process runs in, in a label.");
    for view in pools {
        if let Some(zone) = &view.topology.config.zone {
            family.sample(&view.labels.and("zone", zone), 1);
        }
    }
    let mut family = out.metric("server_zone_info", "The server's zone, in a label.");
    for view in pools {
        for ServerView { labels, server, .. } in &view.servers {
            if let Some(zone) = &server.info().zone {
                family.sample(&labels.and("zone", zone), 1);
            }
        }
    }
    let mut family =
        out.metric("cross_zone_bytes_total", "Bytes to and from servers in other zones.");
    for view in pools {
        let labels = |direction| view.labels.and("direction", direction);
        family.sample(&labels("sent"), view.sum(|s| &s.cross_zone_sent));
        family.sample(&labels("received"), view.sum(|s| &s.cross_zone_received));
    }
    let mut metric = each_pool(out, pools);
    metric("pool_replicas", "Copies that each key has.", |view| {
        view.topology.config.copies() as u64
    });
    metric("refilled_keys_total", "Missing copies that this proxy has made.", |view| {
        view.report.refill.copied
    });
}

fn servers(out: &mut Exposition, pools: &[PoolView<'_>]) {
    each_pool(out, pools)("servers_up", "Servers that are not ejected.", |view| {
        view.servers.iter().filter(|server| server.up && server.part == Part::Present).count()
    });
    let all = || pools.iter().flat_map(|pool| &pool.servers);
    let mut family = out.metric("server_share_ratio", "The part of all keys that it owns.");
    all().for_each(|view| family.sample(&view.labels, view.share));
    let mut metric = |name, help, value: fn(&ServerView) -> u64| {
        let mut family = out.metric(name, help);
        all().for_each(|view| family.sample(&view.labels, value(view)));
    };
    metric("server_up", "0 while it is ejected, and otherwise 1.", |view| view.up.into());
    metric("server_leaving", "1 if it has been removed and its handover is not over.", |view| {
        (view.part == Part::Leaving).into()
    });
    metric("server_ejections_total", "Times that it was ejected.", |view| {
        view.server.stats.sum(|stats| &stats.ejections)
    });
    metric("server_hints_waiting", "The fleet's hints that wait for it.", |view| {
        view.hints_waiting
    });
    metric("server_refilling", "1 while it may lack copies, and otherwise 0.", |view| {
        view.is_refilling.into()
    });
    metric("server_hits_total", "Reads that found their key on it.", |view| view.tally.hits);
    metric("server_misses_total", "Reads that did not.", |view| view.tally.misses);
    metric("server_errors_total", "Requests that it did not answer.", |view| view.tally.errors);
    metric("server_refusals_total", "Requests that it answered with an error.", |view| {
        view.server.stats.sum(|stats| &stats.refusals)
    });
    let mut family =
        out.histogram("server_latency_seconds", "The time that it took to answer, or to time out.");
    for ServerView { labels, server, tally, .. } in all() {
        let micros = server.stats.sum(|stats| &stats.latency.sum);
        family.buckets(labels, &tally.latency, micros as f64 / 1e6);
    }
}
