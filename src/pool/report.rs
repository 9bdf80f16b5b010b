//! What the background jobs have to tell an operator.

use crate::telemetry::History;

#[derive(Clone, Default)]
pub struct Report {
    pub history: History,
    pub sweep: SweepProgress,
}

#[derive(Clone, Copy, Default)]
pub struct SweepProgress {
    pub running: bool,
    /// The servers that the running sweep covers, and how many of them it has finished.
    pub servers: usize,
    pub servers_done: usize,
    /// Keys, since the process began.
    pub listed: u64,
    pub moved: u64,
}
