//! What a client that asks for little has to wait.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use super::rounds::alternate;
use crate::{
    error::Result,
    load::{Load, Shape, Workload},
    report::{Column, Figures, P50, P99, RATE, Table, column},
    rig::{Entrant, Process, Relay, Rig, SERVERS, ports},
};

/// One server, so that all requests share an upstream connection: any holding back of a batch would show.
pub fn distant(rig: &Rig) -> Result<Table> {
    const ROUND_TRIP: Duration = Duration::from_millis(10);
    let shape = Shape { connections: 8, pause: ROUND_TRIP, keys: 1000, ..Workload::Single.shape() };
    let servers = rig.servers(1)?;
    Load::fill(servers[0].port, shape)?;
    let relay = Relay::start(servers[0].port, ROUND_TRIP)?;
    let proxies = rig
        .proxies()
        .map(|entrant| rig.start(entrant, &[relay.port]))
        .collect::<Result<Vec<_>>>()?;
    against_direct(rig, "10 ms away", &[P50, P99], &proxies, relay.port, shape)
}

pub fn greedy(rig: &Rig) -> Result<Table> {
    let light = Shape { pause: Duration::from_millis(1), ..Workload::Single.shape() };
    let small = Shape { depth: 10_000, ..Workload::Single.shape() };
    let large = Shape { connections: 1, depth: 100, ..Workload::Large.shape() };
    let neighbours = [
        ("alone", None),
        ("beside 10000 small at once", Some(small)),
        ("beside 100 large at once", Some(large)),
    ];

    let mut table = Table::comparing(&[P50, P99], "alone");
    let servers = rig.servers(SERVERS)?;
    for entrant in rig.entrants() {
        let proxy = rig.start(entrant, &ports(&servers))?;
        Load::fill(proxy.port, small)?;
        Load::fill(proxy.port, large)?;
        let medians = alternate(rig, &neighbours, |&(_, neighbour)| match neighbour {
            None => latencies(rig, proxy.port, light),
            Some(greedy) => {
                beside(Load::connect(proxy.port, greedy)?, || latencies(rig, proxy.port, light))
            }
        });
        for ((subject, _), figures) in
            neighbours.iter().zip(medians.map_err(|error| proxy.blame(error))?)
        {
            table.add(entrant.name(), subject, figures);
        }
    }
    Ok(table)
}

/// The latencies of each of `proxies`, compared with those of a connection straight to the port `direct`.
pub fn against_direct(
    rig: &Rig,
    case: &str,
    compared: &[Column],
    proxies: &[Process],
    direct: u16,
    shape: Shape,
) -> Result<Table> {
    let mut subjects: Vec<_> =
        proxies.iter().map(|proxy| (proxy.name.as_str(), proxy.port)).collect();
    subjects.push((Entrant::Direct.name(), direct));
    let mut table = Table::comparing(compared, Entrant::Direct.name());
    let medians = alternate(rig, &subjects, |&(_, port)| latencies(rig, port, shape))?;
    for ((subject, _), figures) in subjects.iter().zip(medians) {
        table.add(case, subject, figures);
    }
    Ok(table)
}

fn latencies(rig: &Rig, port: u16, shape: Shape) -> Result<Figures> {
    let mut tally = Load::connect(port, shape)?.run_for(rig.options.round)?;
    Ok(vec![(RATE, tally.rate()), (P50, tally.percentile(50)), (P99, tally.percentile(99))])
}

fn beside(mut greedy: Load, measure: impl FnOnce() -> Result<Figures>) -> Result<Figures> {
    let measured = AtomicBool::new(false);
    thread::scope(|scope| {
        let greedy = scope.spawn(|| greedy.run_until(|_| Ok(measured.load(Relaxed))));
        let figures = measure();
        measured.store(true, Relaxed);
        let tally = greedy.join().map_err(|_| "the greedy client panicked")??;
        Ok([figures?, vec![(column("greedy_req/s", 0), tally.rate())]].concat())
    })
}
