//! `mcring status`: how a running proxy and its servers are doing.

use std::{
    io::{self, IsTerminal, Write},
    thread,
    time::Duration,
};

use bytesize::ByteSize;
use clap::Args;
use hyper::StatusCode;

use super::{
    Failure,
    admin::{Admin, Target},
    logging::note,
    table,
};
use crate::{
    admin::status::{
        self, Absorbed, Fleet, Handover, HotKey, Mirror, Mirrored, Pool, Refill, Routing, Server,
        Traffic, printable,
    },
    config::Percent,
};

const REFRESH: Duration = Duration::from_secs(1);
const EVENTS: usize = 5;
const NOTHING: &str = "-";

#[derive(Args)]
#[command(after_help = "Examples:
  mcring status --watch
  mcring status --admin 127.0.0.1:9211 --json")]
pub(super) struct Status {
    #[command(flatten)]
    target: Target,
    /// Refresh every second, until interrupted
    #[arg(long)]
    watch: bool,
    /// Print one line of JSON
    #[arg(long)]
    json: bool,
}

impl Status {
    pub fn run(self) -> Result<(), Failure> {
        let (admin, mut out) = (self.target.find()?, io::stdout().lock());
        let mut frame = frame_of(&admin, self.json)?;
        if !self.watch {
            return Ok(out.write_all(frame.as_bytes())?);
        }
        let redraws = out.is_terminal() && !self.json;
        loop {
            match redraws {
                true => redraw(&mut out, &frame)?,
                false => out.write_all(frame.as_bytes())?,
            }
            thread::sleep(REFRESH);
            // A proxy that has answered once may only be restarting.
            frame = match frame_of(&admin, self.json) {
                Ok(frame) if redraws || self.json => frame,
                Ok(frame) => format!("\n{frame}"),
                Err(failure) if redraws => format!("{failure}\n"),
                Err(failure) => {
                    note("warning", &failure);
                    String::new()
                }
            };
        }
    }
}

fn frame_of(admin: &Admin, json: bool) -> Result<String, Failure> {
    let (StatusCode::OK, body) = admin.get("/status.json")? else { return Err(admin.stranger()) };
    let status = serde_json::from_slice(&body).map_err(|_| admin.stranger())?;
    if json {
        return Ok(format!("{}\n", String::from_utf8_lossy(body.trim_ascii())));
    }
    let mut text = Vec::new();
    describe(&mut text, &status)?;
    Ok(String::from_utf8_lossy(&text).into_owned())
}

/// Writes over the last frame, which does not flicker as clearing would, and never scrolls its top away.
fn redraw(out: &mut io::StdoutLock<'_>, frame: &str) -> io::Result<()> {
    let size =
        rustix::termios::tcgetwinsize(&*out).ok().filter(|size| size.ws_row > 1 && size.ws_col > 1);
    let (rows, columns) =
        size.map_or((usize::MAX, usize::MAX), |size| (size.ws_row.into(), size.ws_col.into()));
    let mut screen = String::from("\x1b[H");
    for line in frame.lines().take(rows - 1) {
        screen.extend(line.chars().take(columns - 1).chain("\x1b[K\n".chars()));
    }
    match frame.lines().skip(rows - 1).count() {
        0 => write!(out, "{screen}\x1b[J")?,
        more => write!(out, "{screen}({more} more lines)\x1b[J")?,
    }
    out.flush()
}

fn describe(out: &mut impl Write, status: &status::Status) -> io::Result<()> {
    let status::Status { version, state, usage, .. } = status;
    let heading = format!(
        "mcring {version}: {state}, up {}, {} of {} clients, {} of {} buffered",
        duration(status.uptime_seconds),
        usage.clients,
        usage.max_clients,
        ByteSize(usage.buffer_bytes as u64),
        ByteSize(usage.buffer_budget_bytes as u64),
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
    rows.extend(pool.servers.iter().map(server_row));
    let whole = ["(pool)", "", "", ""].map(String::from);
    rows.push([whole, figures(&pool.traffic, pool.errors)].concat());
    let has_zones = pool.servers.iter().any(|server| server.zone.is_some());
    if has_zones {
        let zones = pool.servers.iter().map(|server| server.zone.as_deref().unwrap_or(NOTHING));
        let column = ["zone"].into_iter().chain(zones).chain([""]);
        rows.iter_mut().zip(column).for_each(|(row, zone)| row.insert(1, printable(zone)));
    }
    table::write(out, 2 + usize::from(has_zones), &rows)?;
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
        line(out, &format!("  handover: {}", progress(handover)))?;
    }
    describe_hot_keys(out, pool)
}

fn describe_hot_keys(out: &mut impl Write, pool: &Pool) -> io::Result<()> {
    if let Some(absorbed) = &pool.absorbed {
        let Absorbed { reads_per_second, bytes_per_second, keys_held, bytes_held, .. } = *absorbed;
        let (reads, held) = (rate(reads_per_second), ByteSize::b(bytes_held));
        let bytes = ByteSize::b(bytes_per_second as u64);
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
        writeln!(out, "  hints by this proxy: {hints_left} left, {hints_replayed} replayed")?;
    }
    if flushes > 0 {
        writeln!(out, "  servers that this proxy flushed for the fleet: {flushes}")?;
    }
    Ok(())
}

fn proxies(count: u64) -> String {
    format!("{count} {}", if count == 1 { "proxy" } else { "proxies" })
}

fn server_row(
    Server { name, state, weight, share, traffic, errors, version, .. }: &Server,
) -> Vec<String> {
    let standing =
        [printable(name), printable(state), weight.to_string(), Percent(*share).to_string()];
    let version = printable(version.as_deref().unwrap_or(NOTHING));
    [&standing[..], &figures(traffic, *errors), &[version]].concat()
}

fn figures(traffic: &Traffic, errors: u64) -> [String; 4] {
    [
        rate(traffic.requests_per_second),
        traffic.hit_rate.map_or(NOTHING.into(), |part| format!("{:.1}%", part * 100.0)),
        traffic.p99_seconds.map_or(NOTHING.into(), |seconds| format!("{:.2}ms", seconds * 1e3)),
        errors.to_string(),
    ]
}

fn key_row(hot: &HotKey) -> Vec<String> {
    let HotKey { key, server, requests_per_second, bytes_per_second, absorbed } = hot;
    let server = server.as_deref().unwrap_or(NOTHING);
    vec![
        printable(key),
        printable(server),
        rate(*requests_per_second),
        ByteSize::b(*bytes_per_second as u64).to_string(),
        Percent(*absorbed).to_string(),
    ]
}

fn progress(handover: &Handover) -> String {
    let mut parts = vec![match (&handover.sweep, handover.remaining_seconds) {
        (Some(sweep), _) => format!(
            "sweeping, {} of {} servers done, {} keys moved in all",
            sweep.servers_done, sweep.servers, sweep.keys_moved
        ),
        (None, 0) => "waiting for the sweep".into(),
        (None, seconds) => format!("the sweep starts in {}", duration(seconds)),
    }];
    if handover.edits > 1 {
        parts.push(format!("{} edits", handover.edits));
    }
    if !handover.leaving.is_empty() {
        parts.push(format!("keep running: {}", handover.leaving.join(", ")));
    }
    parts.join("; ")
}

fn rate(per_second: f64) -> String {
    let decimals = usize::from(per_second > 0.0 && per_second < 10.0);
    format!("{per_second:.decimals$}")
}

fn duration(seconds: u64) -> humantime::FormattedDuration {
    humantime::format_duration(Duration::from_secs(seconds))
}

fn line(out: &mut impl Write, text: &str) -> io::Result<()> {
    writeln!(out, "{}", printable(text))
}
