//! `mcring` with no subcommand: runs the proxy until it is told to stop.

use std::path::PathBuf;

use super::Failure;
use crate::config::Config;

pub(super) fn run(config: Config, _file: Option<PathBuf>) -> Result<(), Failure> {
    for warning in config.warnings() {
        tracing::warn!("{warning}");
    }
    Err(Failure::Failed("this build cannot serve".into()))
}
