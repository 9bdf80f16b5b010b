//! The typed settings. A value of one of these types is complete and valid, so nothing checks it again.

use std::{
    fmt,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use crate::placement::Scheme;

/// Everything that a configuration file says, validated, with defaults filled in.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub(crate) threads: usize,
    /// Bytes of requests and replies that the whole process may hold.
    pub(crate) buffer_budget: usize,
    pub(crate) max_clients: usize,
    /// How long to go on serving after SIGTERM, before draining.
    pub(crate) shutdown_grace: Duration,
    pub(crate) reuse_port: bool,
    /// Empty means the system's.
    pub(crate) name_servers: Vec<SocketAddr>,
    pub(crate) admin: Option<AdminConfig>,
    pub(crate) pools: Vec<PoolConfig>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct AdminConfig {
    pub listen: Address,
    pub listen_at: Place,
    pub hot_keys: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PoolConfig {
    pub name: String,
    pub listen: Address,
    pub listen_at: Place,
    /// Permissions of a Unix socket listener.
    pub socket_mode: Option<u32>,
    /// Empty when `discovery` is set, until [`PoolConfig::with_servers`] supplies what was found.
    pub servers: Vec<ServerConfig>,
    pub discovery: Option<Discovery>,
    /// How long a discovered server keeps its place once DNS no longer lists it.
    pub discovery_grace: Duration,
    pub scheme: Scheme,
    pub timeout: Duration,
    pub connections: usize,
    pub max_value_size: usize,
    pub read_errors: ReadErrors,
    pub allow_flush: bool,
    pub handover: Duration,
    /// Keys that a sweep moves in a second.
    pub sweep_rate: u32,
    /// Others use these servers too, so they are never swept or flushed unasked.
    pub shared_servers: bool,
    pub health: HealthConfig,
    pub journal: JournalConfig,
    pub tls: Option<ListenerTls>,
    pub server_tls: Option<ServerTls>,
    /// What clients must present.
    pub auth: Option<Credentials>,
    /// What the proxy presents to servers.
    pub server_auth: Option<Credentials>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ServerConfig {
    /// The `name`, or else the address as written.
    pub label: String,
    pub named: bool,
    pub address: Address,
    pub weight: f64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Address {
    /// `host` is a name or an IP address, without brackets.
    Tcp {
        host: String,
        port: u16,
    },
    Unix(PathBuf),
}

/// Where a pool finds its servers when the file does not list them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Discovery {
    Srv(String),
    Addresses { host: String, port: u16 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReadErrors {
    Miss,
    Error,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HealthConfig {
    pub interval: Duration,
    pub eject_after: u32,
    pub readmit_after: u32,
    pub on_eject: OnEject,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OnEject {
    Rehash,
    Fail,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct JournalConfig {
    pub max_size: usize,
    pub flush_on_overflow: bool,
    pub stand_in_ttl: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ListenerTls {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// When set, clients must present a certificate that it signed.
    pub client_ca: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ServerTls {
    /// `None` means the usual public roots.
    pub ca: Option<PathBuf>,
    /// The proxy's own certificate and key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// The name that servers' certificates must bear, in place of each server's host.
    pub server_name: Option<String>,
    pub verify: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Credentials {
    pub username: String,
    pub password: Secret,
}

/// A password, which cannot be printed by accident. Its `==` is for comparing settings, not for checking
/// a client: it does not take constant time.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret(Vec<u8>);

impl Secret {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(bytes.into())
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<redacted>")
    }
}

/// Where a setting was written, such as `pool.toml:3` or `--listen`, for an error that is found later.
/// All places are equal, because moving a line changes no setting.
#[derive(Clone, Debug, Default)]
pub(crate) struct Place(pub String);

impl Place {
    pub fn line(file: &Path, line: usize) -> Self {
        Self(format!("{}:{line}", file.display()))
    }
}

impl PartialEq for Place {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
