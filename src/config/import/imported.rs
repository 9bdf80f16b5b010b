//! What both importers share: their result, and the rule for writing a pool's name.

use std::path::Path;

use crate::config::{Config, ConfigError, error::Result};

#[derive(Debug, PartialEq)]
pub(crate) struct Imported {
    /// A valid configuration, unless every pool was left out.
    pub toml: Option<String>,
    /// What has no equivalent, one line each.
    pub differences: Vec<String>,
}

impl Imported {
    /// Reads `toml` as `check` would. Limits on the whole file are checked only here.
    pub(super) fn checked(
        toml: String,
        differences: Vec<String>,
        origin: &Path,
    ) -> Result<(Self, Config)> {
        let config = Config::parse(toml.as_bytes(), Path::new("the converted file"))
            .map_err(|error| ConfigError::new(origin.display(), error))?;
        Ok((Self { toml: Some(toml), differences }, config))
    }
}

/// Whether TOML lets a table have this name without quotes.
pub(super) fn is_bare_key(name: &str) -> bool {
    name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}
