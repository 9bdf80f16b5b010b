//! The line that says where a listener sends one key.

use std::{
    borrow::Cow,
    collections::HashMap,
    io::{self, Write},
    num::NonZero,
};

use serde::Serialize;

use super::printer::{Destination, Printer};
use crate::{
    admin::status::printable,
    config::{Config, Leg, PoolConfig, RouteTable},
};

pub struct Lines<'a> {
    table: RouteTable,
    printers: HashMap<&'a str, Printer<'a>>,
    /// A pool that has no routes needs no naming.
    names_pools: bool,
    json: bool,
}

/// docs/commands.md describes the fields.
#[derive(Serialize)]
struct Line<'a> {
    key: Cow<'a, str>,
    #[serde(flatten)]
    first: Option<Destination<'a>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    also_written: Vec<Destination<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    read_from: Option<Destination<'a>>,
}

impl<'a> Lines<'a> {
    pub fn new(
        config: &'a Config,
        pool: &PoolConfig,
        count: Option<NonZero<usize>>,
        json: bool,
    ) -> Self {
        let table = config.route_table(pool);
        let is_reached = |pool: &&PoolConfig| {
            table.values().any(|legs| legs.iter().any(|leg| leg.pool == pool.name))
        };
        let printers = config
            .pools
            .iter()
            .filter(is_reached)
            .map(|pool| (&*pool.name, Printer::new(config, pool, count)));
        Self { printers: printers.collect(), table, names_pools: !pool.routes.is_empty(), json }
    }

    pub fn print(&self, out: &mut impl Write, key: &[u8]) -> io::Result<()> {
        let legs = self.table.get(key);
        let read_from = legs.reads.first().filter(|&leg| Some(leg) != legs.writes.first());
        // A key that is only a prefix is stored nowhere.
        let find = |leg: &Leg| {
            self.printers.get(&*leg.pool).zip(key.get(leg.strip..).filter(|it| !it.is_empty()))
        };
        if self.json {
            let destination = |leg| {
                let (printer, stored) = find(leg)?;
                let mut destination = printer.destination(stored);
                if self.names_pools {
                    (destination.pool, destination.stored_as) =
                        (Some(leg.pool.as_str()), Some(String::from_utf8_lossy(stored)));
                }
                Some(destination)
            };
            let line = Line {
                key: String::from_utf8_lossy(key),
                first: legs.writes.first().and_then(destination),
                also_written: legs.writes.iter().skip(1).filter_map(destination).collect(),
                read_from: read_from.and_then(destination),
            };
            out.write_all(&serde_json::to_vec(&line)?)?;
            return writeln!(out);
        }
        out.write_all(key)?;
        let roles = ["pool"].into_iter().chain(std::iter::repeat("also pool"));
        for (leg, role) in
            legs.writes.iter().zip(roles).chain(read_from.map(|leg| (leg, "read from pool")))
        {
            let Some((printer, stored)) = find(leg) else { continue };
            printer.print_servers(out, stored)?;
            if self.names_pools {
                write!(out, "\t{role} {}", printable(&leg.pool))?;
            }
            if leg.strip > 0 {
                out.write_all(&[b" as ", stored].concat())?;
            }
        }
        writeln!(out)
    }
}
