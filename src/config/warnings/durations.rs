//! Durations that are valid, but so far from any use that their unit is surely wrong, such as `"500m"` for `"500ms"`.

use std::time::Duration;

use humantime::format_duration;

use crate::config::{AdminConfig, PoolConfig};

const MILLISECOND: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_mins(1);

pub(super) fn of_process(
    busy_poll: Duration,
    shutdown_grace: Duration,
    admin: Option<&AdminConfig>,
) -> Vec<String> {
    let slow_request = admin.map(|admin| admin.slow_request).unwrap_or_default();
    // A whole second is the most that is allowed, so whoever gives that has looked it up.
    let busy_poll = if busy_poll < SECOND { busy_poll } else { Duration::ZERO };
    let warnings = [
        too_long("busy_poll", busy_poll, 10 * MILLISECOND, "a worker hardly ever sleeps"),
        too_long(
            "shutdown_grace",
            shutdown_grace,
            30 * MINUTE,
            "the proxy will be killed before it stops",
        ),
        too_long("admin.slow_request", slow_request, MINUTE, "no request counts as slow"),
    ];
    warnings.into_iter().flatten().collect()
}

pub(super) fn of_pool(pool: &PoolConfig) -> Vec<String> {
    let sources = pool.discovery.iter().flat_map(|discovery| &discovery.sources);
    let graces = sources.map(|source| source.grace).filter(|grace| !grace.is_zero());
    let warnings = [
        too_long("timeout", pool.timeout, MINUTE, "clients wait that long for a server that hangs"),
        too_long(
            "health.interval",
            pool.health.interval,
            MINUTE,
            "an ejected server stays out for longer than that",
        ),
        too_short(
            "health.interval",
            pool.health.interval,
            10 * MILLISECOND,
            "the servers are flooded with probes",
        ),
        too_short("handover", pool.handover, SECOND, "the sweep starts as soon as an edit is made"),
        too_short("fleet_wait", pool.fleet_wait, SECOND, "an edit leaves the other proxies behind"),
        too_short(
            "discovery.grace",
            graces.min().unwrap_or_default(),
            SECOND,
            "one answer that lacks a server removes it",
        ),
    ];
    warnings.into_iter().flatten().collect()
}

/// For a `value` of `limit` or more. The guess has the same number with a smaller unit.
fn too_long(setting: &str, value: Duration, limit: Duration, effect: &str) -> Option<String> {
    let guess = match whole(value, MINUTE) {
        Some(minutes) if minutes >= 50 && limit <= MINUTE => format!("{minutes}ms"),
        Some(minutes) if minutes < 60 => format!("{minutes}s"),
        Some(_) => String::new(),
        None if value < SECOND => format!("{}us", value.as_millis()),
        None => whole(value, SECOND).map(|seconds| format!("{seconds}ms")).unwrap_or_default(),
    };
    (value >= limit).then(|| describe(setting, value, effect, &guess))
}

/// For a `value` below `limit`. Zero turns a thing off, and is no mistake.
fn too_short(setting: &str, value: Duration, limit: Duration, effect: &str) -> Option<String> {
    let unit = if limit < SECOND { "s" } else { "m" };
    let number = whole(value, MILLISECOND).filter(|number| (1..=60).contains(number))?;
    (value < limit).then(|| describe(setting, value, effect, &format!("{number}{unit}")))
}

/// How many `unit`s make `value`, if that is a whole number.
fn whole(value: Duration, unit: Duration) -> Option<u128> {
    value.as_nanos().is_multiple_of(unit.as_nanos()).then(|| value.as_nanos() / unit.as_nanos())
}

fn describe(setting: &str, value: Duration, effect: &str, guess: &str) -> String {
    let advice = match guess {
        "" => "check its unit (\"ms\" is milliseconds, and \"m\" is minutes)".to_owned(),
        guess => format!("did you mean \"{guess}\"?"),
    };
    format!("{setting} is {}, so {effect}; {advice}", format_duration(value))
}
