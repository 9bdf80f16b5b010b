//! The shape of `/status.json`, which the page and `mcring status` show. docs/metrics.md describes it.
//!
//! A command may be asking an older proxy, so every field that the first release lacked has a default.

use std::{fmt, time::Duration};

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    /// `ready`, or why not.
    pub state: String,
    /// That of the worst of `troubles`.
    #[serde(default)]
    pub health: Health,
    #[serde(default)]
    pub troubles: Vec<Trouble>,
    #[serde(default)]
    pub host: Option<String>,
    pub uptime_seconds: u64,
    #[serde(flatten)]
    pub usage: Usage,
    /// Why the last reload was refused, if it was.
    pub reload_error: Option<String>,
    /// Of the settings in force.
    #[serde(default)]
    pub settings_hash: Option<String>,
    /// The settings that the file has changed, and that keep their values until a restart.
    #[serde(default)]
    pub restart_needed: Vec<String>,
    /// What is valid in the settings in force, but probably not meant.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// `None` if the settings came from flags.
    #[serde(default)]
    pub file: Option<File>,
    #[serde(default)]
    pub slow_request_seconds: f64,
    pub pools: Vec<Pool>,
    /// Newest first.
    pub events: Vec<Event>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    #[default]
    Ok,
    Degraded,
    /// Some pool has no server up.
    Down,
}

#[derive(Serialize, Deserialize)]
pub struct Trouble {
    pub severity: Health,
    pub pool: Option<String>,
    pub text: String,
}

/// The configuration file, as the proxy last applied or refused it.
#[derive(Serialize, Deserialize)]
pub struct File {
    pub path: String,
    /// `None` if it is unreadable, or is not TOML.
    pub settings_hash: Option<String>,
    /// It was unchanged at that time.
    pub checked_seconds_ago: Option<f64>,
}

/// What the process uses of its limits.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Usage {
    pub clients: usize,
    pub max_clients: usize,
    pub buffer_bytes: usize,
    pub buffer_budget_bytes: usize,
}

#[derive(Serialize, Deserialize)]
pub struct Pool {
    pub name: String,
    /// Empty for a pool that is reached only through others.
    pub listen: String,
    pub placement: String,
    /// How many copies each key has now.
    #[serde(default = "one_copy")]
    pub replicas: usize,
    /// Where this process runs.
    #[serde(default)]
    pub zone: Option<String>,
    /// Some server has a `refill`.
    #[serde(default)]
    pub refilling: bool,
    /// When the servers were last asked whether they need one.
    #[serde(default)]
    pub refills_checked_seconds_ago: Option<f64>,
    /// `fleet` or `discovery`, while the servers in force are not yet the file's.
    #[serde(default)]
    pub servers_wait_for: Option<String>,
    /// What it sends to other pools.
    #[serde(default)]
    pub routing: Routing,
    /// What it has been sent as a mirror, or as a later pool of a route.
    #[serde(default)]
    pub mirrored: Mirrored,
    pub clients: u64,
    #[serde(flatten)]
    pub traffic: Traffic,
    pub errors: u64,
    pub journal_keys: usize,
    #[serde(default)]
    pub journal_bytes: usize,
    #[serde(default)]
    pub journal_max_bytes: usize,
    pub servers: Vec<Server>,
    /// Those that have been removed, and are read until their handover ends.
    #[serde(default)]
    pub leaving_servers: Vec<Server>,
    /// Those that an edit adds, while it waits for the fleet.
    #[serde(default)]
    pub joining_servers: Vec<Server>,
    #[serde(default)]
    pub certificates: Vec<Certificate>,
    pub handover: Option<Handover>,
    /// `None` with `fleet = false`.
    pub fleet: Option<Fleet>,
    /// `None` unless the configuration asks for them.
    pub hot_keys: Option<Vec<HotKey>>,
    #[serde(default)]
    pub hot_keys_by_bytes: Option<Vec<HotKey>>,
    /// `None` without `hot_key_ttl`.
    #[serde(default)]
    pub absorbed: Option<Absorbed>,
    /// Indices into `servers`, at even steps around the ring, if the placement has one.
    pub ring: Option<Vec<usize>>,
}

#[derive(Serialize, Deserialize)]
pub struct Server {
    pub name: String,
    pub address: String,
    #[serde(default)]
    pub zone: Option<String>,
    /// What it said when it was last connected to.
    #[serde(default)]
    pub version: Option<String>,
    /// `up` or `ejected`.
    pub state: String,
    /// `None` while it is up.
    #[serde(default)]
    pub ejection: Option<Ejection>,
    pub weight: f64,
    pub share: f64,
    #[serde(flatten)]
    pub traffic: Traffic,
    pub errors: u64,
    pub ejections: u64,
    /// The keys that it has yet to lose by a replay of the fleet's hints.
    #[serde(default)]
    pub hints_waiting: u64,
    /// `None` if it has all its copies.
    #[serde(default)]
    pub refill: Option<Refill>,
}

impl Server {
    pub fn is_up(&self) -> bool {
        self.state == "up"
    }
}

#[derive(Serialize, Deserialize)]
pub struct Ejection {
    /// RFC 3339, in UTC.
    pub time: String,
    pub seconds_ago: u64,
    pub cause: String,
}

#[derive(Serialize, Deserialize)]
pub struct Certificate {
    /// The table and the setting that name its file.
    pub table: String,
    pub file: String,
    /// RFC 3339, in UTC.
    pub expires: String,
    pub seconds_left: u64,
}

/// By the file.
#[derive(Default, Serialize, Deserialize)]
pub struct Routing {
    pub routes: usize,
    /// The other pools that they name.
    pub pools: Vec<String>,
    /// `fleet` or `purge`, while other routes are in force.
    pub waiting_for: Option<String>,
    pub spare: Option<String>,
    pub mirror: Option<Mirror>,
}

#[derive(Serialize, Deserialize)]
pub struct Mirror {
    pub pool: String,
    pub share: f64,
}

/// Since the process began.
#[derive(Default, Serialize, Deserialize)]
pub struct Mirrored {
    pub requests: u64,
    pub dropped: u64,
}

/// How far a server has got in being given the copies that it lacks.
#[derive(Serialize, Deserialize)]
pub struct Refill {
    /// From 0 to 99.
    pub percent: u8,
    pub keys: u64,
    /// Nothing is being copied, since the server is out, or one that it is refilled from.
    pub waiting: bool,
}

/// Of the last few seconds.
#[derive(Serialize, Deserialize)]
pub struct Traffic {
    pub requests_per_second: f64,
    pub errors_per_second: f64,
    pub hit_rate: Option<f64>,
    pub p99_seconds: Option<f64>,
}

/// The oldest edit whose keys may still be with their old owners.
#[derive(Serialize, Deserialize)]
pub struct Handover {
    /// This one included.
    pub edits: usize,
    pub period_seconds: u64,
    pub remaining_seconds: u64,
    pub sweep: Option<Sweep>,
    /// The addresses of servers that have been removed but must still run.
    pub leaving: Vec<String>,
}

/// How far it has come.
impl fmt::Display for Handover {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.sweep, Duration::from_secs(self.remaining_seconds)) {
            (Some(Sweep { servers, servers_done, keys_moved }), _) => write!(
                f,
                "sweeping, {servers_done} of {servers} servers done, {keys_moved} keys moved in all"
            ),
            (None, Duration::ZERO) => f.write_str("waiting for the sweep"),
            (None, time) => write!(f, "the sweep starts in {}", humantime::format_duration(time)),
        }?;
        if self.edits > 1 {
            write!(f, "; {} edits", self.edits)?;
        }
        if !self.leaving.is_empty() {
            write!(f, "; keep running: {}", self.leaving.join(", "))?;
        }
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
pub struct Sweep {
    pub servers: usize,
    pub servers_done: usize,
    /// By all the pool's sweeps.
    pub keys_moved: u64,
}

/// The proxies that serve the pool, as this one knows them.
#[derive(Serialize, Deserialize)]
pub struct Fleet {
    pub name: Option<String>,
    /// This proxy included.
    pub size: u64,
    /// How many proxies lack the file of an edit that is not in force yet.
    pub edit_waits_for: Option<u64>,
    pub left_behind: u64,
    pub is_left_behind: bool,
    /// By this process, since it began.
    pub hints_left: u64,
    pub hints_replayed: u64,
    pub flushes: u64,
}

#[derive(Serialize, Deserialize)]
pub struct HotKey {
    /// In printable ASCII, with backslash escapes.
    pub key: String,
    /// Its owner, or the stand-in.
    pub server: Option<String>,
    pub requests_per_second: f64,
    #[serde(default)]
    pub bytes_per_second: f64,
    /// The share of its requests that did not go to the server.
    #[serde(default)]
    pub absorbed: f64,
}

/// The reads of hot keys that have cost the servers nothing in the last few seconds, and the memory for that.
#[derive(Serialize, Deserialize)]
pub struct Absorbed {
    pub ttl_seconds: f64,
    pub reads_per_second: f64,
    pub bytes_per_second: f64,
    /// A key counts once for each worker that has it.
    pub keys_held: u64,
    pub bytes_held: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Event {
    /// RFC 3339, in UTC.
    pub time: String,
    pub pool: Option<String>,
    pub text: String,
}

/// What a proxy keeps that is too old to say.
fn one_copy() -> usize {
    1
}

/// `text` with an escape for each character that could steer a terminal or reorder a line.
pub fn printable(text: &str) -> String {
    let mut shown = String::new();
    for c in text.chars() {
        match c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            true => shown.extend(c.escape_default()),
            false => shown.push(c),
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_could_mislead_is_escaped() {
        assert_eq!(printable("caché \"<b>\" \\"), "caché \"<b>\" \\");
        assert_eq!(printable("\x1b[2J\n\u{9b}\u{202e}"), r"\u{1b}[2J\n\u{9b}\u{202e}");
    }
}
