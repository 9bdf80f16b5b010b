//! Where the log goes and what it looks like.

use std::{
    fmt::Display,
    io::{self, IsTerminal, Write},
    sync::OnceLock,
};

use clap::{
    Args, ValueEnum,
    builder::{PossibleValuesParser, TypedValueParser},
};
use tracing::Level;
use tracing_subscriber::{filter::Targets, prelude::*};

/// Set once the log has started.
static FORMAT: OnceLock<Format> = OnceLock::new();

#[derive(Args)]
#[command(next_help_heading = "Logging")]
pub(super) struct Logging {
    /// How log lines are written to stderr
    #[arg(
        long,
        env = "MCRING_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text",
        ignore_case = true
    )]
    log_format: Format,
    /// The least severe events to log
    #[arg(
        long,
        env = "MCRING_LOG_LEVEL",
        value_name = "LEVEL",
        default_value = "info",
        ignore_case = true,
        value_parser = PossibleValuesParser::new(["error", "warn", "info", "debug", "trace"])
            .try_map(|level| level.parse::<Level>()),
    )]
    log_level: Level,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Logging {
    pub fn start(&self) {
        let colour = io::stderr().is_terminal()
            && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        // Reporting a failed write would panic when stderr is closed, and a lost log is no reason to stop serving.
        let lines = tracing_subscriber::fmt::layer()
            .with_writer(io::stderr)
            .with_target(false)
            .log_internal_errors(false);
        let lines = match self.log_format {
            Format::Text => lines.with_ansi(colour).boxed(),
            Format::Json => lines.json().flatten_event(true).boxed(),
        };
        // Dependencies' detail would drown ours, and could show what we take care not to log.
        let filter =
            Targets::new().with_target("mcring", self.log_level).with_default(Level::ERROR);
        // A program that embeds the command line may have its own subscriber, which then stays.
        if tracing_subscriber::registry().with(lines).with(filter).try_init().is_ok() {
            let _ = FORMAT.set(self.log_format);
        }
    }
}

/// Says why the process is ending: as an event if the log is JSON, so that every line of it parses.
pub(super) fn report(failure: &impl Display) {
    match FORMAT.get() {
        Some(Format::Json) => tracing::error!("{failure}"),
        _ => note("error", failure),
    }
}

/// Writes a line for the user to stderr.
pub(super) fn note(severity: &str, message: &impl Display) {
    let _ = writeln!(io::stderr(), "{severity}: {message}");
}
