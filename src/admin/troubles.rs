//! Picks out what is wrong in a [`Status`], so that the page and `mcring status` can say that first.

use std::{cmp::Reverse, time::Duration};

use super::status::{Certificate, Health, Pool, Server, Status, Trouble};

/// The share of requests that may fail, and the shares of limits that may be used, before that is trouble.
const FAILING: f64 = 0.01;
const NEARLY_FULL: f64 = 0.8;
const RENEWAL: Duration = Duration::from_hours(14 * 24);
/// The most servers that one sentence names.
const NAMED: usize = 5;

/// The worst first.
pub fn of(status: &Status) -> Vec<Trouble> {
    let mut troubles = Vec::new();
    let mut add = |pool: Option<&Pool>, severity, text| {
        troubles.push(Trouble { severity, pool: pool.map(|pool| pool.name.clone()), text });
    };
    for pool in &status.pools {
        if pool.servers.iter().all(|server| !server.is_up()) {
            add(Some(pool), Health::Down, none_up(pool));
        }
        of_pool(pool, status.slow_request_seconds)
            .for_each(|text| add(Some(pool), Health::Degraded, text));
    }
    of_process(status).for_each(|text| add(None, Health::Degraded, text));
    troubles.sort_by_key(|trouble| Reverse(trouble.severity));
    troubles
}

fn of_process(status: &Status) -> impl Iterator<Item = String> {
    let Status { state, usage, reload_error, restart_needed, .. } = status;
    let troubles = [
        (state != "ready").then(|| format!("The proxy is not ready: {state}.")),
        reload_error.as_ref().map(|cause| {
            format!("The last reload was refused, so the earlier settings still apply: {cause}")
        }),
        (!restart_needed.is_empty())
            .then(|| format!("A saved change awaits a restart: {}.", restart_needed.join(", "))),
        is_nearly_full(usage.clients, usage.max_clients).then(|| {
            format!("{} of at most {} clients are connected.", usage.clients, usage.max_clients)
        }),
        is_nearly_full(usage.buffer_bytes, usage.buffer_budget_bytes).then(|| {
            "buffer_budget is nearly used up, so clients are slowed, and may be disconnected."
                .into()
        }),
    ];
    troubles.into_iter().flatten()
}

fn none_up(pool: &Pool) -> String {
    match pool.servers.len() {
        0 => "No server is up: discovery has found none.".into(),
        1 => "No server is up: the only one is ejected.".into(),
        count => format!("No server is up: all {count} are ejected."),
    }
}

fn of_pool(pool: &Pool, slow_seconds: f64) -> impl Iterator<Item = String> {
    let those = |test: &dyn Fn(&Server) -> bool| named(pool.servers.iter().filter(|it| test(it)));
    let (all, up) = (pool.servers.len(), pool.servers.iter().filter(|it| it.is_up()).count());
    let failing = pool.traffic.errors_per_second / pool.traffic.requests_per_second;
    let is_slow =
        |server: &Server| server.traffic.p99_seconds.is_some_and(|p99| p99 > slow_seconds);
    let troubles = [
        those(&|server| up > 0 && !server.is_up()).map(|names| {
            format!(
                "{} of {all} servers {} ejected: {names}.",
                all - up,
                if all - up == 1 { "is" } else { "are" }
            )
        }),
        named(pool.leaving_servers.iter().filter(|it| !it.is_up())).map(|names| {
            format!("Removed, and out of reach before its keys have moved, so those miss: {names}.")
        }),
        named(pool.joining_servers.iter().filter(|it| !it.is_up()))
            .map(|names| format!("Added to the file, but out of reach: {names}.")),
        (failing > FAILING).then(|| format!("{:.1}% of requests fail.", failing.min(1.0) * 100.0)),
        those(&|server| server.is_up() && is_slow(server))
            .map(|names| format!("Slow, with a p99 above {} ms: {names}.", slow_seconds * 1e3)),
        those(&|server| server.is_up() && server.refill.is_some())
            .map(|names| format!("Short of copies, and being refilled: {names}.")),
        pool.fleet.as_ref().filter(|fleet| fleet.is_left_behind).map(|_| {
            "This proxy was left behind by an edit. Give it the file that the others have.".into()
        }),
        waiting_edit(pool),
        is_nearly_full(pool.journal_bytes, pool.journal_max_bytes).then(|| {
            "The journal of writes that ejected servers have missed is nearly full.".into()
        }),
    ];
    troubles.into_iter().flatten().chain(pool.certificates.iter().filter_map(expiring))
}

fn waiting_edit(pool: &Pool) -> Option<String> {
    let fleet = pool.fleet.as_ref().filter(|fleet| !fleet.is_left_behind)?;
    let count = fleet.edit_waits_for.filter(|&count| count > 0)?;
    Some(match pool.servers_wait_for {
        Some(_) => format!(
            "This proxy's edit is not in force, because {count} of the fleet's proxies lack it."
        ),
        None => "Other proxies have an edit that this proxy's file lacks, and are waiting for it."
            .into(),
    })
}

fn expiring(Certificate { table, file, expires, seconds_left }: &Certificate) -> Option<String> {
    let verb = if *seconds_left == 0 { "expired" } else { "expires" };
    (*seconds_left < RENEWAL.as_secs())
        .then(|| format!("The certificate in {table}.{file} {verb} at {expires}."))
}

fn is_nearly_full(used: usize, limit: usize) -> bool {
    used as f64 > limit as f64 * NEARLY_FULL
}

/// `None` if there are none.
fn named<'a>(mut servers: impl Iterator<Item = &'a Server>) -> Option<String> {
    let names: Vec<_> = servers.by_ref().take(NAMED).map(|server| server.name.as_str()).collect();
    match (names.join(", "), servers.count()) {
        _ if names.is_empty() => None,
        (names, 0) => Some(names),
        (names, more) => Some(format!("{names} and {more} more")),
    }
}
