//! Seeded chance, for tasks that share it.

use std::{cell::RefCell, ops::Range, time::Duration};

use tokio::time::sleep;

pub struct Dice(RefCell<fastrand::Rng>);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(fastrand::Rng::with_seed(seed).into())
    }

    pub fn seed(&self) -> u64 {
        self.0.borrow_mut().u64(..)
    }

    pub fn fork(&self) -> Self {
        Self::new(self.seed())
    }

    pub fn roll(&self, range: Range<usize>) -> usize {
        self.0.borrow_mut().usize(range)
    }

    pub fn one_in(&self, count: usize) -> bool {
        self.roll(0..count) == 0
    }

    pub fn pick<T>(&self, among: impl IntoIterator<Item = T>) -> Option<T> {
        self.0.borrow_mut().choice(Vec::from_iter(among))
    }

    pub fn shuffled(&self, range: Range<usize>) -> Vec<usize> {
        let mut numbers = Vec::from_iter(range);
        self.0.borrow_mut().shuffle(&mut numbers);
        numbers
    }

    pub fn millis(&self, range: Range<usize>) -> Duration {
        Duration::from_millis(self.roll(range) as u64)
    }

    pub async fn pause(&self, millis: Range<usize>) {
        sleep(self.millis(millis)).await;
    }
}
