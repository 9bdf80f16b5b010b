//! What a second copy costs, and how long a server takes to get its copies back.

use std::{thread, time::Duration};

use super::rounds::{Setup, measure_in_turn, phase_figures};
use crate::{
    error::Result,
    load::{Load, Shape, Tally, Workload},
    options::name,
    report::{CPU, P99, RATE, Table},
    rig::{Process, Rig, SERVERS, ports},
};

const ONE: &str = "one copy";
/// Long enough for each proxy to know whether it is alone.
const COUNTING: Duration = Duration::from_secs(3);
const TWO_COPIES: &str = "replicas = 2";

/// Each workload runs as it is, and if that mixes reads with sets, with its reads alone too. A proxy in a fleet has
/// to check its writes, though here the other proxy is idle.
pub fn cost(rig: &Rig) -> Result<Table> {
    let mut table = Table::comparing(&[RATE, CPU, P99], ONE);
    for workload in rig.options.workloads()? {
        let (shape, name) = (workload.shape(), name(workload));
        if (1..100).contains(&shape.set_percent) {
            compare(rig, &mut table, &format!("{name}, hits"), Shape { set_percent: 0, ..shape })?;
        }
        compare(rig, &mut table, &name, shape)?;
    }
    Ok(table)
}

fn compare(rig: &Rig, table: &mut Table, case: &str, shape: Shape) -> Result {
    let pools = [(); 5].map(|()| rig.servers(SERVERS)).into_iter().collect::<Result<Vec<_>>>()?;
    let _other_proxy = rig.mcring(&ports(&pools[4]), TWO_COPIES)?;
    let setups = [
        Setup::filled(ONE, rig.mcring(&ports(&pools[0]), "")?, shape)?,
        Setup::filled("two copies", rig.mcring(&ports(&pools[1]), TWO_COPIES)?, shape)?,
        Setup::filled("two zones", rig.mcring_in_zones(&ports(&pools[2]), TWO_COPIES)?, shape)?,
        Setup::filled("in a fleet", rig.mcring(&ports(&pools[4]), TWO_COPIES)?, shape)?,
        Setup::filled("memcached's proxy", rig.replicating_proxy(&ports(&pools[3]))?, shape)?,
    ];
    thread::sleep(COUNTING);
    measure_in_turn(rig, table, case, &setups)
}

/// The load reads and writes keys of its own, so that only the background can refill the million.
pub fn refill(rig: &Rig) -> Result<Table> {
    let busy = Shape { connections: 32, may_fail: true, ..Workload::Many.shape() };
    let all = Shape { keys: busy.keys + rig.options.scaled(1_000_000), ..busy };
    let mut table = Table::comparing(&[RATE, P99], "before");
    let mut servers = rig.servers(SERVERS)?;
    let proxy = rig.mcring(&ports(&servers), TWO_COPIES)?;
    let mut phase = |subject, proxy: &Process, tally: Result<Tally>| -> Result {
        table.add("restart", subject, phase_figures(proxy, tally)?);
        Ok(())
    };
    Load::fill(proxy.port, Shape { may_fail: false, ..all })?;
    let mut load = Load::connect(proxy.port, busy)?;
    phase("before", &proxy, load.run_for(rig.options.period()))?;

    let port = servers.remove(0).port;
    let _restarted = rig.server_on(port)?;
    let is_refilled =
        |waited| proxy.has_logged(r#""server refilled","pool":"main","server":"s0""#, waited / 4);
    phase("refill", &proxy, load.run_until(is_refilled))?;

    // The keys that it shared with this one now have no other copy.
    drop(servers.remove(0));
    phase("another killed, each key once", &proxy, Load::connect(proxy.port, all)?.get_each())?;
    Ok(table)
}
