//! `mcring` with no subcommand: runs the proxy until it is told to stop.

use std::path::PathBuf;

use super::Failure;
use crate::{config::Config, daemon};

pub(super) fn run(config: Config, file: Option<PathBuf>) -> Result<(), Failure> {
    daemon::run(config, file).map_err(|error| Failure::Failed(error.to_string()))
}
