//! Throughput on the standard workloads: against other proxies, and against mcring's own good days.

use super::heat::{Lane, heat};
use crate::{
    error::Result,
    load::Shape,
    options::name,
    report::{CPU, P99, RATE, Table},
    rig::{Entrant, Rig, SERVERS, ports},
};

pub fn race(rig: &Rig) -> Result<Table> {
    let mut table = Table::comparing(&[RATE, CPU, P99], Entrant::Twemproxy.name());
    for workload in rig.options.workloads() {
        let servers = rig.servers(SERVERS)?;
        let lane = |entrant: &Entrant| {
            Lane::filled(entrant.name(), rig.start(entrant, &ports(&servers))?, workload.shape())
        };
        let lanes = rig.entrants().map(lane).collect::<Result<Vec<_>>>()?;
        heat(rig, &mut table, &name(workload), &lanes)?;
    }
    Ok(table)
}

/// In a handover each set settles its key at the new owner, so a workload with sets soon stops falling back.
/// One without them is the worst case: a quarter of its keys fall back for ever.
pub fn degraded(rig: &Rig) -> Result<Table> {
    const LONG_HANDOVER: &str = "handover = '1h'";
    let mut table = Table::comparing(&[RATE, CPU, P99], "healthy");
    for workload in rig.options.workloads() {
        let shape = Shape { may_fail: true, ..workload.shape() };
        let [whole, mut short, growing] =
            [rig.servers(SERVERS)?, rig.servers(SERVERS)?, rig.servers(SERVERS)?];

        let healthy = Lane::filled("healthy", rig.mcring(&ports(&whole), "")?, shape)?;

        let proxy = rig.mcring(&ports(&short), "")?;
        short.pop();
        proxy.wait_for("server ejected")?;
        let ejected = Lane::filled("ejected", proxy, shape)?;

        let proxy = rig.mcring(&ports(&growing[..SERVERS - 1]), LONG_HANDOVER)?;
        let handover = Lane::filled("handover", proxy, shape)?;
        rig.configure(handover.proxy().port, &ports(&growing), LONG_HANDOVER)?;
        handover.proxy().wait_for("handover started")?;

        heat(rig, &mut table, &name(workload), &[healthy, ejected, handover])?;
    }
    Ok(table)
}
