//! Where the control thread leaves what the admin port is to say about the process.

use std::{
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, Instant, SystemTime},
};

use super::{lock, status::Usage, watched::Watched};
use crate::{cluster::Pool, telemetry::History};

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
pub struct Board(Arc<Mutex<Notices>>);

#[derive(Clone)]
pub(super) struct Notices {
    pub phase: Phase,
    beat: Instant,
    pub started: SystemTime,
    pub usage: Usage,
    pub reloads: Reloads,
    pub pools: Vec<Arc<Watched>>,
}

#[derive(Clone, Default)]
pub(super) struct Reloads {
    pub applied: u64,
    pub refused: u64,
    pub last_error: Option<String>,
    pub history: History,
}

impl Board {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Notices {
            phase: Phase::Starting,
            beat: Instant::now(),
            started: SystemTime::now(),
            usage: Usage::default(),
            reloads: Reloads::default(),
            pools: Vec::new(),
        })))
    }

    pub fn enter(&self, phase: Phase) {
        self.notices().phase = phase;
    }

    /// Shows that the control thread is running.
    pub fn beat(&self, usage: Usage) {
        let mut notices = self.notices();
        (notices.beat, notices.usage) = (Instant::now(), usage);
    }

    /// Replaces the pools that are reported on.
    pub fn show(&self, pools: impl Iterator<Item = Arc<Pool>>) {
        let known = self.notices().pools.clone();
        let watch = |pool| {
            let same = known.iter().find(|watched| Arc::ptr_eq(&watched.pool, &pool));
            same.cloned().unwrap_or_else(|| Arc::new(Watched::new(pool)))
        };
        let pools = pools.map(watch).collect();
        self.notices().pools = pools;
    }

    pub fn reloaded(&self, outcome: &Result<(), String>) {
        let Reloads { applied, refused, last_error, history } = &mut self.notices().reloads;
        *last_error = outcome.as_ref().err().map(|cause| cause.chars().take(MAX_CAUSE).collect());
        let (count, event) = match last_error {
            None => (applied, "configuration reloaded".into()),
            Some(cause) => (refused, format!("reload refused: {cause}")),
        };
        *count += 1;
        history.record(event);
    }

    pub(super) fn notices(&self) -> MutexGuard<'_, Notices> {
        lock(&self.0)
    }
}

impl Notices {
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
        let board = Board::new();
        assert_eq!(board.notices().readiness(Instant::now()), Err("starting"));
        board.enter(Phase::Ready);
        let notices = board.notices();
        let (soon, late) = (notices.beat + STUCK / 2, notices.beat + STUCK);
        assert_eq!((notices.liveness(soon), notices.readiness(soon)), (Ok(()), Ok(())));
        assert!(notices.liveness(late).is_err() && notices.readiness(late).is_err());
    }
}
