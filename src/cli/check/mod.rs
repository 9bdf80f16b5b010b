//! `mcring check`: validates a file, prints each server's share of the keys, and warns of traps.

mod json;
mod text;

use std::{
    io::{self, Write},
    path::PathBuf,
};

use clap::Args;

use super::{Failure, input::Input, logging::note, options::Zone};
use crate::{
    config::{ListenerTls, ServerTls},
    net::Certificates,
};

#[derive(Args)]
#[command(
    after_help = "Examples:\n  mcring check mcring.toml\n  git show HEAD:mcring.toml | mcring check -"
)]
pub(super) struct Check {
    /// The TOML file to check, or - for stdin
    #[arg(value_name = "FILE")]
    file: Option<PathBuf>,
    /// The same, as a flag
    #[arg(short, long, env = "MCRING_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    zone: Zone,
    /// Print JSON, with the warnings in it
    #[arg(long)]
    json: bool,
}

impl Check {
    /// `has_flag` if `--config` was given as a flag, and not by its variable.
    pub fn run(self, has_flag: bool) -> Result<(), Failure> {
        let file = match (self.file, self.config) {
            (Some(_), Some(_)) if has_flag => Err("give one file, with or without --config"),
            (file, config) => {
                file.or(config).ok_or("give a file to check, as FILE or --config FILE")
            }
        };
        let file = file.map_err(|mistake| Failure::Usage(mistake.into()))?;
        let config = self.zone.apply(Input::read(&file)?.config()?);
        for pool in &config.pools {
            Certificates::<ListenerTls>::load(pool)?;
            Certificates::<ServerTls>::load(pool)?;
        }
        let mut out = io::stdout().lock();
        if self.json {
            return Ok(json::write(&mut out, &config)?);
        }
        for pool in &config.pools {
            text::describe(&mut out, pool)?;
        }
        for warning in config.warnings() {
            note("warning", &warning);
        }
        Ok(writeln!(out, "The configuration is valid.")?)
    }
}
