//! What grows with the number of servers or clients.

use std::thread;

use super::rounds::{Setup, measure_in_turn};
use crate::{
    error::Result,
    load::{Load, Shape, Workload},
    options::name,
    report::{CPU, Column, RATE, Table, column},
    rig::{Entrant, Rig, SERVERS, SETTLE, ports},
};

const MANY_SERVERS: usize = 100;
const FEW_CLIENTS: usize = 100;
const MANY_CLIENTS: usize = 10_000;

pub fn backends(rig: &Rig) -> Result<Table> {
    let label = |count| format!("{count} servers");
    let mut table = Table::comparing(&[RATE, CPU], &label(SERVERS));
    let servers = rig.servers(rig.options.scaled(MANY_SERVERS).max(SERVERS + 1))?;
    for workload in rig.options.workloads()? {
        for entrant in rig.proxies_and_mcproxy() {
            let setup = |count| {
                let proxy = rig.start(entrant, &ports(&servers[..count]))?;
                Setup::filled(&label(count), proxy, workload.shape())
            };
            let case = format!("{} {}", name(workload), entrant.name());
            measure_in_turn(rig, &mut table, &case, &[setup(SERVERS)?, setup(servers.len())?])?;
        }
    }
    Ok(table)
}

/// More requests at once make for larger batches, which hides what the connections cost. So the many
/// clients are also measured taking turns, with as many busy as there were before.
pub fn clients(rig: &Rig) -> Result<Table> {
    let few = format!("{FEW_CLIENTS} clients");
    let many = rig.options.scaled(MANY_CLIENTS).max(2 * FEW_CLIENTS);
    let mut table = Table::comparing(&[RATE, CPU], &few);
    let servers = rig.servers(SERVERS)?;
    for entrant in rig.proxies_and_mcproxy() {
        let setup = |subject: &str, connections, most_busy| {
            let shape = Shape { connections, most_busy, ..Workload::Many.shape() };
            Setup::filled(subject, rig.start(entrant, &ports(&servers))?, shape)
        };
        let setups = [
            setup(&few, FEW_CLIENTS, FEW_CLIENTS)?,
            setup(&format!("{many} clients, {FEW_CLIENTS} busy"), many, FEW_CLIENTS)?,
            setup(&format!("{many} clients, all busy"), many, many)?,
        ];
        measure_in_turn(rig, &mut table, entrant.name(), &setups)?;
    }
    Ok(table)
}

/// Resident memory, so the kernel's share of each socket is left out. Every client has been served.
pub fn idle(rig: &Rig) -> Result<Table> {
    const EACH: Column = column("bytes/client", 0);
    let connections = rig.options.scaled(MANY_CLIENTS);
    let shape = Shape { connections, most_busy: 16, ..Workload::Many.shape() };
    let mut table = Table::comparing(&[EACH], Entrant::Twemproxy.name());
    let servers = rig.servers(SERVERS)?;
    for entrant in rig.entrants() {
        let proxy = rig.start(entrant, &ports(&servers))?;
        Load::fill(proxy.port, shape)?;
        thread::sleep(SETTLE);
        let before = proxy.resident_mib()?;
        let mut clients = Load::connect(proxy.port, shape).map_err(|error| proxy.blame(error))?;
        clients.get_each().map_err(|error| proxy.blame(error))?;
        thread::sleep(SETTLE);
        let after = proxy.resident_mib()?;
        let figures = vec![
            (column("before_MiB", 1), before),
            (column("after_MiB", 1), after),
            (EACH, (after - before) * f64::from(1 << 20) / connections as f64),
        ];
        table.add(&format!("{connections} clients"), entrant.name(), figures);
    }
    Ok(table)
}
