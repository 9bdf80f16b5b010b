//! A pool's policies: how many copies it keeps, how it finds its fleet, and what it does when a server fails.

use std::{fmt, time::Duration};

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
