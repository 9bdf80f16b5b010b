//! A plan for programs to read. docs/commands.md describes the fields.

use std::io::{self, Write};

use serde::{Serialize, Serializer};

use super::{
    comparison::{self, Outcome, PoolPlan},
    rerouted::Rerouted,
};
use crate::config::{Change, Move, ServerChange};

#[derive(Serialize)]
struct Report<'a> {
    pools: Vec<Pool<'a>>,
}

#[derive(Serialize)]
struct Pool<'a> {
    name: &'a str,
    status: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    warning: Option<String>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    rerouted: &'a [Rerouted],
    #[serde(flatten)]
    comparison: Option<Comparison<'a>>,
}

#[derive(Serialize)]
struct Comparison<'a> {
    exact: bool,
    sample_size: Option<usize>,
    hash_tag_changed: bool,
    moved: f64,
    moved_between_untouched: f64,
    least_possible: f64,
    moved_by_modulo: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    copies: Option<Copies>,
    servers: Vec<Server<'a>>,
    moves: Vec<Flow<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ranges: Option<Ranges<'a>>,
}

#[derive(Serialize)]
struct Server<'a> {
    server: &'a str,
    address: Option<String>,
    weight_before: Option<f64>,
    weight_after: Option<f64>,
    share_before: f64,
    share_after: f64,
    #[serde(flatten)]
    positions: Option<Positions>,
    #[serde(flatten)]
    zones: Option<Zones<'a>>,
    #[serde(flatten)]
    held: Option<Held>,
}

#[derive(Serialize)]
struct Copies {
    before: usize,
    after: usize,
    to_make: f64,
    kept_in_place: f64,
    sample_size: Option<usize>,
}

#[derive(Serialize)]
struct Positions {
    position_before: Option<usize>,
    position_after: Option<usize>,
}

#[derive(Serialize)]
struct Zones<'a> {
    zone_before: Option<&'a str>,
    zone_after: Option<&'a str>,
}

#[derive(Serialize)]
struct Held {
    copies_before: f64,
    copies_after: f64,
}

#[derive(Serialize)]
struct Flow<'a> {
    from: &'a str,
    to: &'a str,
    share: f64,
}

/// Written as they are found, since there can be millions.
struct Ranges<'a>(&'a Change<'a>);

impl Serialize for Ranges<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(comparison::ranges(self.0))
    }
}

pub(super) fn write(out: &mut impl Write, pools: &[PoolPlan<'_>], ranges: bool) -> io::Result<()> {
    let pools = pools.iter().map(|pool| {
        let (status, comparison) = match &pool.outcome {
            Outcome::Added => ("added", None),
            Outcome::Removed => ("removed", None),
            Outcome::Discovered(..) => ("discovered", None),
            Outcome::Compared(old, new, change) => {
                let has_zones = old.has_zones() || new.has_zones();
                ("compared", Some(comparison(change, has_zones, ranges)))
            }
        };
        Pool {
            name: pool.name,
            status,
            warning: pool.outcome.warning(),
            rerouted: &pool.rerouted,
            comparison,
        }
    });
    serde_json::to_writer_pretty(&mut *out, &Report { pools: pools.collect() })?;
    writeln!(out)
}

fn comparison<'a>(change: &'a Change<'a>, has_zones: bool, ranges: bool) -> Comparison<'a> {
    let has_positions = change.servers.iter().any(|server| server.positions != [None; 2]);
    let server = |(index, server): (usize, &'a ServerChange<'a>)| Server {
        server: &server.title,
        address: server.config().map(|config| config.address.to_string()),
        weight_before: server.old.map(|config| config.weight),
        weight_after: server.new.map(|config| config.weight),
        share_before: server.before,
        share_after: server.after,
        positions: has_positions.then_some(Positions {
            position_before: server.positions[0],
            position_after: server.positions[1],
        }),
        zones: has_zones.then(|| Zones {
            zone_before: server.old.and_then(|config| config.zone.as_deref()),
            zone_after: server.new.and_then(|config| config.zone.as_deref()),
        }),
        held: change.copies.as_ref().map(|copies| Held {
            copies_before: copies.held_before[index],
            copies_after: copies.held_after[index],
        }),
    };
    let flow = |&Move { from, to, share }| Flow {
        from: &change.servers[from].title,
        to: &change.servers[to].title,
        share,
    };
    Comparison {
        exact: change.sample.is_none(),
        sample_size: change.sample,
        hash_tag_changed: change.tag_changed,
        moved: change.moved(),
        moved_between_untouched: change.moved_between_untouched(),
        least_possible: change.least_possible(),
        moved_by_modulo: change.moved_by_modulo(),
        copies: change.copies.as_ref().map(|copies| Copies {
            before: copies.count_before,
            after: copies.count_after,
            to_make: copies.to_make,
            kept_in_place: copies.kept_in_place,
            sample_size: copies.sample,
        }),
        servers: change.servers.iter().enumerate().map(server).collect(),
        moves: change.moves.iter().map(flow).collect(),
        ranges: (ranges && change.has_ranges()).then_some(Ranges(change)),
    }
}
