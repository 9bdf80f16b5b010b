//! Settings that are valid but probably not meant.
//!
//! Each warning is one line that says what follows from the setting, and what to do. Each module has those of one
//! subject.

mod durations;
mod hot_keys;
mod names;
mod placement;
mod replicas;
mod security;
mod spares;

use std::{fmt::Display, time::Duration};

pub(super) use self::names::pasted_name;
pub(crate) use self::placement::unordered_discovery;
use super::{AdminConfig, PoolConfig};

/// The warnings about the process, then those about each pool, and last those about spares.
pub(super) fn all(
    busy_poll: Duration,
    shutdown_grace: Duration,
    admin: Option<&AdminConfig>,
    pools: &[PoolConfig],
) -> Vec<String> {
    let mut warnings = Vec::from_iter(admin.and_then(security::of_admin));
    warnings.extend(durations::of_process(busy_poll, shutdown_grace, admin));
    warnings.extend(pools.iter().flat_map(of_pool));
    warnings.extend(spares::of_pools(pools).map(|(spare, warning)| about(spare, warning)));
    warnings
}

fn of_pool(pool: &PoolConfig) -> impl Iterator<Item = String> {
    let mut warnings = Vec::from_iter(security::open_listener(pool));
    warnings.extend(security::unverified_tls(pool));
    warnings.extend(hot_keys::long_hot_key_ttl(pool));
    warnings.extend(placement::of_pool(pool));
    warnings.extend(pasted_name(pool));
    warnings.extend(replicas::of_pool(pool));
    warnings.extend(durations::of_pool(pool));
    warnings.into_iter().map(|warning| about(pool, warning))
}

/// The warnings about copies and zones alone. Discovery asks for them whenever it has found other servers.
pub(crate) fn replica_warnings(pool: &PoolConfig) -> Vec<String> {
    replicas::of_pool(pool).into_iter().map(|warning| about(pool, warning)).collect()
}

pub(super) fn about(pool: &PoolConfig, warning: impl Display) -> String {
    format!("pool {:?}: {warning}", pool.name)
}
