//! The proxy benchmark. It starts real processes on loopback and checks every reply.
//!
//! Machines differ and are noisy, so whatever is compared is measured in one run, in alternating rounds.

mod error;
mod load;
mod options;
mod report;
mod rig;
mod scenario;

use std::{
    fs,
    path::{Path, PathBuf},
    process::ExitCode,
};

use clap::{Parser, ValueEnum};

use crate::{
    error::Result,
    options::Options,
    rig::{Layout, Rig},
    scenario::Scenario,
};

/// Measures mcring beside twemproxy, memcached's own proxy, a direct memcached and any other proxy
#[derive(Parser)]
#[command(name = "bench", bin_name = "scripts/bench")]
struct Arguments {
    /// What to measure
    #[arg(value_name = "SCENARIO", default_value = "race")]
    scenarios: Vec<Scenario>,
    /// Run every scenario
    #[arg(long, conflicts_with = "scenarios")]
    all: bool,
    /// Which processes share a core; several may be given
    #[arg(long, value_delimiter = ',', default_value = "shared")]
    layout: Vec<Layout>,
    #[command(flatten)]
    options: Options,
    /// Also write the figures here
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Draw the race here
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Passed by `cargo bench`.
    #[arg(long = "bench", hide = true)]
    _bench: bool,
}

impl Arguments {
    fn scenarios(&self) -> &[Scenario] {
        if self.all { Scenario::value_variants() } else { &self.scenarios }
    }
}

fn main() -> ExitCode {
    match run(&Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &Arguments) -> Result {
    if cfg!(debug_assertions) {
        eprintln!("warning: the load generator is not optimised; use `make bench`");
    }
    let (options, scenarios) = (&arguments.options, arguments.scenarios());
    if arguments.svg.is_some() && !scenarios.iter().any(|scenario| scenario.is_race()) {
        return Err("--svg draws the race; add `race` to the scenarios".into());
    }
    let host = rig::Host::claim(&options.memcached)?;
    println!("{}\n", host.description);

    let mut tables = Vec::new();
    for scenario in scenarios {
        for &layout in &arguments.layout {
            let table = scenario.run(&Rig::new(options, &host, layout)?)?;
            println!("{table}");
            tables.push(table);
            // Saved as it grows, so that a late failure does not lose a long run.
            if let Some(path) = &arguments.json {
                save(path, &format!("{:#}\n", report::json(options, &host, &tables)))?;
            }
            if let Some(path) = arguments.svg.as_ref().filter(|_| scenario.is_race()) {
                save(path, &report::chart(&tables))?;
            }
        }
    }
    Ok(())
}

fn save(path: &Path, text: &str) -> Result {
    fs::write(path, text)
        .map_err(|error| format!("cannot write {}: {error}", path.display()).into())
}
