//! The options that every scenario is run with.

use std::{num::NonZero, path::PathBuf, time::Duration};

use clap::{Args, ValueEnum};

use crate::{load::Workload, rig::Entrant};

#[derive(Args)]
pub struct Options {
    /// The binary to measure
    #[arg(long, value_name = "PATH", default_value = "target/release/mcring")]
    pub mcring: PathBuf,
    /// mcring's worker threads, which all run on the proxy's core
    #[arg(long, value_name = "N", default_value = "1")]
    pub threads: NonZero<usize>,
    /// The memcached to run as servers, and as the direct entrant
    #[arg(long, value_name = "PATH", default_value = "memcached-newest")]
    pub memcached: PathBuf,
    /// A memcached that has the built-in proxy, to run as a peer
    #[arg(long, value_name = "PATH", default_value = "memcached-newest")]
    pub mcproxy: PathBuf,
    /// Another proxy to measure; may be repeated
    ///
    /// The command is run by sh. {port} is where it must listen on 127.0.0.1, {servers} is a list of
    /// host:port with commas between, and {dir} is a scratch folder. Give it one worker thread. The command's own
    /// process is the one measured, so a wrapper script must end in `exec`.
    #[arg(long, value_name = "NAME=COMMAND", value_parser = Entrant::parse_other)]
    pub other: Vec<Entrant>,
    /// The workloads of the scenarios that have several [default: all]
    #[arg(long, value_delimiter = ',')]
    workloads: Vec<Workload>,
    /// The sizes of the fleet in `fleet`
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "1,10,100")]
    pub proxies: Vec<NonZero<usize>>,
    /// How many rounds each median is taken from
    #[arg(long, value_name = "N", default_value = "5")]
    pub rounds: NonZero<usize>,
    /// The length of a round
    #[arg(long = "seconds", value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    pub round: Duration,
    /// Shrinks the large counts of keys, clients and bytes, for a quick trial
    #[arg(long, value_name = "FRACTION", default_value = "1", value_parser = fraction)]
    pub scale: f64,
}

impl Options {
    pub fn race_workloads(&self) -> &[Workload] {
        if self.workloads.is_empty() { Workload::value_variants() } else { &self.workloads }
    }

    /// Those of any other scenario.
    pub fn workloads(&self) -> Result<&[Workload], String> {
        match self.workloads.iter().find(|workload| !Workload::BASIC.contains(workload)) {
            Some(other) => Err(format!("only the race has the workload {}", name(other))),
            None => Ok(if self.workloads.is_empty() { Workload::BASIC } else { &self.workloads }),
        }
    }

    /// The length of a phase that is not measured in rounds.
    pub fn period(&self) -> Duration {
        self.round.mul_f64(self.rounds.get() as f64)
    }

    pub fn scaled(&self, count: usize) -> usize {
        (count as f64 * self.scale).ceil() as usize
    }
}

/// The word that selects `value` on the command line.
pub fn name(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number from 0.01 to 3600")
}

fn fraction(text: &str) -> Result<f64, &'static str> {
    let fraction = text.parse().ok().filter(|fraction| (0.01..=1.0).contains(fraction));
    fraction.ok_or("expected a number from 0.01 to 1")
}
