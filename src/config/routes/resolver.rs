//! Builds a pool's route table, by following its routes and then those of the pools that they name.

use std::{
    collections::{BTreeSet, HashMap},
    rc::Rc,
};

use super::{
    prefix_map::PrefixMap,
    table::{Leg, Legs, RouteTable, is_prefix, plain_table},
};
use crate::config::{ConfigError, PoolConfig, RouteConfig, error::Result, settings::Link};

/// A fleet keeps several tables in one item, which memcached limits to 1 MiB.
const MAX_TABLE_BYTES: usize = 160 << 10;

/// Works out each pool's table once. The pools' links must not form a circle.
pub(crate) struct RouteResolver<'a> {
    pools: &'a [PoolConfig],
    known: HashMap<&'a str, Rc<RouteTable>>,
}

impl<'a> RouteResolver<'a> {
    pub fn new(pools: &'a [PoolConfig]) -> Self {
        Self { pools, known: HashMap::new() }
    }

    pub fn table_of(&mut self, pool: &'a PoolConfig) -> Result<Rc<RouteTable>> {
        if let Some(table) = self.known.get(pool.name.as_str()) {
            return Ok(table.clone());
        }
        let routes = pool.routes.iter().map(|route| (route.prefix.clone(), Some(route)));
        let routes = PrefixMap::new(None, routes);
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for route in &pool.routes {
            for (prefix, legs) in self.follow(pool, route, &routes)? {
                let of_legs = legs.iter().map(|leg| leg.pool.escape_debug().count() + 8);
                bytes += prefix.escape_debug().count() + 28 + of_legs.sum::<usize>();
                if bytes > MAX_TABLE_BYTES {
                    return Err(too_many(route));
                }
                entries.push((prefix, legs));
            }
        }
        let table = Rc::new(PrefixMap::new(Legs::only(&pool.name, 0), entries).simplified());
        self.known.insert(&pool.name, table.clone());
        Ok(table)
    }

    /// The route's own prefix, and the longer ones at which the pools that it names divide its keys further.
    fn follow(
        &mut self,
        pool: &'a PoolConfig,
        route: &RouteConfig,
        routes: &PrefixMap<Option<&RouteConfig>>,
    ) -> Result<impl Iterator<Item = (String, Legs)> + use<>> {
        let mut table = |link: &Link| match self.pools.iter().find(|it| it.name == link.pool) {
            Some(other) if other.name != pool.name => self.table_of(other),
            _ => Ok(Rc::new(plain_table(&pool.name))),
        };
        let written: Vec<_> = route.pools.iter().map(&mut table).collect::<Result<_>>()?;
        let read = route.read_from.as_ref().map(table).transpose()?;
        let strip = route.strip;
        let inner = written.iter().chain(&read).flat_map(|table| table.iter());
        let prefixes: BTreeSet<_> = inner
            .map(|(prefix, _)| format!("{}{prefix}", &route.prefix[..strip]))
            .chain([route.prefix.clone()])
            .filter(|prefix| is_prefix(prefix) && routes.find(prefix.as_bytes()).0 == route.prefix)
            .collect();
        Ok(prefixes.into_iter().map(move |prefix| {
            let rest = &prefix.as_bytes()[strip..];
            let writes = written.iter().flat_map(|table| &table.get(rest).writes);
            let reads = read.iter().chain(&written).flat_map(|table| &table.get(rest).reads);
            let mut legs = Legs { writes: merge(writes, strip), reads: merge(reads, strip) };
            let others = legs.reads.split_off(1).into_iter();
            legs.reads.extend(others.filter(|leg| !legs.writes.contains(leg)));
            (prefix, legs)
        }))
    }
}

/// Each leg once, for a key that has lost `strip` bytes already.
fn merge<'a>(legs: impl Iterator<Item = &'a Leg>, strip: usize) -> Vec<Leg> {
    let mut seen = BTreeSet::new();
    let unique = legs.filter(|leg| seen.insert(*leg));
    unique.map(|leg| Leg { pool: leg.pool.clone(), strip: strip + leg.strip }).collect()
}

fn too_many(route: &RouteConfig) -> ConfigError {
    let at = route.pools.first().map(|link| link.at.clone()).unwrap_or_default();
    let message = format!(
        "routes: with those of the pools that they name, these routes take over {} KiB, or about 2,500 prefixes; \
         use fewer and shorter ones",
        MAX_TABLE_BYTES >> 10
    );
    ConfigError::new(at, message)
}
