//! Two files compared pool by pool, in the terms that every form of a plan shows.

use std::collections::BTreeMap;

use super::rerouted::Rerouted;
use crate::{
    config::{Change, Config, Discovery, PoolConfig, Query, Reshuffle, unordered_discovery},
    placement::{Placement, Stretch},
};

/// With more servers than this, those that the edit does not touch are shown as one.
pub const FEW_SERVERS: usize = 8;

/// A pool of either file.
pub struct PoolPlan<'a> {
    pub name: &'a str,
    pub outcome: Outcome<'a>,
    pub rerouted: Vec<Rerouted>,
}

pub enum Outcome<'a> {
    Added,
    Removed,
    /// Its servers are not in the file.
    Discovered(&'a PoolConfig, &'a PoolConfig),
    Compared(&'a PoolConfig, &'a PoolConfig, Box<Change<'a>>),
}

/// Keys that move, between indices of [`Change::servers`]. `None` stands for all the untouched servers.
pub struct Flow {
    pub ends: [Option<usize>; 2],
    pub share: f64,
}

/// A range of hashes that moves.
#[derive(serde::Serialize)]
pub struct Range<'a> {
    pub first: String,
    pub last: String,
    pub from: &'a str,
    pub to: &'a str,
}

impl Outcome<'_> {
    pub fn summary(&self) -> String {
        match self {
            Self::Added => "added".into(),
            Self::Removed => "removed".into(),
            Self::Discovered(old, new) => {
                let mut queries = [old, new]
                    .into_iter()
                    .flat_map(|it| &it.discovery)
                    .flat_map(Discovery::queries);
                let source = match queries.any(|query| matches!(query, Query::Cluster { .. })) {
                    true => "a cluster's endpoint",
                    false => "DNS",
                };
                let mut summary =
                    format!("its servers come from {source}, which plan does not ask");
                if old.replicas != new.replicas {
                    summary +=
                        &format!("; replicas goes from {} to {}", old.replicas, new.replicas);
                }
                summary
            }
            Self::Compared(.., change) => change.summary(),
        }
    }

    /// Why the edit, or the next change that discovery finds, moves more keys than it needs to.
    pub fn warning(&self) -> Option<String> {
        match self {
            Self::Added | Self::Removed => None,
            Self::Discovered(old, new) => {
                let of_salt = Reshuffle::of_salt(old, new).map(|reshuffle| reshuffle.to_string());
                of_salt.or_else(|| unordered_discovery(new))
            }
            Self::Compared(.., change) => change.reshuffle.as_ref().map(ToString::to_string),
        }
    }
}

pub fn placements(config: &Config) -> Vec<(&PoolConfig, Placement)> {
    config.pools.iter().map(|pool| (pool, pool.placement())).collect()
}

/// Pools are matched by name, as a reload matches them.
pub fn compare<'a>(
    old: &'a [(&PoolConfig, Placement)],
    new: &'a [(&PoolConfig, Placement)],
) -> Vec<PoolPlan<'a>> {
    let surviving = old.iter().map(|(pool, placement)| {
        let outcome = match new.iter().find(|(other, _)| other.name == pool.name) {
            None => Outcome::Removed,
            Some((other, _)) if pool.discovery.is_some() || other.discovery.is_some() => {
                Outcome::Discovered(pool, other)
            }
            Some((other, after)) => Outcome::Compared(
                pool,
                other,
                Change::between(pool, placement, other, after).into(),
            ),
        };
        PoolPlan { name: &pool.name, outcome, rerouted: Vec::new() }
    });
    let added = new.iter().filter(|(pool, _)| old.iter().all(|(other, _)| other.name != pool.name));
    surviving
        .chain(added.map(|(pool, _)| PoolPlan {
            name: &pool.name,
            outcome: Outcome::Added,
            rerouted: Vec::new(),
        }))
        .collect()
}

/// The moves as people want to read them, the largest first.
pub fn flows(change: &Change<'_>) -> Vec<Flow> {
    let crowded = change.servers.len() > FEW_SERVERS;
    let end =
        |server: usize| Some(server).filter(|_| !(crowded && change.servers[server].untouched));
    let mut shares = BTreeMap::<_, f64>::new();
    for step in &change.moves {
        *shares.entry([step.from, step.to].map(end)).or_default() += step.share;
    }
    let mut flows: Vec<Flow> =
        shares.into_iter().map(|(ends, share)| Flow { ends, share }).collect();
    flows.sort_by(|a, b| b.share.total_cmp(&a.share));
    flows
}

/// What to call one end of a [`Flow`].
pub fn title<'a>(change: &'a Change<'_>, end: Option<usize>) -> &'a str {
    end.map_or("the untouched servers", |server| &change.servers[server].title)
}

/// The ranges that move, with neighbours that go the same way joined.
pub fn ranges<'a>(change: &'a Change<'_>) -> impl Iterator<Item = Range<'a>> {
    let mut moving = change
        .stretches()
        .into_iter()
        .flatten()
        .filter(|stretch| stretch.from != stretch.to)
        .peekable();
    std::iter::from_fn(move || {
        let mut joined = moving.next()?;
        let continues =
            |a: Stretch, b: &Stretch| (a.last + 1, a.from, a.to) == (b.first, b.from, b.to);
        while let Some(next) = moving.next_if(|next| continues(joined, next)) {
            joined.last = next.last;
        }
        let [first, last] = joined.hashes(change.old);
        Some(Range {
            first,
            last,
            from: &change.servers[joined.from].title,
            to: &change.servers[joined.to].title,
        })
    })
}
