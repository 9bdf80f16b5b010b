//! Throughput on the standard workloads: against other proxies, and against mcring's own good days.

use super::rounds::{Setup, measure_in_turn};
use crate::{
    error::Result,
    load::{Shape, Workload},
    options::name,
    report::{CPU, P99, RATE, Table},
    rig::{Entrant, Process, Rig, SERVERS, ports},
};

static PEERS: [Entrant; 2] = [Entrant::Twemproxy, Entrant::Mcproxy];

pub fn race(rig: &Rig) -> Result<Table> {
    let mut table = Table::against_best(&[RATE, CPU, P99], &PEERS.each_ref().map(Entrant::name));
    for workload in rig.options.race_workloads() {
        let servers = rig.servers(SERVERS)?;
        measure_in_turn(
            rig,
            &mut table,
            &name(workload),
            &setups(rig, &servers, workload.shape())?,
        )?;
    }
    Ok(table)
}

/// It is meant for the split layout. In the shared one it shows what polling costs a core that others need.
pub fn busy_poll(rig: &Rig) -> Result<Table> {
    let mut table = Table::comparing(&[RATE, CPU, P99], Entrant::Twemproxy.name());
    for workload in [Workload::Single, Workload::Many] {
        let servers = rig.servers(SERVERS)?;
        let mut setups = setups(rig, &servers, workload.shape())?;
        let polling = rig.mcring_with(&ports(&servers), "busy_poll = '50us'")?;
        setups.insert(0, Setup::filled("busy_poll", polling, workload.shape())?);
        measure_in_turn(rig, &mut table, &name(&workload), &setups)?;
    }
    Ok(table)
}

/// A worker that yields its core to such a thread waits long to get it back.
pub fn neighbour(rig: &Rig) -> Result<Table> {
    let _neighbour = rig.busy_neighbour()?;
    race(rig)
}

fn setups(rig: &Rig, servers: &[Process], shape: Shape) -> Result<Vec<Setup>> {
    let setup = |entrant: &Entrant| {
        Setup::filled(entrant.name(), rig.start_for(shape.link, entrant, &ports(servers))?, shape)
    };
    let entrants = rig.proxies_and_mcproxy().chain([&Entrant::Direct]);
    entrants.filter(|entrant| entrant.can_serve(shape)).map(setup).collect()
}

/// In a handover each set settles its key at the new owner, so a workload with sets soon stops falling back.
/// One without them is the worst case: a quarter of its keys fall back for ever.
pub fn degraded(rig: &Rig) -> Result<Table> {
    const LONG_HANDOVER: &str = "handover = '1h'";
    let mut table = Table::comparing(&[RATE, CPU, P99], "healthy");
    for workload in rig.options.workloads()? {
        let shape = Shape { may_fail: true, ..workload.shape() };
        let [whole, mut short, growing] =
            [rig.servers(SERVERS)?, rig.servers(SERVERS)?, rig.servers(SERVERS)?];

        let healthy = Setup::filled("healthy", rig.mcring(&ports(&whole), "")?, shape)?;

        let proxy = rig.mcring(&ports(&short), "")?;
        short.pop();
        proxy.wait_for("server ejected")?;
        let ejected = Setup::filled("ejected", proxy, shape)?;

        let proxy = rig.mcring(&ports(&growing[..SERVERS - 1]), LONG_HANDOVER)?;
        let handover = Setup::filled("handover", proxy, shape)?;
        rig.configure(handover.proxy().port, &ports(&growing), LONG_HANDOVER)?;
        handover.proxy().wait_for("handover started")?;

        measure_in_turn(rig, &mut table, &name(workload), &[healthy, ejected, handover])?;
    }
    Ok(table)
}
