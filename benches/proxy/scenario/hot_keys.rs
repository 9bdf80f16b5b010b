//! What `hot_key_ttl` gains for the clients, and what it spares the busiest server.

use super::rounds::{Setup, alternate};
use crate::{
    error::Result,
    load::{Client, Shape, Workload},
    report::{Column, P99, RATE, Table, column},
    rig::{Process, Rig, SERVERS, ports},
};

const OFF: &str = "off";
/// The requests that the busiest server gets, for every hundred of the clients'.
const BUSIEST: Column = column("busiest_per_100", 2);
/// Its share of all that the servers get.
const SHARE: Column = column("busiest_%", 1);
/// The reads that get to a server, for every hundred of the clients'.
const PASSED: Column = column("reads_passed_%", 2);

pub fn gain(rig: &Rig) -> Result<Table> {
    let mut table = Table::comparing(&[RATE, P99], OFF);
    let (twitter, many) = (Workload::Twitter.shape(), Workload::Many.shape());
    let cases = [
        ("twitter", twitter),
        ("twitter, 1 connection", Shape { connections: 1, ..twitter }),
        ("twitter, pipelined", Shape { connections: 32, depth: 32, ..twitter }),
        ("twitter, 1% sets", Shape { set_percent: 1, ..twitter }),
        ("one key, no sets", Shape { keys: 1, set_percent: 0, ..many }),
        ("no hot key, pipelined", Workload::Pipeline.shape()),
    ];
    for (case, shape) in cases {
        let servers = rig.servers(SERVERS)?;
        let setup = |subject, settings| {
            Setup::filled(subject, rig.mcring(&ports(&servers), settings)?, shape)
        };
        let setups = [setup(OFF, "")?, setup("1s", "hot_key_ttl = '1s'")?];
        let round = |setup: &Setup| {
            let before = requests(&servers)?;
            let (mut figures, tally) = setup.round(rig)?;
            let since = |(now, then): (&[f64; 2], [f64; 2])| [now[0] - then[0], now[1] - then[1]];
            let each: Vec<_> = requests(&servers)?.iter().zip(before).map(since).collect();
            let totals = || each.iter().map(|[gets, sets]| gets + sets);
            let (busiest, gets) = (totals().fold(0.0, f64::max), each.iter().map(|it| it[0]));
            figures.extend([
                (BUSIEST, 100.0 * busiest / tally.requests as f64),
                (SHARE, 100.0 * busiest / totals().sum::<f64>()),
                (PASSED, 100.0 * gets.sum::<f64>() / tally.hits as f64),
            ]);
            Ok(figures)
        };
        for (setup, figures) in setups.iter().zip(alternate(rig, &setups, round)?) {
            table.add(case, setup.subject(), figures);
        }
    }
    Ok(table)
}

/// Each server's own count of its reads and its writes.
fn requests(servers: &[Process]) -> Result<Vec<[f64; 2]>> {
    let count = |server: &Process| {
        let mut client = Client::connect(server.port)?;
        Ok([client.stat("cmd_get")?, client.stat("cmd_set")?])
    };
    servers.iter().map(count).collect()
}
