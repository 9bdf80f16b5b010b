//! What happens when a server that hung comes back with its old items.

use std::time::{Duration, Instant};

use super::rounds::alternate;
use crate::{
    error::Result,
    load::{Client, Items, Load, Shape, Workload},
    report::{Column, Figures, P99, Table, column},
    rig::{Process, Rig, SERVERS, ports},
};

pub const EJECTED: &str = "server ejected";
const READMITTED: &str = "server readmitted";
/// A replay is still tidying up when the readmission is logged, and that can make a request wait too.
const AFTERMATH: Duration = Duration::from_secs(1);
const BACK: Column = column("readmitted_ms", 0);

pub fn replay(rig: &Rig) -> Result<Table> {
    const QUIET: &str = "nothing written";
    let subjects = [(QUIET, false), ("all overwritten", true)];
    let keys = SERVERS * rig.options.scaled(100_000);
    let mut table = Table::comparing(&[BACK, P99], QUIET);
    let medians = alternate(rig, &subjects, |&(_, overwrite)| replay_once(rig, keys, overwrite))?;
    for ((subject, _), figures) in subjects.iter().zip(medians) {
        table.add(&format!("{keys} keys"), subject, figures);
    }
    Ok(table)
}

/// Reading an overwritten value, during the replay or after it, fails the run.
fn replay_once(rig: &Rig, keys: usize, overwrite: bool) -> Result<Figures> {
    let servers = rig.servers(SERVERS)?;
    // With frequent probes, the time is the replay's and not the wait for a probe.
    let proxy = rig.mcring(&ports(&servers), "health.interval = '50ms'")?;
    let shape =
        Shape { connections: 16, set_percent: 0, keys, may_fail: true, ..Workload::Many.shape() };
    let mut bulk = Load::connect(proxy.port, shape.bulk())?;
    let mut readers = Load::connect(proxy.port, shape)?;
    bulk.set_each()?;

    servers[0].freeze()?;
    proxy.wait_for(EJECTED)?;
    if overwrite {
        bulk.items.renew();
        readers.items.renew();
        bulk.set_each()?;
    }
    let mut before = readers.run_for(rig.options.round)?;
    servers[0].thaw()?;
    let thawed = Instant::now();
    let mut meanwhile = readers.run_until(|waited| proxy.has_logged(READMITTED, waited))?;
    let mut after = readers.run_for(AFTERMATH)?;
    bulk.get_each()?;

    let readmitted = proxy.wait_for(READMITTED)?;
    let event: serde_json::Value = serde_json::from_str(&readmitted.text)?;
    Ok(vec![
        (column("keys_replayed", 0), event["outdated_keys_deleted"].as_f64().unwrap_or(f64::NAN)),
        (BACK, millis(readmitted.at - thawed)),
        (column("p99_before_us", 0), before.percentile(99)),
        (P99, meanwhile.percentile(99)),
        (column("max_us", 0), meanwhile.percentile(100).max(after.percentile(100))),
    ])
}

/// Which of the shape's items are on `server`.
pub fn held_by(server: &Process, shape: Shape) -> Result<Vec<usize>> {
    let (mut client, items) =
        (Client::connect(server.port)?, Items::new(shape.keys, shape.value_size));
    let mut held = Vec::new();
    for item in 0..shape.keys {
        held.extend(client.get(items.key(item))?.map(|_| item));
    }
    Ok(held)
}

pub fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}
