//! What routes and a mirror cost.

use super::rounds::{Setup, measure_in_turn};
use crate::{
    error::Result,
    load::{Items, Shape},
    options::name,
    report::{CPU, P99, RATE, Table},
    rig::{Process, Rig, SERVERS, ports},
};

const PLAIN: &str = "no routes";
const PREFIXES: usize = 100;

pub fn cost(rig: &Rig) -> Result<Table> {
    let mut table = Table::comparing(&[RATE, CPU, P99], PLAIN);
    for workload in rig.options.workloads()? {
        // A hundred keys to a prefix, so that every key has a route.
        let shape = Shape { keys: workload.shape().keys.min(100 * PREFIXES), ..workload.shape() };
        let pools =
            [(); 7].map(|()| rig.servers(SERVERS)).into_iter().collect::<Result<Vec<_>>>()?;
        let mirror = |servers| {
            format!("mirror = {{ pool = 'next', share = 0.25 }}\n{}", pool("next", servers))
        };
        let idle = ports(&pools[6]);
        let setups = [
            Setup::filled(PLAIN, rig.mcring(&ports(&pools[0]), "")?, shape)?,
            Setup::filled(
                "100 prefixes",
                rig.mcring(&idle[..1], &routes(shape, &pools[1], false))?,
                shape,
            )?,
            Setup::filled(
                "stripped",
                rig.mcring(&idle[1..2], &routes(shape, &pools[2], true))?,
                shape,
            )?,
            Setup::filled(
                "a spare",
                rig.mcring(
                    &ports(&pools[5]),
                    &format!("spare = 'gutter'\n{}", pool("gutter", &pools[6][2..])),
                )?,
                shape,
            )?,
            Setup::filled(
                "a quarter mirrored",
                rig.mcring(&ports(&pools[3]), &mirror(&pools[4]))?,
                shape,
            )?,
        ];
        measure_in_turn(rig, &mut table, &name(workload), &setups)?;
    }
    Ok(table)
}

/// The prefixes go by turns to two pools, which have half of the servers each.
fn routes(shape: Shape, servers: &[Process], strip: bool) -> String {
    let items = Items::new(100 * PREFIXES, shape.value_size);
    let route = |number: usize| {
        let key = String::from_utf8_lossy(items.key(100 * number));
        let (prefix, strip) = (&key[..key.len() - 2], if strip { &key[..4] } else { "" });
        format!("{{ prefix = '{prefix}', pool = 'p{}', strip = '{strip}' }},\n", number % 2)
    };
    let (one, other) = servers.split_at(servers.len() / 2);
    let routes: String = (0..PREFIXES).map(route).collect();
    format!("routes = [{routes}]\n{}{}", pool("p0", one), pool("p1", other))
}

fn pool(name: &str, servers: &[Process]) -> String {
    let entry = |(index, port)| format!("{{ address = '127.0.0.1:{port}', name = 's{index}' }}, ");
    let servers: String = ports(servers).into_iter().enumerate().map(entry).collect();
    format!("[pools.{name}]\nservers = [{servers}]\n")
}
