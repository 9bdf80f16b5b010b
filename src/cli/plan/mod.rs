//! `mcring plan`: what replacing one file with another would do to the keys.

mod comparison;
mod json;
mod rerouted;
mod svg;
mod text;

use std::{
    fs,
    io::{self, BufWriter, Write},
    path::PathBuf,
};

use clap::Args;

use self::comparison::{Outcome, compare, placements};
use super::{Failure, logging::note};
use crate::config::Config;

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

impl Plan {
    pub fn run(self) -> Result<(), Failure> {
        let (old, new) = (Config::load(&self.old)?, Config::load(&self.new)?);
        let (old_placements, new_placements) = (placements(&old), placements(&new));
        let mut pools = compare(&old_placements, &new_placements);
        pools.iter_mut().for_each(|pool| pool.rerouted = rerouted::between(&old, &new, pool.name));
        for pool in &pools {
            if let Some(warning) = pool.outcome.warning() {
                note("warning", &format_args!("pool {:?}: {warning}", pool.name));
            }
            if self.ranges
                && matches!(&pool.outcome, Outcome::Compared(.., change) if !change.has_ranges())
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
