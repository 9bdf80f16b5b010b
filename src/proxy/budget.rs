//! The memory that requests and replies may take in the whole process.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

/// A worker tells the others only of changes this large, so that in ordinary traffic it never does.
const STEP: usize = 512 * 1024;

pub struct Budget {
    pub limit: usize,
    workers: usize,
    used: AtomicUsize,
}

impl Budget {
    pub fn new(limit: usize, workers: usize) -> Self {
        Self { limit, workers, used: AtomicUsize::new(0) }
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }
}

/// How much of the budget is in use.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum MemoryPressure {
    #[default]
    Low,
    /// Over half, so no client keeps more than its window.
    High,
    /// Over three quarters, so every window shrinks.
    Critical,
}

/// One worker's part in the budget.
pub struct Account {
    budget: Arc<Budget>,
    held: usize,
    declared: usize,
}

impl Account {
    pub fn new(budget: Arc<Budget>) -> Self {
        Self { budget, held: 0, declared: 0 }
    }

    /// Something that held `before` now holds `after`.
    #[inline]
    pub fn change(&mut self, before: usize, after: usize) {
        self.held = self.held + after - before;
        if self.held.abs_diff(self.declared) > STEP || (self.held == 0 && self.declared > 2 * STEP)
        {
            self.declare();
        }
    }

    pub fn declare(&mut self) {
        if self.held != self.declared {
            self.budget.used.fetch_add(self.held.wrapping_sub(self.declared), Relaxed);
            self.declared = self.held;
        }
    }

    #[inline]
    pub fn pressure(&self) -> MemoryPressure {
        match self.budget.used() {
            used if used <= self.budget.limit / 2 => MemoryPressure::Low,
            used if used <= self.budget.limit / 4 * 3 => MemoryPressure::High,
            _ => MemoryPressure::Critical,
        }
    }

    /// The process is over its budget, and this worker holds more than its share.
    pub fn is_overdrawn(&self) -> bool {
        self.overdraft() > 0 && self.held > self.share()
    }

    /// How far the process is over its budget.
    pub fn overdraft(&self) -> usize {
        self.budget.used().saturating_sub(self.budget.limit)
    }

    pub fn share(&self) -> usize {
        self.budget.limit / self.budget.workers
    }
}
