//! `mcring check`: validates a file, prints each server's share of the keys, and warns of traps.

mod json;
mod text;

use std::{
    io::{self, Write},
    path::PathBuf,
};

use clap::Args;

use super::{Failure, logging::note, options::Zone};
use crate::{
    config::{Config, ListenerTls, ServerTls},
    net::Certificates,
};

#[derive(Args)]
#[command(after_help = "Example:\n  mcring check --config mcring.toml")]
pub(super) struct Check {
    /// The TOML file to check
    #[arg(short, long, env = "MCRING_CONFIG", value_name = "FILE")]
    config: PathBuf,
    #[command(flatten)]
    zone: Zone,
    /// Print JSON, with the warnings in it
    #[arg(long)]
    json: bool,
}

impl Check {
    pub fn run(self) -> Result<(), Failure> {
        let config = self.zone.apply(Config::load(&self.config)?);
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
