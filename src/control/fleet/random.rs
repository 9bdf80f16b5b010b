//! The fleet's random numbers. They come from one seed, so that the simulation can repeat a schedule.

use std::{cell::RefCell, time::Duration};

use crate::pool::fleet::Id;

pub struct Random(RefCell<fastrand::Rng>);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(fastrand::Rng::with_seed(Id::of(seed.to_le_bytes()).0).into())
    }

    pub fn id(&self) -> Id {
        Id(self.0.borrow_mut().u64(..))
    }

    /// Up to a tenth less, so that proxies that started together do not act together.
    pub fn jittered(&self, time: Duration) -> Duration {
        time.mul_f64(1.0 - self.0.borrow_mut().f64() / 10.0)
    }
}
