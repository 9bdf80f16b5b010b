//! Adds a fourth server to three full ones, under load.

use super::rounds::phase_figures;
use crate::{
    error::Result,
    load::{Load, Shape, Tally, Workload},
    report::{P99, RATE, Table},
    rig::{Rig, SERVERS, ports},
};

/// The load only reads, so that no miss is mended by a set and every key is left for the sweep to move.
pub fn resize(rig: &Rig) -> Result<Table> {
    let keys = rig.options.scaled(1_000_000);
    let shape =
        Shape { connections: 32, set_percent: 0, keys, may_fail: true, ..Workload::Many.shape() };
    let period = rig.options.period();
    let mut table = Table::comparing(&[RATE, P99], "before");

    for (case, handover) in [("handover", period.as_millis()), ("no handover", 0)] {
        let settings = format!("handover = '{handover}ms'");
        let servers = rig.servers(SERVERS)?;
        let proxy = rig.mcring(&ports(&servers[..SERVERS - 1]), &settings)?;
        let mut phase = |subject, tally: Result<Tally>| -> Result {
            table.add(case, subject, phase_figures(&proxy, tally)?);
            Ok(())
        };
        Load::fill(proxy.port, Shape { may_fail: false, ..shape })?;
        let mut load = Load::connect(proxy.port, shape)?;
        phase("before", load.run_for(period))?;

        rig.configure(proxy.port, &ports(&servers), &settings)?;
        load.run_until(|waited| proxy.has_logged("servers changed", waited))?;
        if handover > 0 {
            phase("period", load.run_for(period))?;
            phase("sweep", load.run_until(|waited| proxy.has_logged("handover finished", waited)))?;
        }
        phase("after, each key once", load.get_each())?;
    }
    Ok(table)
}
