//! Keeps a fault that repeats from flooding the log.

use std::time::{Duration, Instant};

const QUIET: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Throttle {
    logged: Option<Instant>,
    count: u64,
}

impl Throttle {
    /// Notes one occurrence. When a line is due, returns how many it stands for.
    pub fn admit(&mut self, now: Instant) -> Option<u64> {
        self.count += 1;
        if self.logged.is_some_and(|logged| now < logged + QUIET) {
            return None;
        }
        self.logged = Some(now);
        Some(std::mem::take(&mut self.count))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_are_counted_into_the_next_line() {
        let (mut throttle, start) = (Throttle::default(), Instant::now());
        assert_eq!(throttle.admit(start), Some(1));
        assert_eq!(throttle.admit(start + QUIET / 2), None);
        assert_eq!(throttle.admit(start + QUIET), Some(2));
    }
}
