//! What belonging to a fleet costs a proxy's own clients, against `fleet = false`.

use super::{
    outage::EJECTED,
    rounds::{Setup, measure_in_turn},
};
use crate::{
    error::Result,
    load::{Shape, Workload},
    options::name,
    report::{CPU, P99, RATE, Table},
    rig::{ALONE, Rig, SERVERS, ports},
};

const SUBJECTS: [(&str, &str); 2] = [(ALONE, ALONE), ("fleet", "")];

/// Every server is healthy.
pub fn notices(rig: &Rig) -> Result<Table> {
    let mut table = Table::comparing(&[RATE, CPU, P99], ALONE);
    for workload in rig.options.workloads()? {
        // The same servers for both, since two sets can differ by more than what is looked for.
        let servers = rig.servers(SERVERS)?;
        let setup = |&(subject, settings)| {
            Setup::filled(subject, rig.mcring(&ports(&servers), settings)?, workload.shape())
        };
        let setups = SUBJECTS.iter().map(setup).collect::<Result<Vec<_>>>()?;
        measure_in_turn(rig, &mut table, &name(workload), &setups)?;
    }
    Ok(table)
}

/// One server is dead and every request is a set, so a quarter of them go to a stand-in.
pub fn hints(rig: &Rig) -> Result<Table> {
    let mut table = Table::comparing(&[RATE, CPU, P99], ALONE);
    let writes = |workload: &&Workload| workload.shape().set_percent > 0;
    for workload in rig.options.workloads()?.iter().filter(writes) {
        let shape = Shape { set_percent: 100, ..workload.shape() };
        let mut servers = rig.servers(SERVERS)?;
        let start = |&(_, settings)| rig.mcring(&ports(&servers), settings);
        let proxies = SUBJECTS.iter().map(start).collect::<Result<Vec<_>>>()?;
        servers.pop();
        let mut setups = Vec::new();
        for ((subject, _), proxy) in SUBJECTS.into_iter().zip(proxies) {
            proxy.wait_for(EJECTED)?;
            setups.push(Setup::filled(subject, proxy, shape)?);
        }
        measure_in_turn(rig, &mut table, &name(workload), &setups)?;
    }
    Ok(table)
}
