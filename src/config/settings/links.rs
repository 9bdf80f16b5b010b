//! The settings by which one pool names others: its routes, its spare and its mirror.

use crate::config::location::Location;

/// Where a route, a spare or a mirror names a pool.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Link {
    pub pool: String,
    pub at: Location,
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
    /// The share of the keys that is mirrored: above 0, and at most 1.
    pub share: f64,
}
