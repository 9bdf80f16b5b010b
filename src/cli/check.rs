//! `mcring check`: validates a file, prints each server's share of the keys, and warns of traps.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use clap::Args;

use super::{Failure, logging::note, table};
use crate::{
    config::{Config, ListenerTls, Percent, PoolConfig, ServerConfig, ServerTls},
    net::Certificates,
};

#[derive(Args)]
#[command(after_help = "Example:\n  mcring check --config mcring.toml")]
pub(super) struct Check {
    /// The TOML file to check
    #[arg(short, long, env = "MCRING_CONFIG", value_name = "FILE")]
    config: PathBuf,
}

impl Check {
    pub fn run(self) -> Result<(), Failure> {
        let config = Config::load(&self.config)?;
        for pool in &config.pools {
            Certificates::<ListenerTls>::load(pool)?;
            Certificates::<ServerTls>::load(pool)?;
        }
        let mut out = io::stdout().lock();
        for pool in &config.pools {
            describe(&mut out, pool)?;
        }
        for warning in config.warnings() {
            note("warning", &warning);
        }
        Ok(writeln!(out, "The configuration is valid.")?)
    }
}

fn describe(out: &mut impl Write, pool: &PoolConfig) -> io::Result<()> {
    writeln!(out, "pool {} on {}, placement {}", pool.name, pool.listen, pool.scheme)?;
    if let Some(discovery) = &pool.discovery {
        writeln!(out, "  servers: {discovery}")?;
    } else {
        let named = pool.servers.iter().any(|server| server.named);
        let row = |label: &str, address: String, weight: String, share: String| match named {
            true => vec![label.to_owned(), address, weight, share],
            false => vec![label.to_owned(), weight, share],
        };
        let server = |(server, share): (&ServerConfig, f64)| {
            row(
                &server.label,
                server.address.to_string(),
                server.weight.to_string(),
                Percent(share).to_string(),
            )
        };
        let mut rows = vec![row("server", "address".into(), "weight".into(), "share".into())];
        rows.extend(pool.servers.iter().zip(pool.placement().shares()).map(server));
        table::write(out, 1 + usize::from(named), &rows)?;
    }
    if pool.shared_servers {
        writeln!(
            out,
            "  The servers are shared, so they are never swept after an edit or flushed after an outage."
        )?;
    }
    writeln!(out)
}
