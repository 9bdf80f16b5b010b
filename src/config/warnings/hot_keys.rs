//! A `hot_key_ttl` that weakens the promise about old values.

use std::time::Duration;

use humantime::format_duration;

use crate::config::PoolConfig;

/// How soon a write shows through the other proxies of a fleet.
const FLEET_LAG: Duration = Duration::from_secs(2);

pub(super) fn long_hot_key_ttl(pool: &PoolConfig) -> Option<String> {
    (pool.hot_key_ttl > FLEET_LAG).then(|| {
        let [ttl, lag] = [pool.hot_key_ttl, FLEET_LAG].map(format_duration);
        format!(
            "hot_key_ttl is {ttl}, so after a write through another proxy a hot key can keep its old value for that long, \
             and not only for the fleet's {lag}; lower it, unless that is acceptable"
        )
    })
}
