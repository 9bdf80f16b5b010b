//! Where a setting was written.

use std::{fmt, path::Path};

/// Where a setting was written, such as `pool.toml:3` or `--listen`, for an error that is found later.
/// All locations are equal, because moving a line changes no setting.
#[derive(Clone, Debug, Default)]
pub(crate) struct Location(pub String);

impl Location {
    pub fn line(file: &Path, line: usize) -> Self {
        Self(format!("{}:{line}", file.display()))
    }
}

impl PartialEq for Location {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
