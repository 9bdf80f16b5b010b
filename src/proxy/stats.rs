//! The answer to `stats`: one pool's own figures, under the names that memcached's tools look for.

use std::{sync::atomic::Ordering::Relaxed, time::SystemTime};

use super::router::Router;
use crate::{
    protocol::{Op, StatsGroup, VERSION},
    telemetry::{Counter, PoolStats},
};

type Stats = Vec<(&'static str, String)>;

pub fn report(group: StatsGroup, router: &Router) -> Stats {
    match group {
        StatsGroup::General => general(router),
        StatsGroup::Settings => settings(router),
        StatsGroup::Empty => Vec::new(),
    }
}

fn general(router: &Router) -> Stats {
    let (shared, topology) = (&router.shared, router.topology());
    let sum = |counter: fn(&PoolStats) -> &Counter| router.pool.stats.sum(counter);
    let commands = |names: &[&str]| -> u64 {
        let wanted = Op::NAMES.iter().enumerate().filter(|(_, name)| names.contains(name));
        wanted.map(|(index, _)| router.pool.stats.sum(|stats| &stats.commands[index])).sum()
    };
    let unix_time = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let numbers = [
        ("pointer_size", usize::BITS.into()),
        ("max_connections", shared.max_clients.load(Relaxed) as u64),
        ("curr_connections", router.pool.stats.clients()),
        ("total_connections", sum(|stats| &stats.clients_opened)),
        ("rejected_connections", sum(|stats| &stats.clients_refused)),
        ("cmd_get", commands(&["get", "gets", "gat", "gats", "mg"])),
        ("cmd_set", commands(&["set", "add", "replace", "append", "prepend", "cas", "ms"])),
        ("cmd_flush", sum(|stats| &stats.flushes)),
        ("cmd_touch", commands(&["touch", "gat", "gats"])),
        ("cmd_meta", commands(&["me"])),
        ("get_hits", sum(|stats| &stats.lookups.hits)),
        ("get_misses", sum(|stats| &stats.lookups.misses)),
        ("bytes_read", sum(|stats| &stats.bytes_read)),
        ("bytes_written", sum(|stats| &stats.bytes_written)),
        ("threads", shared.workers as u64),
        ("servers", topology.endpoints.len() as u64),
        (
            "servers_ejected",
            topology.endpoints.iter().filter(|endpoint| endpoint.is_none()).count() as u64,
        ),
    ];
    let mut stats = vec![
        ("pid", std::process::id().to_string()),
        ("uptime", shared.started.elapsed().as_secs().to_string()),
        ("time", unix_time.as_secs().to_string()),
        ("version", VERSION.to_owned()),
    ];
    stats.extend(numbers.map(|(name, number)| (name, number.to_string())));
    stats
}

fn settings(router: &Router) -> Stats {
    vec![
        ("maxconns", router.shared.max_clients.load(Relaxed).to_string()),
        ("num_threads", router.shared.workers.to_string()),
        ("item_size_max", router.limits.max_value_size.to_string()),
        ("cas_enabled", "yes".to_owned()),
        ("flush_enabled", if router.limits.allow_flush { "yes" } else { "no" }.to_owned()),
        ("binding_protocol", "auto-negotiate".to_owned()),
    ]
}
