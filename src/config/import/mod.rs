//! Converts another proxy's file into mcring's TOML, for `mcring import`.
//!
//! This module tells twemproxy's file from mcrouter's, and each has a folder of its own. What either produces has been
//! read back as a configuration, so it is valid.

mod imported;
mod mcrouter;
mod twemproxy;

use std::path::Path;

use self::imported::Imported;
pub(crate) use self::mcrouter::{McrouterFlags, RoutingPrefix};
use super::{ConfigError, error::Result, text};

/// JSON is YAML too, so any file that is valid for twemproxy is taken for twemproxy's.
pub(crate) fn import(bytes: &[u8], origin: &Path, flags: &McrouterFlags) -> Result<Imported> {
    let text = text::decode(bytes, origin)?;
    if text.trim().is_empty() {
        let message = "the file is empty; give twemproxy's YAML or mcrouter's JSON";
        return Err(ConfigError::new(origin.display(), message));
    }
    match twemproxy::convert(&text, origin) {
        Err(_) if mcrouter::is_recognised(&text) => mcrouter::convert(&text, origin, flags),
        Ok(_) if *flags != McrouterFlags::default() => Err(ConfigError::new(
            origin.display(),
            "this is twemproxy's file, which has its own listeners; leave out --listen, --route-prefix and --keep-pools",
        )),
        result => result,
    }
}
