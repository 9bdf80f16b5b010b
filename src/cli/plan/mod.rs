//! `mcring plan`: what replacing one file with another would do to the keys.

mod comparison;
mod json;
mod rerouted;
mod svg;
mod text;

use std::{
    fs::{self, File},
    io::{self, BufWriter, Read, Write},
    path::{Path, PathBuf},
};

use clap::{ArgAction, Args};

use self::comparison::{Outcome, compare, placements};
use super::{Failure, input::Input, logging::note};
use crate::config::Config;

#[derive(Args)]
#[command(
    override_usage = "mcring plan [OPTIONS] <OLD> <NEW>\n       mcring plan [OPTIONS] --config <OLD> <NEW>",
    after_help = "\
Examples:
  mcring plan mcring.toml bigger.toml
  mcring plan mcring.toml bigger.toml --svg plan.svg
  mcring plan <(git show HEAD:mcring.toml) mcring.toml --json"
)]
pub(super) struct Plan {
    /// The file in use, and then the edited one; either may be - for stdin
    #[arg(value_names = ["OLD", "NEW"], num_args = 1..=2, required = true, action = ArgAction::Append)]
    files: Vec<PathBuf>,
    /// The file in use, as a flag
    #[arg(short, long, value_name = "OLD")]
    config: Option<PathBuf>,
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
        let [old, new] = self.config.iter().chain(&self.files).collect::<Vec<_>>()[..] else {
            return Err(Failure::Usage(
                "give two files: the one in use, and then the edited one".into(),
            ));
        };
        if let Some(path) = self.svg.as_ref().filter(|path| holds_other_than_svg(path)) {
            let path = path.display();
            return Err(Failure::Failed(format!(
                "{path} exists and is not an SVG, so it is left as it is; give --svg another name, such as plan.svg"
            )));
        }
        let (old, new) = (Input::read(old)?.config()?, Input::read(new)?.config()?);
        let (old_placements, new_placements) = (placements(&old), placements(&new));
        let mut pools = compare(&old_placements, &new_placements);
        pools.iter_mut().for_each(|pool| pool.rerouted = rerouted::between(&old, &new, pool.name));
        warn_of_settings(&old, &new);
        for pool in &pools {
            if let Outcome::Compared(old, new, _) = &pool.outcome
                && new.handover.is_zero()
                && !old.places_like(new)
            {
                let effect = "handover is 0s, so the keys that move will miss";
                note("warning", &format_args!("pool {:?}: {effect}", pool.name));
            }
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

/// Whoever previews an edit may not check it too.
fn warn_of_settings(old: &Config, new: &Config) {
    let known = old.warnings();
    // Those that advise a plan are answered by this one.
    let is_news = |it: &&String| !known.contains(it) && !it.contains("`mcring plan`");
    new.warnings().iter().filter(is_news).for_each(|it| note("warning", it));
    for setting in new.clone().keep_until_restart(old) {
        note("warning", &format_args!("the change to {setting} needs a restart"));
    }
}

/// `--svg` before the two files would take the first for its own, and overwrite it. A device or a pipe has nothing to lose.
fn holds_other_than_svg(path: &Path) -> bool {
    if !fs::metadata(path).is_ok_and(|file| file.is_file() && file.len() > 0) {
        return false;
    }
    let mut head = Vec::new();
    // One that cannot be read is not known to be an SVG.
    let _ = File::open(path).and_then(|file| file.take(64 * 1024).read_to_end(&mut head));
    let head = String::from_utf8_lossy(&head);
    let mut rest = head.trim_start_matches('\u{FEFF}').trim_start();
    let skip =
        |text, opening, closing| Some(str::strip_prefix(text, opening)?.split_once(closing)?.1);
    while let Some(after) = [("<?", "?>"), ("<!--", "-->"), ("<!DOCTYPE svg", ">")]
        .into_iter()
        .find_map(|(opening, closing)| skip(rest, opening, closing))
    {
        rest = after.trim_start();
    }
    !rest.starts_with("<svg")
}
