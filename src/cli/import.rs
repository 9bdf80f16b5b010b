//! `mcring import`: prints the TOML that matches a file of twemproxy's or mcrouter's.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use clap::Args;

use super::{Failure, input::Input, logging::note};
use crate::config::{self, Address, McrouterFlags, RoutingPrefix};

const EXAMPLES: &str = "\
Examples:
  mcring import /etc/nutcracker/nutcracker.yml > mcring.toml
  mcring import /etc/mcrouter/config.json --listen 127.0.0.1:11213 > mcring.toml
  ssh cache.example cat /etc/nutcracker/nutcracker.yml | mcring import - > mcring.toml";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Import {
    /// twemproxy's YAML or mcrouter's JSON, or - for stdin
    #[arg(value_name = "FILE", required_unless_present = "config")]
    file: Option<PathBuf>,
    /// The same, as a flag
    #[arg(short, long, value_name = "FILE", conflicts_with = "file")]
    config: Option<PathBuf>,
    /// For mcrouter's file: where clients connect [default: port 5000 on 127.0.0.1]
    #[arg(long, value_name = "ADDR")]
    listen: Option<Address>,
    /// For mcrouter's file: its flag of this name, which routes the keys that have no routing prefix
    #[arg(long, value_name = "/REGION/CLUSTER/")]
    route_prefix: Option<RoutingPrefix>,
    /// For mcrouter's file: keep sharded copies as separate pools, which running mcrouters can share
    #[arg(long)]
    keep_pools: bool,
}

impl Import {
    pub fn run(self) -> Result<(), Failure> {
        let Self { file, config, listen, route_prefix, keep_pools } = self;
        let flags = McrouterFlags { listen, route_prefix, keep_pools };
        let Input { bytes, origin } = Input::read(&file.or(config).unwrap_or_default())?;
        let imported = config::import(&bytes, &origin, &flags)?;
        for difference in &imported.differences {
            note("warning", difference);
        }
        let toml =
            imported.toml.ok_or_else(|| Failure::Failed("no pool could be imported".into()))?;
        Ok(io::stdout().write_all(toml.as_bytes())?)
    }
}
