//! Bounds the work that a file can cause, however its macros and handles refer to each other.

use std::cell::Cell;

use super::json::Line;
use crate::config::error::Result;

/// The steps that one stage of an import has left.
pub(super) struct Budget {
    left: Cell<usize>,
    /// The error message for when no step is left.
    refusal: &'static str,
}

impl Budget {
    pub fn new(steps: usize, refusal: &'static str) -> Self {
        Self { left: Cell::new(steps), refusal }
    }

    pub fn spend(&self, steps: usize, line: &Line) -> Result<()> {
        let left = self.left.get().checked_sub(steps);
        self.left.set(left.unwrap_or(0));
        left.map(drop).ok_or_else(|| line.error(self.refusal))
    }
}
