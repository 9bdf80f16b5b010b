//! Adds a fourth server to three full ones, under load.

use crate::{
    error::Result,
    load::{Load, Shape, Tally, Workload},
    report::{ERRORS, HITS, P99, PEAK, RATE, Table, column},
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
            let mut tally = tally.map_err(|error| proxy.blame(error))?;
            let figures = vec![
                (column("seconds", 1), tally.elapsed.as_secs_f64()),
                (HITS, tally.hit_percent()),
                (column("misses", 0), tally.misses as f64),
                (ERRORS, tally.errors as f64),
                (RATE, tally.rate()),
                (P99, tally.percentile(99)),
                (PEAK, proxy.peak_mib()?),
            ];
            table.add(case, subject, figures);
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
