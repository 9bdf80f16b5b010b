//! `mcring import`: prints the TOML that matches a twemproxy file.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use clap::Args;

use super::{Failure, logging::note};
use crate::config::{self, Imported};

#[derive(Args)]
#[command(after_help = "Example:\n  mcring import /etc/nutcracker/nutcracker.yml > mcring.toml")]
pub(super) struct Import {
    /// twemproxy's configuration file
    #[arg(value_name = "TWEMPROXY_YML")]
    file: PathBuf,
}

impl Import {
    pub fn run(self) -> Result<(), Failure> {
        let imported = Imported::from_twemproxy(&config::read(&self.file)?, &self.file)?;
        for difference in &imported.differences {
            note("warning", difference);
        }
        let toml =
            imported.toml.ok_or_else(|| Failure::Failed("no pool could be imported".into()))?;
        Ok(io::stdout().write_all(toml.as_bytes())?)
    }
}
