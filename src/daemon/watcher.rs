//! Notices that the configuration file has changed.
//!
//! It compares contents, since a rename or a swapped symlink can keep the size and the time stamp, and
//! file events do not cross every kind of mount.

use std::path::PathBuf;

use tokio::task::spawn_blocking;

use crate::config::{self, Config, ConfigError};

/// The bytes, or why there are none.
type Contents = Result<Vec<u8>, String>;

pub struct Watcher {
    path: PathBuf,
    /// What was there at the last poll.
    seen: Option<Contents>,
    /// What was last loaded or refused.
    judged: Option<Contents>,
}

impl Watcher {
    pub fn new(path: PathBuf) -> Self {
        Self { path, seen: None, judged: None }
    }

    /// Loads the file if `asked`, or if it has changed and then read the same twice, so that a save in
    /// progress is not taken for the result.
    pub async fn poll(
        &mut self,
        asked: bool,
        running: &Config,
    ) -> Option<Result<Config, ConfigError>> {
        let path = self.path.clone();
        // A network mount can hang, and probes must not.
        let read = spawn_blocking(move || config::read(&path)).await.ok()?;
        let contents = Some(read.as_ref().cloned().map_err(ToString::to_string));
        let steady = std::mem::replace(&mut self.seen, contents) == self.seen;
        if !asked && (!steady || self.judged == self.seen) {
            return None;
        }
        let first_look = std::mem::replace(&mut self.judged, self.seen.clone()).is_none();
        let loaded = read.and_then(|bytes| Config::parse(&bytes, &self.path));
        let as_started =
            first_look && !asked && loaded.as_ref().is_ok_and(|config| config == running);
        (!as_started).then_some(loaded)
    }
}
