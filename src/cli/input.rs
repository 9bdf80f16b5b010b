//! A file that a command reads: named by itself or after `-c`, with `-` for standard input.

use std::{
    io,
    path::{Path, PathBuf},
};

use crate::config::{self, Config, ConfigError};

const STDIN: &str = "stdin";

pub(super) struct Input {
    pub bytes: Vec<u8>,
    /// What errors call it. Relative paths in it start from its folder.
    pub origin: PathBuf,
}

impl Input {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        if path == "-" {
            let bytes = config::read_from(io::stdin().lock(), STDIN.as_ref())?;
            return Ok(Self { bytes, origin: STDIN.into() });
        }
        Ok(Self { bytes: config::read(path)?, origin: path.into() })
    }

    pub fn config(&self) -> Result<Config, ConfigError> {
        Config::parse(&self.bytes, &self.origin)
    }
}
