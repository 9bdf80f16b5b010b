//! The parts that settings are made of. A value of one of these types is complete and valid, so nothing checks it again.

use std::{
    fmt,
    path::{Path, PathBuf},
    time::Duration,
};

use super::Address;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct AdminConfig {
    pub listen: Address,
    pub listen_at: Place,
    /// Whether the admin port and the log may show keys.
    pub hot_keys: bool,
    /// A request that takes this long is kept for `mcring status --slow`.
    pub slow_request: Duration,
}

/// How many copies of each key a pool keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Replicas {
    /// At least 1. A pool with fewer servers keeps a copy on each.
    Count(usize),
    All,
}

/// As the file gives it.
impl fmt::Display for Replicas {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Count(count) => count.fmt(f),
            Self::All => f.write_str("all"),
        }
    }
}

/// Where a route, a spare or a mirror names a pool.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Link {
    pub pool: String,
    pub at: Place,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RouteConfig {
    pub prefix: String,
    /// Never empty. The first answers, and the rest are sent the same writes.
    pub pools: Vec<Link>,
    pub read_from: Option<Link>,
    /// How many bytes of the prefix are taken off the key.
    pub strip: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct MirrorConfig {
    pub to: Link,
    /// Of the keys: above 0, and at most 1.
    pub share: f64,
}

/// How a pool finds the other proxies that serve it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum FleetConfig {
    /// It does not, and its servers hold no notices or hints.
    Off,
    /// By their layout alone.
    Unnamed,
    /// By their layout, or by this name.
    Named(String),
}

impl FleetConfig {
    pub fn is_on(&self) -> bool {
        *self != Self::Off
    }

    pub fn name(&self) -> Option<&str> {
        match self {
            Self::Named(name) => Some(name),
            Self::Off | Self::Unnamed => None,
        }
    }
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
