//! `mcring plan`: what replacing one file with another would do to the keys.

mod json;
mod svg;
mod text;

use std::{
    collections::BTreeMap,
    fs,
    io::{self, BufWriter, Write},
    path::PathBuf,
};

use clap::Args;

use super::{Failure, logging::note};
use crate::{
    config::{Change, Config, PoolConfig},
    placement::{Placement, Stretch},
};

/// With more servers than this, those that the edit does not touch are shown as one.
const FEW_SERVERS: usize = 8;

#[derive(Args)]
#[command(after_help = "\
Examples:
  mcring plan mcring.toml bigger.toml
  mcring plan mcring.toml bigger.toml --svg plan.svg
  mcring plan <(git show HEAD:mcring.toml) mcring.toml --json")]
pub(super) struct Plan {
    /// The file in use
    old: PathBuf,
    /// The edited file
    new: PathBuf,
    /// Print JSON, with every move
    #[arg(long)]
    json: bool,
    /// List the ranges of hashes that move
    #[arg(long)]
    ranges: bool,
    /// Draw both rings and what moves
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

/// A pool of either file.
struct PoolPlan<'a> {
    name: &'a str,
    outcome: Outcome<'a>,
}

enum Outcome<'a> {
    Added,
    Removed,
    /// Its servers are not in the file.
    Discovered,
    Compared(&'a PoolConfig, &'a PoolConfig, Change<'a>),
}

/// Keys that move, between indices of [`Change::servers`]. `None` stands for all the untouched servers.
struct Flow {
    ends: [Option<usize>; 2],
    share: f64,
}

/// A range of hashes that moves.
#[derive(serde::Serialize)]
struct Range<'a> {
    first: String,
    last: String,
    from: &'a str,
    to: &'a str,
}

impl Plan {
    pub fn run(self) -> Result<(), Failure> {
        let (old, new) = (Config::load(&self.old)?, Config::load(&self.new)?);
        let (old_placements, new_placements) = (placements(&old), placements(&new));
        let pools = compare(&old_placements, &new_placements);
        for pool in &pools {
            if self.ranges
                && matches!(&pool.outcome, Outcome::Compared(.., change) if change.sample.is_some())
            {
                let cause = "there are no ranges to list, since the two placements are not rings with one hash";
                note("warning", &format_args!("pool {:?}: {cause}", pool.name));
            }
        }
        if let Some(path) = &self.svg {
            let unwritable =
                |error| Failure::Failed(format!("cannot write {}: {error}", path.display()));
            fs::write(path, svg::Drawing(&pools).to_string()).map_err(unwritable)?;
        }
        let mut out = BufWriter::new(io::stdout().lock());
        match self.json {
            true => json::write(&mut out, &pools, self.ranges)?,
            false => text::write(&mut out, &pools, self.ranges)?,
        }
        Ok(out.flush()?)
    }
}

impl Outcome<'_> {
    fn summary(&self) -> String {
        match self {
            Self::Added => "added".into(),
            Self::Removed => "removed".into(),
            Self::Discovered => "its servers come from DNS, which plan does not ask".into(),
            Self::Compared(.., change) => change.to_string(),
        }
    }
}

fn placements(config: &Config) -> Vec<(&PoolConfig, Placement)> {
    config.pools.iter().map(|pool| (pool, pool.placement())).collect()
}

/// Pools are matched by name, as a reload matches them.
fn compare<'a>(
    old: &'a [(&PoolConfig, Placement)],
    new: &'a [(&PoolConfig, Placement)],
) -> Vec<PoolPlan<'a>> {
    let surviving = old.iter().map(|(pool, placement)| {
        let outcome = match new.iter().find(|(other, _)| other.name == pool.name) {
            None => Outcome::Removed,
            Some((other, _)) if pool.discovery.is_some() || other.discovery.is_some() => {
                Outcome::Discovered
            }
            Some((other, after)) => {
                Outcome::Compared(pool, other, Change::between(pool, placement, other, after))
            }
        };
        PoolPlan { name: &pool.name, outcome }
    });
    let added = new.iter().filter(|(pool, _)| old.iter().all(|(other, _)| other.name != pool.name));
    surviving
        .chain(added.map(|(pool, _)| PoolPlan { name: &pool.name, outcome: Outcome::Added }))
        .collect()
}

/// The moves as people want to read them, the largest first.
fn flows(change: &Change<'_>) -> Vec<Flow> {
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
fn title<'a>(change: &'a Change<'_>, end: Option<usize>) -> &'a str {
    end.map_or("the untouched servers", |server| &change.servers[server].title)
}

/// The ranges that move, with neighbours that go the same way joined.
fn ranges<'a>(change: &'a Change<'_>) -> impl Iterator<Item = Range<'a>> {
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
        let [first, last] = change.old.hashes(&joined);
        Some(Range {
            first,
            last,
            from: &change.servers[joined.from].title,
            to: &change.servers[joined.to].title,
        })
    })
}
