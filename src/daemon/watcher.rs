//! Notices that the configuration file has changed.
//!
//! It compares contents, since a rename or a swapped symlink can keep the size and the time stamp, and
//! file events do not cross every kind of mount.

use std::{
    mem,
    path::PathBuf,
    time::{Duration, Instant},
};

use tokio::{
    task::{JoinHandle, spawn_blocking},
    time::timeout,
};

use crate::{
    admin::FileCheck,
    config::{self, Config, ConfigError},
};

/// A network mount can hang, and signals must still be heard.
const PATIENCE: Duration = Duration::from_millis(250);

/// The bytes, or why there are none.
type Contents = Result<Vec<u8>, String>;

pub struct Watcher {
    path: PathBuf,
    /// A read that has outlasted a poll, and when it began.
    reading: Option<JoinHandle<Result<Vec<u8>, ConfigError>>>,
    began: Instant,
    /// A poll that was asked for is waiting on that read.
    asked: bool,
    /// What was there at the last poll.
    seen: Option<Contents>,
    /// What was last loaded or refused.
    judged: Option<Contents>,
    /// The last read that found nothing newer than what has been judged.
    pub checked: Option<FileCheck>,
}

impl Watcher {
    pub fn new(path: PathBuf) -> Self {
        Self {
            path,
            reading: None,
            began: Instant::now(),
            asked: false,
            seen: None,
            judged: None,
            checked: None,
        }
    }

    /// Loads the file if `asked`, or if it has changed and then read the same twice, so that a save in
    /// progress is not taken for the result.
    pub async fn poll(
        &mut self,
        asked: bool,
        running: &Config,
    ) -> Option<Result<Config, ConfigError>> {
        let path = self.path.clone();
        let reading = self.reading.get_or_insert_with(|| {
            self.began = Instant::now();
            spawn_blocking(move || config::read(&path))
        });
        self.asked |= asked;
        let joined = timeout(PATIENCE, reading).await.ok()?;
        self.reading = None;
        let (read, asked) = (joined.ok()?, mem::take(&mut self.asked));
        let contents = Some(read.as_ref().cloned().map_err(ToString::to_string));
        let steady = mem::replace(&mut self.seen, contents) == self.seen;
        if let Some(checked) = self.checked.as_mut().filter(|_| self.judged == self.seen) {
            checked.time = self.began;
        }
        if !asked && (!steady || self.judged == self.seen) {
            return None;
        }
        let hash = read.as_ref().ok().and_then(|bytes| config::hash_of(bytes, &self.path).ok());
        let hash = hash.map(|hash| hash.to_string());
        let is_same = hash == Some(running.hash.to_string());
        self.checked = Some(FileCheck { time: self.began, hash });
        let first_look = mem::replace(&mut self.judged, self.seen.clone()).is_none();
        let loaded = read.and_then(|bytes| Config::parse(&bytes, &self.path));
        let loaded = loaded.map(|config| config.with_fixed_zone(running.fixed_zone.clone()));
        let as_started = first_look
            && !asked
            && is_same
            && loaded.as_ref().is_ok_and(|config| config == running);
        (!as_started).then_some(loaded)
    }
}
