//! Where the control thread leaves what the admin port is to say about the process.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

/// A control thread that has been silent for this long is stuck, not busy.
const STUCK: Duration = Duration::from_secs(30);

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
}

impl Board {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Notices { phase: Phase::Starting, beat: Instant::now() })))
    }

    pub fn enter(&self, phase: Phase) {
        self.notices().phase = phase;
    }

    /// Shows that the control thread is running.
    pub fn beat(&self) {
        self.notices().beat = Instant::now();
    }

    pub(super) fn notices(&self) -> MutexGuard<'_, Notices> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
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
