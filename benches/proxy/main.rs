//! The proxy benchmark. It starts real processes on loopback and checks every reply.
//!
//! Machines differ and are noisy, so whatever is compared is measured in one run, in alternating rounds.

mod load;
mod options;
mod report;
mod rig;
mod scenario;

use std::{fs, path::Path, process::ExitCode};

use clap::Parser;

use crate::{options::Options, rig::Rig};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

fn main() -> ExitCode {
    match run(&Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> Result {
    if cfg!(debug_assertions) {
        eprintln!("warning: the load generator is not optimised; use `make bench`");
    }
    let scenarios = options.scenarios();
    if options.svg.is_some() && !scenarios.iter().any(|scenario| scenario.is_race()) {
        return Err("--svg draws the race; add `race` to the scenarios".into());
    }
    let host = rig::Host::claim()?;
    println!("{}\n", host.description);

    let mut tables = Vec::new();
    for scenario in scenarios {
        for &layout in &options.layout {
            let table = scenario.run(&Rig::new(options, &host, layout)?)?;
            println!("{table}");
            tables.push(table);
            // Saved as it grows, so that a late failure does not lose a long run.
            if let Some(path) = &options.json {
                save(path, &format!("{:#}\n", report::json(options, &host, &tables)))?;
            }
            if let Some(path) = options.svg.as_ref().filter(|_| scenario.is_race()) {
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
