//! The prefixes whose keys an edit sends to another pool.

use std::fmt;

use serde::Serialize;

use crate::{
    admin::status::printable,
    config::{Config, Leg, Legs},
};

/// It covers the keys that begin with `prefix`, and with no longer one that either file has.
#[derive(Serialize)]
pub struct Rerouted {
    prefix: String,
    /// The pools that are read before and after.
    from: String,
    to: String,
    /// The old routes have been writing the items that the new ones read.
    warm: bool,
}

/// For the listener of the pool with this name, if both files have one.
pub fn between(old: &Config, new: &Config, name: &str) -> Vec<Rerouted> {
    let table = |config: &Config| {
        let pool = config.pools.iter().find(|pool| pool.name == name && pool.listen.is_some())?;
        Some(config.route_table(pool))
    };
    let Some((old, new)) = table(old).zip(table(new)) else { return Vec::new() };
    let moved = |old: &Legs, new: &Legs| {
        let (from, to) =
            old.reads.first().zip(new.reads.first()).filter(|(from, to)| from != to)?;
        Some((from.clone(), to.clone(), old.writes.contains(to)))
    };
    let rerouted = |(prefix, moved): (&str, &Option<(Leg, Leg, bool)>)| {
        let (from, to, warm) = moved.clone()?;
        Some(Rerouted { prefix: prefix.to_owned(), from: from.pool, to: to.pool, warm })
    };
    old.overlay(&new, moved).iter().filter_map(rerouted).collect()
}

impl fmt::Display for Rerouted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.prefix.as_str() {
            "" => f.write_str("keys with no other route")?,
            prefix => write!(f, "keys that begin with {prefix:?}")?,
        }
        match (printable(&self.from), printable(&self.to)) {
            (from, to) if from == to => write!(f, " are stored under other names in pool {to}")?,
            (from, to) => write!(f, " go from pool {from} to pool {to}")?,
        }
        f.write_str(if self.warm {
            ", which has been getting their writes"
        } else {
            ", and start cold"
        })
    }
}
