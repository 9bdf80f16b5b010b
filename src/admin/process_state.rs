//! Where the control thread leaves what the admin port is to say about the process.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, Instant, SystemTime},
};

use super::{lock, status::Usage, watched::Watched};
use crate::{
    config::{AdminConfig, Config},
    pool::{Pool, routing::Frontend},
    telemetry::History,
};

/// A control thread that has been silent for this long is stuck, not busy.
const STUCK: Duration = Duration::from_secs(30);
/// The characters that are kept of why a reload was refused, which can quote much of the file.
const MAX_CAUSE: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    Starting,
    Ready,
    Stopping,
}

#[derive(Clone)]
pub struct ProcessState(Arc<Mutex<State>>);

#[derive(Clone)]
pub(super) struct State {
    pub phase: Phase,
    beat: Instant,
    pub started: SystemTime,
    pub usage: Usage,
    pub reloads: Reloads,
    pub settings: Settings,
    pub pools: Vec<Arc<Watched>>,
    /// Of the pools that have a listener.
    pub frontends: Vec<Arc<Frontend>>,
}

#[derive(Clone)]
pub(super) struct Settings {
    /// Of those in force.
    pub hash: String,
    pub slow_request: Duration,
    pub warnings: Vec<String>,
    /// Those that the file has changed, and that keep their values until a restart.
    pub await_restart: Vec<&'static str>,
    /// `None` if they came from flags.
    pub file: Option<PathBuf>,
    pub checked: Option<FileCheck>,
}

/// A look at the configuration file. What it found has been applied, or refused.
#[derive(Clone)]
pub struct FileCheck {
    pub time: Instant,
    /// `None` if the file is unreadable, or is not TOML.
    pub hash: Option<String>,
}

#[derive(Clone, Default)]
pub(super) struct Reloads {
    pub applied: u64,
    pub refused: u64,
    pub last_error: Option<String>,
    pub history: History,
}

impl ProcessState {
    pub fn new(config: &Config, file: Option<&Path>) -> Self {
        let settings = Settings {
            hash: config.hash.to_string(),
            slow_request: slow_request(config),
            warnings: Vec::new(),
            await_restart: Vec::new(),
            file: file.map(Into::into),
            checked: None,
        };
        Self(Arc::new(Mutex::new(State {
            phase: Phase::Starting,
            beat: Instant::now(),
            started: SystemTime::now(),
            usage: Usage::default(),
            reloads: Reloads::default(),
            settings,
            pools: Vec::new(),
            frontends: Vec::new(),
        })))
    }

    pub fn enter(&self, phase: Phase) {
        self.state().phase = phase;
    }

    /// Shows that the control thread is running.
    pub fn beat(&self, usage: Usage) {
        let mut state = self.state();
        (state.beat, state.usage) = (Instant::now(), usage);
    }

    /// Replaces the pools that are reported on.
    pub fn show(&self, pools: impl Iterator<Item = (Arc<Pool>, Option<Arc<Frontend>>)>) {
        let (pools, frontends): (Vec<_>, Vec<_>) = pools.unzip();
        let known = self.state().pools.clone();
        let watch = |pool| {
            let same = known.iter().find(|watched| Arc::ptr_eq(&watched.pool, &pool));
            same.cloned().unwrap_or_else(|| Arc::new(Watched::new(pool)))
        };
        let (pools, mut state) = (pools.into_iter().map(watch).collect(), self.state());
        (state.pools, state.frontends) = (pools, frontends.into_iter().flatten().collect());
    }

    /// For settings that have been put in force.
    pub fn configure(&self, config: &Config, warnings: Vec<String>) {
        let settings = &mut self.state().settings;
        settings.warnings = warnings;
        (settings.hash, settings.slow_request) = (config.hash.to_string(), slow_request(config));
    }

    pub fn await_restart(&self, settings: Vec<&'static str>) {
        self.state().settings.await_restart = settings;
    }

    pub fn checked(&self, check: Option<FileCheck>) {
        self.state().settings.checked = check;
    }

    pub fn reloaded(&self, outcome: &Result<(), String>) {
        let Reloads { applied, refused, last_error, history } = &mut self.state().reloads;
        *last_error = outcome.as_ref().err().map(|cause| cause.chars().take(MAX_CAUSE).collect());
        let (count, event) = match last_error {
            None => (applied, "configuration reloaded".into()),
            Some(cause) => (refused, format!("reload refused: {cause}")),
        };
        *count += 1;
        history.record_latest(event);
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.0)
    }
}

fn slow_request(config: &Config) -> Duration {
    config.admin.as_ref().map_or(AdminConfig::SLOW_REQUEST, |admin| admin.slow_request)
}

impl State {
    /// Fails if only a restart would help.
    pub fn liveness(&self, now: Instant) -> Result<(), &'static str> {
        match now.saturating_duration_since(self.beat) < STUCK {
            true => Ok(()),
            false => Err("the control thread is stuck"),
        }
    }

    /// The servers have no say: an application is better off with a cache that misses than out of service.
    pub fn readiness(&self, now: Instant) -> Result<(), &'static str> {
        match self.phase {
            Phase::Starting => Err("starting"),
            Phase::Ready => self.liveness(now),
            Phase::Stopping => Err("stopping"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_silent_control_thread_fails_both_probes() {
        let config = Config::from_flags("127.0.0.1:1", &["cache.example".into()]).unwrap();
        let process_state = ProcessState::new(&config, None);
        assert_eq!(process_state.state().readiness(Instant::now()), Err("starting"));
        process_state.enter(Phase::Ready);
        let state = process_state.state();
        let (soon, late) = (state.beat + STUCK / 2, state.beat + STUCK);
        assert_eq!((state.liveness(soon), state.readiness(soon)), (Ok(()), Ok(())));
        assert!(state.liveness(late).is_err() && state.readiness(late).is_err());
    }
}
