//! Decides when a worker gives its core away.
//!
//! A sidecar often shares a core with its clients. Linux then switches between them at nearly every message, so each
//! batch stays small. If the worker *yields* before it waits, the others finish their round first, and all of that comes
//! in one batch. But a yield to a thread that is merely busy costs a whole time slice, where a sleeping worker would have
//! been woken at once. So a worker yields only while dense traffic comes from its own core, and stops for a long time
//! after a yield that was wasted.

use std::{
    mem,
    time::{Duration, Instant},
};

/// How often it looks at its traffic, and for how long what it finds is good.
const LOOK_EVERY: Duration = Duration::from_millis(10);
const GOOD_FOR: Duration = Duration::from_millis(30);
/// Traffic is dense if clients are read this often between two looks.
const DENSE: u32 = 24;
/// A yield is wasted if it takes longer than this and the last `TURNS` turns together.
const BRIEF: Duration = Duration::from_micros(500);
const TURNS: u64 = 8;
/// A wasted yield is followed by this many times its length with none, up to `LONGEST_PAUSE`.
const PAUSE_TIMES: u32 = 100;
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub struct CoreSharing {
    /// Since the last look.
    reads: u32,
    next_look: Instant,
    shared_until: Instant,
    /// The nanoseconds of the last turns, as a moving sum.
    work: u64,
}

impl CoreSharing {
    pub fn new(now: Instant) -> Self {
        Self { reads: 0, next_look: now, shared_until: now, work: 0 }
    }

    /// For a client that has just sent something. Now and then it asks whether that came from this core.
    #[inline]
    pub fn note_read(&mut self, now: Instant, is_on_this_core: impl FnOnce() -> bool) {
        self.reads = self.reads.saturating_add(1);
        if now >= self.next_look {
            let is_dense = mem::take(&mut self.reads) >= DENSE && now < self.next_look + GOOD_FOR;
            self.shared_until = if is_dense && is_on_this_core() { now + GOOD_FOR } else { now };
            self.next_look = now + LOOK_EVERY;
        }
    }

    /// Whether a yield is likely to let its clients run.
    #[inline]
    pub fn is_shared(&self, now: Instant) -> bool {
        now < self.shared_until
    }

    /// For a yield that has followed a `turn`, and has kept the worker `away` until `now`.
    pub fn note_yield(&mut self, turn: Duration, away: Duration, now: Instant) {
        self.work = self.work - self.work / TURNS + turn.min(GOOD_FOR).as_nanos() as u64;
        if away > BRIEF && away > BRIEF + Duration::from_nanos(self.work) {
            let pause = away.saturating_mul(PAUSE_TIMES).min(LONGEST_PAUSE);
            (self.shared_until, self.next_look) = (now, now + pause);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of 20,000 waits that are yields. Each turn reads so many clients and takes `turn` microseconds, and the
    /// wait after it takes `sleep`, or `away` if it is a yield.
    fn yields(is_on_this_core: bool, clients: u32, times: [u64; 3]) -> f64 {
        let ([turn, sleep, away], mut now) = (times.map(Duration::from_micros), Instant::now());
        let (mut sharing, mut count) = (CoreSharing::new(now), 0);
        for _ in 0..20_000 {
            (0..clients).for_each(|_| sharing.note_read(now, || is_on_this_core));
            let is_yield = sharing.is_shared(now);
            now += turn + if is_yield { away } else { sleep };
            if is_yield {
                sharing.note_yield(turn, away, now);
                count += 1;
            }
        }
        f64::from(count) / 20_000.0
    }

    #[test]
    fn worker_yields_to_clients_that_keep_it_busy() {
        assert!(yields(true, 1, [15, 15, 15]) > 0.95);
        assert!(yields(true, 64, [400, 1500, 1500]) > 0.95);
    }

    #[test]
    fn worker_almost_never_yields_to_a_thread_that_keeps_the_core() {
        let share = yields(true, 1, [15, 40, 3000]);
        assert!(share > 0.0 && share < 0.001, "{share}");
    }

    #[test]
    fn worker_never_yields_with_little_traffic_or_with_clients_on_other_cores() {
        assert_eq!([yields(true, 1, [15, 1000, 0]), yields(false, 1, [15, 15, 0])], [0.0; 2]);
    }
}
