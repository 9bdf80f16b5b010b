//! What happens when a server that hung comes back with its old items.

use std::{
    thread,
    time::{Duration, Instant},
};

use super::heat::alternate;
use crate::{
    error::Result,
    load::{Client, Items, Load, Shape, Workload},
    report::{Column, Figures, P99, Table, column, medians},
    rig::{Process, Rig, SERVERS, ports},
};

const EJECTED: &str = "server ejected";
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

/// Each proxy readmits by its own probes, and until both have, they send a key to different servers.
pub fn disagree(rig: &Rig) -> Result<Table> {
    let mut table = Table::default();
    for interval in [Duration::from_secs(1), Duration::from_millis(200)] {
        let rounds = (0..rig.options.rounds.get()).map(|_| disagree_once(rig, interval));
        let rounds = rounds.collect::<Result<Vec<_>>>()?;
        let worst = rounds.iter().max_by(|a, b| a[0].1.total_cmp(&b[0].1));
        let case = format!("probes every {interval:?}");
        table.add(&case, "median", medians(&rounds));
        table.add(&case, "worst", worst.cloned().unwrap_or_default());
    }
    Ok(table)
}

fn disagree_once(rig: &Rig, interval: Duration) -> Result<Figures> {
    let servers = rig.servers(SERVERS)?;
    let settings = format!("health.interval = '{}ms'", interval.as_millis());
    let first = rig.mcring(&ports(&servers), &settings)?;
    // The proxies of a fleet do not probe in step.
    thread::sleep(interval.mul_f64(fastrand::f64()));
    let proxies = [first, rig.mcring(&ports(&servers), &settings)?];
    let mut clients = [Client::connect(proxies[0].port)?, Client::connect(proxies[1].port)?];
    let shape = Shape { keys: 100, ..Workload::Single.shape() };
    Load::fill(proxies[0].port, shape)?;
    let items = Items::new(shape.keys, shape.value_size);
    let key = items.key(*held_by(&servers[0], shape)?.first().ok_or("the server owns no key")?);

    servers[0].freeze()?;
    proxies.iter().try_for_each(|proxy| proxy.wait_for(EJECTED).map(drop))?;
    thread::sleep(interval.mul_f64(fastrand::f64()));
    servers[0].thaw()?;

    // Each writes in turn, and the other reads at once. It goes on for a while after both have readmitted.
    let (began, mut wrong_at, mut old, mut agreed) = (Instant::now(), Vec::new(), 0, None);
    for version in 0_u64.. {
        let value = version.to_string().into_bytes();
        clients[0].set(key, &value)?;
        let read = clients[1].get(key)?;
        if read.as_ref() != Some(&value) {
            wrong_at.push(Instant::now());
            old += u32::from(read.is_some());
        }
        clients.swap(0, 1);
        let waited = began.elapsed();
        if proxies[0].has_logged(READMITTED, waited)?
            && proxies[1].has_logged(READMITTED, waited)?
            && agreed.get_or_insert_with(Instant::now).elapsed() > interval
        {
            break;
        }
        thread::sleep(Duration::from_millis(1));
    }
    let window = wrong_at
        .first()
        .zip(wrong_at.last())
        .map_or(Duration::ZERO, |(&first, &last)| last - first);
    let [a, b] = [proxies[0].wait_for(READMITTED)?.at, proxies[1].wait_for(READMITTED)?.at];
    Ok(vec![
        (column("window_ms", 0), millis(window)),
        (column("window/interval", 2), window.div_duration_f64(interval)),
        (column("readmissions_apart_ms", 0), millis(a.max(b) - a.min(b))),
        (column("old_reads", 0), f64::from(old)),
        (column("misses", 0), wrong_at.len() as f64 - f64::from(old)),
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

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}
