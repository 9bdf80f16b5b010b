//! How long after a write is acknowledged another proxy can still read the value that it replaced.

use std::{
    thread,
    time::{Duration, Instant},
};

use super::outage::{EJECTED, held_by, millis};
use crate::{
    error::Result,
    load::{Client, Items, LAG, Load, Shape, Workload},
    report::{Figures, Table, column},
    rig::{ALONE, Meter, Rig, SERVERS, ports},
};

/// The writes are spread over this long, to meet every phase of the proxies' probes, and a readmission.
const SPREAD: Duration = Duration::from_millis(2500);
/// How long the last write is watched. An old value that outlasts this is counted as lasting no longer.
const WATCH: Duration = Duration::from_secs(3);
const NEW: &[u8] = b"new";

#[derive(Clone, Copy, PartialEq)]
enum Case {
    /// The writer uses a stand-in, and the reader the owner.
    WriterCutOff,
    /// The same, and the writer is killed as soon as it has answered.
    WriterKilled,
    /// The reader has a stand-in's copy, and the writer uses the owner.
    ReaderCutOff,
    /// Both have ejected the owner, and each readmits it by its own probes.
    ServerReturns,
}

const CASES: [(&str, Case); 4] = [
    ("writer cut off", Case::WriterCutOff),
    ("writer cut off and killed", Case::WriterKilled),
    ("reader cut off", Case::ReaderCutOff),
    ("server returns to both", Case::ServerReturns),
];

pub fn disagree(rig: &Rig) -> Result<Table> {
    let mut table = Table::default();
    for (name, case) in CASES {
        let rounds = (0..rig.options.rounds.get()).map(|_| old_for(rig, case, ""));
        table.add(name, "fleet", figures(rounds.collect::<Result<Vec<_>>>()?.concat()));
        table.add(name, ALONE, figures(old_for(rig, case, ALONE)?));
    }
    Ok(table)
}

fn figures(mut times: Vec<Duration>) -> Figures {
    times.sort();
    let count = |fits: fn(&&Duration) -> bool| times.iter().filter(fits).count() as f64;
    vec![
        (column("writes", 0), times.len() as f64),
        (column("ever_old", 0), count(|time| !time.is_zero())),
        (column("median_ms", 0), millis(times[times.len() / 2])),
        (column("worst_ms", 0), millis(times[times.len() - 1])),
        (column("old_after_2s", 0), count(|&&time| time > LAG)),
    ]
}

/// For each write, the time from its acknowledgement to the start of the last read that gave an older value.
fn old_for(rig: &Rig, case: Case, settings: &str) -> Result<Vec<Duration>> {
    let servers = rig.servers(SERVERS)?;
    let start = |meter: &Meter| {
        // The proxies of a fleet do not probe in step.
        thread::sleep(Duration::from_secs_f64(fastrand::f64()));
        rig.mcring(&[&[meter.port], &ports(&servers)[1..]].concat(), settings)
    };
    let meters = [Meter::start(servers[0].port)?, Meter::start(servers[0].port)?];
    let (writer, reader) = (start(&meters[0])?, start(&meters[1])?);
    let shape = Shape { keys: 200, ..Workload::Single.shape() };
    Load::fill(writer.port, shape)?;
    let (items, held) = (Items::new(shape.keys, shape.value_size), held_by(&servers[0], shape)?);
    if held.is_empty() {
        return Err("the server owns no key".into());
    }

    let is_cut_off =
        [case != Case::ReaderCutOff, matches!(case, Case::ReaderCutOff | Case::ServerReturns)];
    for ((meter, proxy), is_cut_off) in meters.iter().zip([&writer, &reader]).zip(is_cut_off) {
        if is_cut_off {
            meter.cut();
            proxy.wait_for(EJECTED)?;
        }
    }
    if is_cut_off[1] {
        Load::fill(reader.port, shape)?;
    }
    if case == Case::ServerReturns {
        meters.iter().for_each(Meter::restore);
    }

    let (mut writing, mut reading) = (Client::connect(writer.port)?, Client::connect(reader.port)?);
    let spread = if case == Case::WriterKilled { Duration::ZERO } else { SPREAD };
    let (began, mut writer) = (Instant::now(), Some(writer));
    let (mut acknowledged, mut old_for) = (Vec::<Instant>::new(), vec![Duration::ZERO; held.len()]);
    while acknowledged.len() < held.len() || acknowledged[held.len() - 1].elapsed() < WATCH {
        while let Some(&item) = held.get(acknowledged.len())
            && began.elapsed() >= spread * acknowledged.len() as u32 / held.len() as u32
        {
            writing.set(items.key(item), NEW)?;
            acknowledged.push(Instant::now());
        }
        drop(writer.take_if(|_| case == Case::WriterKilled));
        for ((&item, since), old_for) in held.iter().zip(&acknowledged).zip(&mut old_for) {
            let age = since.elapsed();
            if reading.get(items.key(item))?.is_some_and(|value| value != NEW) {
                *old_for = age.min(WATCH);
            }
        }
        thread::sleep(Duration::from_millis(5));
    }
    Ok(old_for)
}
