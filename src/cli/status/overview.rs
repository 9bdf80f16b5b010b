//! `mcring status` with no flag: how a proxy, its pools and their servers are doing.

use std::io::{self, Write};

use bytesize::ByteSize;

use super::figures::{NOTHING, duration, latency, rate, size, text};
use crate::{
    admin::status::{
        Absorbed, Ejection, Fleet, HotKey, Mirror, Mirrored, Pool, Refill, Routing, Server, Status,
        Traffic, Trouble, printable,
    },
    cli::table::{self, line},
    config::Percent,
};

const EVENTS: usize = 8;

pub fn describe(out: &mut impl Write, status: &Status) -> io::Result<()> {
    let Status { version, state, usage, .. } = status;
    let named = |name, value: &Option<String>| value.as_ref().map(|it| format!(", {name} {it}"));
    let heading = format!(
        "mcring {version}: {state}, up {}, {} of {} clients, {} of {} buffered{}{}",
        duration(status.uptime_seconds),
        usage.clients,
        usage.max_clients,
        ByteSize(usage.buffer_bytes as u64),
        ByteSize(usage.buffer_budget_bytes as u64),
        named("host", &status.host).unwrap_or_default(),
        named("settings", &status.settings_hash).unwrap_or_default(),
    );
    line(out, &heading)?;
    if let Some(cause) = &status.reload_error {
        line(out, &format!("the last reload was refused: {cause}"))?;
    }
    for pool in &status.pools {
        writeln!(out)?;
        describe_pool(out, pool)?;
    }
    if !status.events.is_empty() {
        writeln!(out, "\nrecent events")?;
    }
    for event in status.events.iter().take(EVENTS) {
        let pool = event.pool.as_ref().map_or(String::new(), |pool| format!("{pool}: "));
        line(out, &format!("  {}  {pool}{}", event.time, event.text))?;
    }
    if !status.warnings.is_empty() {
        writeln!(out, "\nwarnings about the settings")?;
    }
    status.warnings.iter().try_for_each(|warning| line(out, &format!("  {warning}")))?;
    // Last, where a terminal shows it however many servers there are.
    if !status.troubles.is_empty() {
        writeln!(out, "\nneeds attention")?;
    }
    for Trouble { pool, text, .. } in &status.troubles {
        let pool = pool.as_ref().map_or(String::new(), |pool| format!("{pool}: "));
        line(out, &format!("  {pool}{text}"))?;
    }
    Ok(())
}

fn describe_pool(out: &mut impl Write, pool: &Pool) -> io::Result<()> {
    let Pool { name, listen, placement, journal_keys, .. } = pool;
    let zone = pool.zone.as_ref().map_or(String::new(), |it| format!(", this proxy in zone {it}"));
    let listener =
        if listen.is_empty() { "with no listener".into() } else { format!("on {listen}") };
    line(out, &format!("pool {name} {listener}, placement {placement}{zone}"))?;
    let heading = [
        "server",
        "state",
        "weight",
        "share",
        "requests/s",
        "hit rate",
        "p99",
        "errors",
        "version",
    ];
    let mut rows: Vec<Vec<_>> = vec![heading.map(String::from).into()];
    let parts = [
        (&pool.servers, ""),
        (&pool.leaving_servers, "leaving"),
        (&pool.joining_servers, "joining"),
    ];
    let servers =
        || parts.iter().flat_map(|&(servers, part)| servers.iter().map(move |it| (it, part)));
    rows.extend(servers().map(|(server, part)| server_row(server, part)));
    let whole = ["(pool)", "", "", ""].map(String::from);
    rows.push([whole, figures(&pool.traffic, pool.errors)].concat());
    let has_zones = servers().any(|(server, _)| server.zone.is_some());
    if has_zones {
        let zones = servers().map(|(server, _)| server.zone.as_deref().unwrap_or(NOTHING));
        let column = ["zone"].into_iter().chain(zones).chain([""]);
        rows.iter_mut().zip(column).for_each(|(row, zone)| row.insert(1, printable(zone)));
    }
    table::write(out, 2 + usize::from(has_zones), &rows)?;
    for (Server { name, address, ejection, .. }, _) in servers() {
        if let Some(Ejection { seconds_ago, cause, .. }) = ejection {
            let at = if name.ends_with(address) { String::new() } else { format!(" at {address}") };
            line(
                out,
                &format!("  {name}{at} was ejected {} ago: {cause}", duration(*seconds_ago)),
            )?;
        }
    }
    describe_routing(out, &pool.routing, &pool.mirrored)?;
    if pool.replicas > 1 {
        describe_copies(out, pool)?;
    }
    if *journal_keys > 0 {
        writeln!(out, "  keys in the journal: {journal_keys}")?;
    }
    if let Some(fleet) = &pool.fleet {
        describe_fleet(out, fleet, &pool.servers)?;
    }
    if let Some(handover) = &pool.handover {
        line(out, &format!("  handover: {handover}"))?;
    }
    describe_hot_keys(out, pool)
}

fn describe_hot_keys(out: &mut impl Write, pool: &Pool) -> io::Result<()> {
    if let Some(absorbed) = &pool.absorbed {
        let Absorbed { reads_per_second, bytes_per_second, keys_held, bytes_held, .. } = *absorbed;
        let (reads, held) = (rate(reads_per_second), ByteSize::b(bytes_held));
        let bytes = size(bytes_per_second);
        writeln!(
            out,
            "  absorbed: {reads} reads/s and {bytes}/s, from {keys_held} hot keys in {held} of memory"
        )?;
    }
    if pool.hot_keys.as_ref().is_some_and(Vec::is_empty) {
        return writeln!(out, "  hot keys: none stands out");
    }
    for (title, keys) in [("hot key", &pool.hot_keys), ("by bytes", &pool.hot_keys_by_bytes)] {
        let Some(keys) = keys else { continue };
        let mut rows =
            vec![[title, "server", "requests/s", "bytes/s", "absorbed"].map(String::from).into()];
        rows.extend(keys.iter().map(key_row));
        writeln!(out)?;
        table::write(out, 2, &rows)?;
    }
    Ok(())
}

fn describe_routing(
    out: &mut impl Write,
    routing: &Routing,
    mirrored: &Mirrored,
) -> io::Result<()> {
    let Routing { routes, pools, waiting_for, spare, mirror } = routing;
    let to = if pools.is_empty() { String::new() } else { format!(", to {}", pools.join(", ")) };
    let lines = [
        (*routes > 0).then(|| format!("routes: {routes}{to}")),
        waiting_for.as_deref().map(|wait| match wait {
            "purge" => "the file's routes are waiting until old items have been deleted".to_owned(),
            _ => "the file's routes are waiting for proxies that have others".to_owned(),
        }),
        spare.as_ref().map(|spare| format!("spare: {spare}")),
        mirror.as_ref().map(|Mirror { pool, share }| {
            format!("mirror: {} of the keys, to {pool}", Percent(*share))
        }),
        (mirrored.requests > 0).then(|| {
            format!(
                "requests copied here: {}, of which {} dropped",
                mirrored.requests, mirrored.dropped
            )
        }),
    ];
    lines.iter().flatten().try_for_each(|text| line(out, &format!("  {text}")))
}

fn describe_copies(out: &mut impl Write, pool: &Pool) -> io::Result<()> {
    let obstacle = |Server { name, state, refill, .. }: &Server| match state.as_str() {
        "up" => refill.as_ref().map(|_| format!("{name} is refilling")),
        _ => Some(format!("{name} is {state}")),
    };
    let mut obstacles: Vec<_> = pool.servers.iter().filter_map(obstacle).collect();
    // Until it ends, a key's new places may lack their copies.
    obstacles.extend(pool.handover.as_ref().map(|_| "a handover is under way".into()));
    let verdict = match obstacles.is_empty() {
        true => "it is safe to restart one server: all are up, and none is refilling".into(),
        false => format!("do not restart a server yet: {}", obstacles.join(", ")),
    };
    line(out, &format!("  {} copies of each key; {verdict}", pool.replicas))?;
    for Server { name, refill, .. } in &pool.servers {
        if let Some(Refill { percent, keys, waiting }) = refill {
            let waiting = if *waiting { ", waiting for a server that is out" } else { "" };
            let noun = if *keys == 1 { "key" } else { "keys" };
            line(out, &format!("  refill of {name}: {percent}%, {keys} {noun} copied{waiting}"))?;
        }
    }
    Ok(())
}

fn describe_fleet(out: &mut impl Write, fleet: &Fleet, servers: &[Server]) -> io::Result<()> {
    let Fleet { hints_left, hints_replayed, flushes, .. } = *fleet;
    let name = fleet.name.as_ref().map_or(String::new(), |name| format!(" {name}"));
    let mut parts = vec![proxies(fleet.size)];
    if let Some(count) = fleet.edit_waits_for {
        parts.push(format!("an edit is waiting for {}", proxies(count)));
    }
    if fleet.left_behind > 0 {
        parts.push(format!("{} left behind", proxies(fleet.left_behind)));
    }
    line(out, &format!("  fleet{name}: {}", parts.join("; ")))?;
    if fleet.is_left_behind {
        writeln!(out, "  this proxy was left behind: give it the file that the others have")?;
    }
    let waiting = servers.iter().filter(|server| server.hints_waiting > 0);
    let waiting = waiting.map(|server| format!("{} for {}", server.hints_waiting, server.name));
    let waiting = waiting.collect::<Vec<_>>().join(", ");
    if !waiting.is_empty() {
        line(out, &format!("  hints waiting: {waiting}"))?;
    }
    if hints_left > 0 || hints_replayed > 0 {
        writeln!(
            out,
            "  hints since this proxy started: {hints_left} written, {hints_replayed} replayed"
        )?;
    }
    if flushes > 0 {
        writeln!(out, "  servers that this proxy flushed for the fleet: {flushes}")?;
    }
    Ok(())
}

fn proxies(count: u64) -> String {
    format!("{count} {}", if count == 1 { "proxy" } else { "proxies" })
}

/// `part` is empty for a server of the present layout.
fn server_row(server: &Server, part: &str) -> Vec<String> {
    let Server { name, state, weight, share, traffic, errors, version, .. } = server;
    let standing = match part {
        "" => [printable(state), weight.to_string(), Percent(*share).to_string()],
        _ if server.is_up() => [part, NOTHING, NOTHING].map(String::from),
        _ => [&format!("{part}, {}", printable(state)), NOTHING, NOTHING].map(String::from),
    };
    [&[printable(name)][..], &standing, &figures(traffic, *errors), &[text(version.as_ref())]]
        .concat()
}

fn figures(traffic: &Traffic, errors: u64) -> [String; 4] {
    [
        rate(traffic.requests_per_second),
        traffic.hit_rate.map_or(NOTHING.into(), |part| format!("{:.1}%", part * 100.0)),
        latency(traffic.p99_seconds),
        errors.to_string(),
    ]
}

fn key_row(hot: &HotKey) -> Vec<String> {
    let HotKey { key, server, requests_per_second, bytes_per_second, absorbed } = hot;
    vec![
        printable(key),
        text(server.as_ref()),
        rate(*requests_per_second),
        size(*bytes_per_second),
        Percent(*absorbed).to_string(),
    ]
}
