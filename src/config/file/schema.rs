//! The TOML keys that each of the larger tables takes, and advice for a key that is in the wrong table.

pub(crate) const TOP: &[&str] = &[
    "zone",
    "threads",
    "busy_poll",
    "buffer_budget",
    "max_clients",
    "shutdown_grace",
    "reuse_port",
    "dns",
    "admin",
    "pools",
];

pub(crate) const ADMIN: &[&str] = &["listen", "hot_keys", "slow_request"];

pub(crate) const POOL: &[&str] = &[
    "listen",
    "socket_mode",
    "servers",
    "discovery",
    "placement",
    "hash",
    "hash_tag",
    "salt",
    "owners",
    "points_per_weight",
    "replicas",
    "routes",
    "spare",
    "mirror",
    "timeout",
    "connections",
    "max_value_size",
    "read_errors",
    "hot_key_ttl",
    "allow_flush",
    "handover",
    "sweep_rate",
    "shared_servers",
    "fleet",
    "fleet_wait",
    "health",
    "journal",
    "tls",
    "server_tls",
    "auth",
    "server_auth",
];
pub(crate) const OF_A_LISTENER: &[&str] = &["socket_mode", "tls", "auth"];
pub(crate) const ROUTE: &[&str] = &["prefix", "pool", "read_from", "strip"];
pub(crate) const MIRROR: &[&str] = &["pool", "share"];
pub(crate) const DISCOVERY: &[&str] = &["srv", "addresses", "elasticache", "zone", "grace"];
pub(crate) const HEALTH: &[&str] = &["interval", "eject_after", "readmit_after", "on_eject"];
pub(crate) const JOURNAL: &[&str] = &["max_size", "flush_on_overflow", "stand_in_ttl"];

/// Advice for a key that is real but in the wrong table, which in TOML is often only the wrong line.
pub(crate) fn misplaced(key: &str) -> Option<String> {
    let home = match key {
        "password" => {
            return Some(
                "keep passwords out of this file: use password_file or password_env".into(),
            );
        }
        "replica" | "copies" | "replication" => {
            return Some("for copies of each key, set replicas directly under [pools.NAME]".into());
        }
        "weight" | "name" => {
            "in a server's entry, as in { address = \"cache.example\", weight = 2, name = \"big\" }"
        }
        "prefix" | "read_from" | "strip" => {
            "in a route, as in routes = [{ prefix = \"session:\", pool = \"sessions\" }]"
        }
        "zone" => {
            "in a server's entry or a source of discovery, or for this process at the top of the file, above every [table]"
        }
        _ if TOP.contains(&key) => "at the top of the file, above every [table]",
        _ if POOL.contains(&key) => "directly under [pools.NAME]",
        "grace" => {
            "under [pools.NAME.discovery], or beside srv, addresses or elasticache in each source of a list"
        }
        _ if ADMIN.contains(&key) => "under [admin]",
        _ if HEALTH.contains(&key) => "under [pools.NAME.health]",
        _ if JOURNAL.contains(&key) => "under [pools.NAME.journal]",
        _ => return None,
    };
    Some(format!("it belongs {home}"))
}
