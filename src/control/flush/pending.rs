//! A `flush_all` with a delay that one server has yet to be told of.

use std::time::Duration;

use tokio::time::Instant;

/// How soon the next step towards telling the server is taken.
const STEP: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq)]
pub struct PendingFlush {
    pub at: Instant,
    pub stage: Stage,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    New,
    /// The crawler is reclaiming the items of the flush that has this time on the server's clock.
    Reclaiming(u64),
    /// The server cannot be told, so it is flushed from here when the time comes.
    Kept,
}

impl PendingFlush {
    /// memcached's own delayed flush comes at least this early.
    pub const SLACK: Duration = Duration::from_secs(1);

    pub fn at(at: Instant) -> Self {
        Self { at, stage: Stage::New }
    }

    /// How soon it needs another step.
    pub fn pause(self) -> Duration {
        match self.stage {
            Stage::Kept => self.left().saturating_sub(Self::SLACK),
            Stage::New | Stage::Reclaiming(_) => STEP,
        }
    }

    pub fn is_due(self) -> bool {
        self.left() <= Self::SLACK
    }

    pub fn left(self) -> Duration {
        self.at.saturating_duration_since(Instant::now())
    }
}
