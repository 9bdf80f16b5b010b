//! The flags and variables that say what to serve.
//!
//! Flags beat the environment. A variable that does not apply is ignored, because an image sets some for everyone;
//! a flag that does not apply is a mistake.

use std::{path::PathBuf, time::Duration};

use clap::{ArgMatches, Args, builder::RangedU64ValueParser, parser::ValueSource};

use super::Failure;
use crate::config::{self, Address, Config, FleetConfig, THREADS};

/// The arguments that a file takes the place of, and their flags.
const WITHOUT_FILE: [(&str, &str); 6] = [
    ("listen", "--listen"),
    ("servers", "--server"),
    ("fleet", "--fleet"),
    ("admin", "--admin"),
    ("threads", "--threads"),
    ("shutdown_grace", "--shutdown-grace"),
];
const HEADING: &str = "Serving without a file";

#[derive(Args)]
pub(super) struct Serving {
    /// Serve the pools in this TOML file, and reload it when it changes
    #[arg(short, long, env = "MCRING_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    zone: Zone,
    /// Where clients connect: host:port or unix:/path
    #[arg(long, env = "MCRING_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:11211", help_heading = HEADING)]
    listen: String,
    /// A memcached server; repeat the flag, or separate several with commas or spaces
    #[arg(long = "server", env = "MCRING_SERVERS", value_name = "ADDR[=WEIGHT]", num_args = 1.., help_heading = HEADING)]
    servers: Vec<String>,
    /// The name that this pool's proxies share; with false, the servers hold no notices or hints
    #[arg(long, env = "MCRING_FLEET", value_name = "NAME", value_parser = config::parse_fleet, help_heading = HEADING)]
    fleet: Option<FleetConfig>,
    /// Serve probes, metrics and the status page here
    #[arg(long, env = "MCRING_ADMIN", value_name = "ADDR", value_parser = Address::parse_admin, help_heading = HEADING)]
    admin: Option<Address>,
    /// Worker threads [default: the CPUs available, at most 4]
    #[arg(long, env = "MCRING_THREADS", value_name = "N", value_parser = threads(), help_heading = HEADING)]
    threads: Option<usize>,
    /// How long to go on serving after SIGTERM, such as 10s [default: 0s]
    #[arg(long, env = "MCRING_SHUTDOWN_GRACE", value_name = "DURATION", value_parser = grace, help_heading = HEADING)]
    shutdown_grace: Option<Duration>,
}

#[derive(Args)]
pub(super) struct Zone {
    /// The zone that this process runs in, in place of the file's
    #[arg(long = "zone", env = "MCRING_ZONE", value_name = "NAME", value_parser = config::parse_zone)]
    zone_name: Option<String>,
}

impl Zone {
    pub fn apply(&self, config: Config) -> Config {
        config.with_fixed_zone(self.zone_name.clone())
    }
}

impl Serving {
    /// The configuration to serve, and the file to watch if it came from one.
    pub fn resolve(self, matches: &ArgMatches) -> Result<(Config, Option<PathBuf>), Failure> {
        let is_flag = |id: &str| matches.value_source(id) == Some(ValueSource::CommandLine);
        let Some(file) = self.config.clone().filter(|_| is_flag("config") || !is_flag("servers"))
        else {
            return Ok((self.without_file()?, None));
        };
        if let Some((_, flag)) = WITHOUT_FILE.iter().find(|(id, _)| is_flag(id)) {
            let message = format!(
                "{flag} cannot be used with a configuration file; set it in {}",
                file.display()
            );
            return Err(Failure::Usage(message));
        }
        if !self.servers.is_empty() {
            tracing::warn!(
                "MCRING_SERVERS is ignored, because the servers come from {}",
                file.display()
            );
        }
        if self.fleet.is_some() {
            tracing::warn!("MCRING_FLEET is ignored; set fleet in each pool of {}", file.display());
        }
        Ok((self.zone.apply(Config::load(&file)?), Some(file)))
    }

    fn without_file(self) -> Result<Config, Failure> {
        let words =
            self.servers.iter().flat_map(|list| list.split(',').flat_map(str::split_whitespace));
        let servers: Vec<String> = words.map(str::to_owned).collect();
        if servers.is_empty() {
            let message =
                "nothing to serve; give --config FILE or --server ADDR (see `mcring --help`)";
            return Err(Failure::Usage(message.into()));
        }
        let usage = |error: config::ConfigError| Failure::Usage(error.to_string());
        let given = [
            ("listen", self.listen.clone()),
            ("servers", servers.join(" ")),
            ("fleet", format!("{:?}", self.fleet.as_ref().map(FleetConfig::name))),
            ("admin", self.admin.as_ref().map(ToString::to_string).unwrap_or_default()),
            ("threads", self.threads.unwrap_or_default().to_string()),
            ("shutdown_grace", self.shutdown_grace.unwrap_or_default().as_nanos().to_string()),
        ];
        let mut config =
            self.zone.apply(Config::from_flags(&self.listen, &servers).map_err(usage)?);
        given.iter().for_each(|(flag, value)| config.hash.set(flag, value));
        if let Some(fleet) = self.fleet {
            config.pools[0].fleet = fleet;
        }
        config.threads = self.threads.unwrap_or(config.threads);
        config.shutdown_grace = self.shutdown_grace.unwrap_or(config.shutdown_grace);
        match self.admin {
            Some(admin) => config.with_admin(admin).map_err(usage),
            None => Ok(config),
        }
    }
}

fn threads() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(*THREADS.start() as u64..=*THREADS.end() as u64)
}

fn grace(text: &str) -> Result<Duration, String> {
    config::duration(text, Duration::ZERO)
}
