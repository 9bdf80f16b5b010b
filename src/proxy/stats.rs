//! The answer to `stats`, under the names that memcached's tools look for.
//!
//! Figures about clients are the listener's own, and those about commands are the sums over the pools that answer
//! for it. Those about items and memory are the sums over the servers of every pool that its routes name, which are
//! asked only when a client wants them.

use std::{fs, sync::Arc, time::SystemTime};

use super::frontend::View;
use crate::{
    pool::{Pool, routing::Part},
    protocol::{Op, Stats, StatsGroup, Tally, VERSION},
    telemetry::{Counter, PoolStats},
};

/// The servers' general figures that mean the same of a pool. One that no server gives is zero.
const SUMMED: [&str; 42] = [
    "get_expired",
    "get_flushed",
    "store_too_large",
    "store_no_memory",
    "limit_maxbytes",
    "hash_power_level",
    "hash_bytes",
    "hash_is_expanding",
    "slab_reassign_rescues",
    "slab_reassign_chunk_rescues",
    "slab_reassign_evictions_nomem",
    "slab_reassign_inline_reclaim",
    "slab_reassign_busy_items",
    "slab_reassign_busy_deletes",
    "slab_reassign_running",
    "slabs_moved",
    "lru_crawler_running",
    "lru_crawler_starts",
    "lru_maintainer_juggles",
    "malloc_fails",
    "response_obj_oom",
    "response_obj_count",
    "response_obj_bytes",
    "read_buf_oom",
    "read_buf_bytes",
    "bytes",
    "curr_items",
    "total_items",
    "slab_global_page_pool",
    "expired_unfetched",
    "evicted_unfetched",
    "evicted_active",
    "evictions",
    "reclaimed",
    "crawler_reclaimed",
    "crawler_items_checked",
    "lrutail_reflocked",
    "moves_to_cold",
    "moves_to_warm",
    "moves_within_lru",
    "direct_reclaims",
    "lru_bumps_dropped",
];

type Report = Vec<(String, String)>;

/// Whether the servers must be asked before `group` can be reported.
pub fn must_ask_servers(group: StatsGroup, view: View<'_>) -> bool {
    let lacks = |pool: &Arc<Pool>| pool.stats_cache.fresh(source(group)).is_none();
    group != StatsGroup::Empty && view.frontend.routed.routing.from(Part::Follows).any(lacks)
}

/// The servers' group from which the figures of `group` come.
pub fn source(group: StatsGroup) -> StatsGroup {
    if group == StatsGroup::Settings { StatsGroup::General } else { group }
}

pub fn report(group: StatsGroup, view: View<'_>) -> Report {
    let pools = view.frontend.routed.routing.from(Part::Follows);
    let servers =
        match &pools.filter_map(|it| it.stats_cache.last(source(group))).collect::<Vec<_>>()[..] {
            [only] => only.clone(),
            several => Stats::sum(several.iter().map(Arc::as_ref)).into(),
        };
    match group {
        StatsGroup::General => general(view, &servers),
        StatsGroup::Settings => settings(view, &servers),
        StatsGroup::Slabs | StatsGroup::Items | StatsGroup::Empty => {
            servers.iter().map(stat).collect()
        }
    }
}

fn general(view: View<'_>, servers: &Stats) -> Report {
    let (router, routing) = (view.home, &view.frontend.routed.routing);
    let (shared, topology) = (&router.shared, router.topology());
    let sum = |counter: fn(&PoolStats) -> &Counter| router.pool.stats.sum(counter);
    let of_pools = |counter: &dyn Fn(&PoolStats) -> &Counter| -> u64 {
        routing.from(Part::Answers).map(|pool| pool.stats.sum(counter)).sum()
    };
    let commands = |names: &[&str]| -> u64 {
        let wanted = Op::NAMES.iter().enumerate().filter(|(_, name)| names.contains(name));
        wanted.map(|(index, _)| of_pools(&|stats| &stats.commands[index])).sum()
    };
    let unix_time = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let (clients, max_clients) = (router.pool.stats.clients(), shared.max_clients.get());
    let (logs_in, bad_logins) =
        (topology.config.auth.is_some(), sum(|stats| &stats.clients_rejected));
    let topologies: Vec<_> = routing.from(Part::Follows).map(|pool| pool.topology()).collect();
    let peers = || topologies.iter().flat_map(|topology| topology.present());
    let mut report = vec![
        stat(("pid", std::process::id())),
        stat(("uptime", shared.started.elapsed().as_secs())),
        stat(("time", unix_time.as_secs())),
        stat(("version", VERSION)),
        stat(("pointer_size", usize::BITS)),
    ];
    report.extend(["rusage_user", "rusage_system"].into_iter().zip(processor_times()).map(stat));
    let own = [
        ("max_connections", max_clients as u64),
        ("curr_connections", clients),
        ("total_connections", sum(|stats| &stats.clients_opened)),
        ("rejected_connections", sum(|stats| &stats.clients_refused)),
        ("connection_structures", clients),
        ("cmd_get", commands(&["get", "gets", "gat", "gats", "mg"])),
        ("cmd_set", commands(&["set", "add", "replace", "append", "prepend", "cas", "ms"])),
        ("cmd_flush", sum(|stats| &stats.flushes)),
        ("cmd_touch", commands(&["touch", "gat", "gats"])),
        ("cmd_meta", commands(&["me"])),
        ("get_hits", of_pools(&|stats| &stats.lookups.hits)),
        ("get_misses", of_pools(&|stats| &stats.lookups.misses)),
        ("cas_badval", of_pools(&|stats| &stats.cas_conflicts)),
        ("auth_cmds", if logs_in { sum(|stats| &stats.clients_opened) + bad_logins } else { 0 }),
        ("auth_errors", if logs_in { bad_logins } else { 0 }),
        ("bytes_read", sum(|stats| &stats.bytes_read)),
        ("bytes_written", sum(|stats| &stats.bytes_written)),
        // At its limit the proxy turns clients away, and it never makes one give up its turn.
        ("accepting_conns", 1),
        ("listen_disabled_num", 0),
        ("time_in_listen_disabled_us", 0),
        ("conn_yields", 0),
        ("threads", shared.mailboxes.len() as u64),
        ("servers", peers().count() as u64),
        ("servers_ejected", peers().filter(|peer| !peer.is_up).count() as u64),
        ("fleet_size", router.pool.report().fleet.size),
    ];
    report.extend(own.map(stat));
    for (index, name) in Tally::NAMES.iter().enumerate() {
        report.push(stat((format!("{name}_hits"), of_pools(&|stats| &stats.tallies[index].hits))));
        report.push(stat((
            format!("{name}_misses"),
            of_pools(&|stats| &stats.tallies[index].misses),
        )));
    }
    report.extend(SUMMED.map(|name| stat((name, servers.number(name).unwrap_or(0)))));
    report
}

fn settings(View { frontend, home: router, .. }: View<'_>, servers: &Stats) -> Report {
    vec![
        stat(("maxbytes", servers.number("limit_maxbytes").unwrap_or(0))),
        stat(("maxconns", router.shared.max_clients.get())),
        stat(("num_threads", router.shared.mailboxes.len())),
        stat(("item_size_max", frontend.limits.max_value_size)),
        stat(("cas_enabled", "yes")),
        stat(("flush_enabled", if frontend.limits.allow_flush { "yes" } else { "no" })),
        stat(("binding_protocol", "auto-negotiate")),
    ]
}

/// The process's time in user mode and in the kernel, as seconds and six digits of microseconds.
fn processor_times() -> [String; 2] {
    let status = fs::read_to_string("/proc/self/stat").unwrap_or_default();
    // The fields are counted from the end of the program's name, which may hold spaces.
    let after_name = status.rsplit(')').next().unwrap_or_default();
    let per_second = rustix::param::clock_ticks_per_second().max(1);
    [11, 12].map(|field| {
        let ticks = after_name.split_whitespace().nth(field).and_then(|ticks| ticks.parse().ok());
        let ticks: u64 = ticks.unwrap_or(0);
        format!("{}.{:06}", ticks / per_second, ticks % per_second * 1_000_000 / per_second)
    })
}

fn stat((name, value): (impl ToString, impl ToString)) -> (String, String) {
    (name.to_string(), value.to_string())
}
