//! Turns a file, or flags, into validated settings.
//!
//! Every error is one line that says where, what and what to do. None quotes a value that could be a secret.

mod address;
mod change;
mod document;
mod error;
mod file;
mod flags;
mod pasted;
mod pool;
#[cfg(test)]
mod released;
mod security;
mod servers;
mod settings;
#[cfg(test)]
mod tests;
mod text;
mod twemproxy;
mod value;
mod warnings;

use std::path::Path;

pub(crate) use self::{
    change::{Change, Move, Percent, ServerChange},
    file::{THREADS, admin_address},
    settings::*,
    text::{from_utf16, read},
    twemproxy::Imported,
    value::duration,
};
pub use self::{error::ConfigError, settings::Config};

impl Config {
    /// Reads and validates the TOML file at `path`, and any password that it refers to. No server is contacted
    /// and no name is resolved.
    ///
    /// # Errors
    ///
    /// If the file cannot be read or is not a valid configuration.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::parse(&read(path.as_ref())?, path.as_ref())
    }

    /// Validates the contents of a TOML file. Errors name `origin`, and relative paths start from its folder.
    ///
    /// ```
    /// let toml = "[pools.main]\nlisten = '127.0.0.1:11211'\nservres = ['cache.example']";
    /// let error = mcring::Config::parse(toml.as_bytes(), "pool.toml".as_ref()).unwrap_err();
    /// assert_eq!(error.to_string(), r#"pool.toml:3: unknown key "servres"; did you mean "servers"?"#);
    /// ```
    ///
    /// # Errors
    ///
    /// If `bytes` is not a valid configuration.
    pub fn parse(bytes: &[u8], origin: &Path) -> Result<Self, ConfigError> {
        pasted::read(&text::decode(bytes, origin)?, origin, |text| file::parse(text, origin))
    }

    /// What is valid but probably not meant, one line each.
    pub fn warnings(&self) -> Vec<String> {
        let admin = self.admin.iter().filter_map(warnings::of_admin);
        admin.chain(self.pools.iter().flat_map(warnings::of_pool)).collect()
    }
}
