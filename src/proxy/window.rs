//! How much one client may have under way. While its window is full, nothing more is read from it.
//!
//! The size of a value is unknown until it comes. So a client starts with few retrievals under way, and
//! earns as many as its window holds at the size that it is getting. Distant servers need more under
//! way to be kept busy, so their clients' windows are wider, for as long as those clients keep up.

use super::budget::MemoryPressure;

const REQUESTS: usize = 1024;
const BYTES: usize = 2 << 20;
const FIRST_RETRIEVALS: usize = 32;
const MOST_RETRIEVALS: usize = 512;
/// For large values, and for everybody when memory is nearly used up.
const FEWEST_RETRIEVALS: usize = 4;
const TIGHT_BYTES: usize = 64 << 10;
/// In microseconds: each of these in a round trip widens a window by its usual size, up to `WIDEST`.
const DISTANCE: u64 = 400;
const WIDEST: usize = 8;

#[derive(Default)]
pub struct Window {
    /// Asked for and not yet answered.
    retrievals: usize,
    allowed: usize,
    first: usize,
    /// How many times its usual size it is, and may be within the budget.
    width: usize,
    widest: usize,
    /// Bytes that the client has taken since it last had all its replies, or fell behind.
    taken: usize,
}

impl Window {
    pub fn new(budget: usize, max_value_size: usize) -> Self {
        let first = (budget / 3 / max_value_size.max(1)).clamp(1, FIRST_RETRIEVALS);
        let widest = (budget / 6 / BYTES).clamp(1, WIDEST);
        Self { retrievals: 0, allowed: first, first, width: 1, widest, taken: 0 }
    }

    /// Whether one more request may join `requests` that hold `bytes`.
    #[inline]
    pub fn has_room(&self, requests: usize, bytes: usize, pressure: MemoryPressure) -> bool {
        let fits = requests < REQUESTS * self.width
            && bytes < self.bytes()
            && self.retrievals < self.allowed;
        let is_rationed =
            pressure == MemoryPressure::Critical && self.retrievals >= FEWEST_RETRIEVALS;
        fits && !is_rationed && !self.is_overrun(bytes, pressure)
    }

    /// Whether a client that holds `bytes` of replies is to be given no more for now.
    #[inline]
    pub fn is_overrun(&self, bytes: usize, pressure: MemoryPressure) -> bool {
        match pressure {
            MemoryPressure::Low => false,
            MemoryPressure::High => bytes >= BYTES,
            MemoryPressure::Critical => bytes >= TIGHT_BYTES,
        }
    }

    /// A wide window opens to twice the usual size at once, and further by what the client takes.
    #[inline]
    fn bytes(&self) -> usize {
        (2 * BYTES).saturating_add(self.taken).min(BYTES * self.width)
    }

    #[inline]
    pub fn asked(&mut self) {
        self.retrievals += 1;
    }

    /// One that was asked for has not gone to a server after all.
    pub fn withdrawn(&mut self) {
        self.retrievals -= 1;
    }

    /// A reply of `size` has come, from a server whose quickest took `round_trip` microseconds.
    #[inline]
    pub fn answered(&mut self, size: usize, round_trip: u64) {
        self.retrievals -= 1;
        if round_trip >= DISTANCE {
            let needed = usize::try_from(1 + round_trip / DISTANCE).unwrap_or(WIDEST);
            self.width = self.width.max(needed.min(self.widest));
        }
        self.allowed = (self.allowed + 4 * self.width - 1).min(MOST_RETRIEVALS * self.width);
        if size > BYTES / MOST_RETRIEVALS {
            self.allowed = self.allowed.min((self.bytes() / size).max(FEWEST_RETRIEVALS));
        }
    }

    /// The client's socket has taken `bytes` more, which were `all` that was offered or not.
    #[inline]
    pub fn written(&mut self, bytes: usize, all: bool, held: usize) {
        let fell_behind = !all && held >= self.bytes();
        self.taken = if fell_behind { self.taken / 2 } else { self.taken.saturating_add(bytes) };
    }

    /// The client has all its replies. Its next values may be of another size.
    #[inline]
    pub fn rest(&mut self) {
        (self.allowed, self.width, self.taken) = (self.allowed.min(2 * self.first), 1, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Fills the window, answers it all with values of `size`, and returns how many it took.
    fn round(window: &mut Window, size: usize, round_trip: u64) -> usize {
        let mut count = 0;
        while window.has_room(count, 0, MemoryPressure::Low) {
            window.asked();
            count += 1;
        }
        (0..count).for_each(|_| window.answered(size, round_trip));
        count
    }

    #[test]
    fn small_values_open_the_window_and_large_ones_close_it() {
        let mut window = Window::new(96 << 20, 1 << 20);
        let sizes = [100, 100, 100, 1 << 20, 100, 100];
        assert_eq!(sizes.map(|size| round(&mut window, size, 50)), [32, 128, 512, 512, 4, 16]);
    }

    #[test]
    fn distant_servers_widen_the_window_of_a_client_that_keeps_up() {
        let rounds = |size, reads| {
            let mut window = Window::new(96 << 20, 1 << 20);
            [(); 6].map(|()| {
                let count = round(&mut window, size, 4000);
                window.written(if reads { count * size } else { 0 }, true, 0);
                count
            })
        };
        assert_eq!(rounds(100, true), [32, 1024, 4096, 4096, 4096, 4096]);
        assert_eq!(rounds(8192, true), [32, 512, 544, 1056, 1600, 2048]);
        assert_eq!(rounds(8192, false), [32, 512, 512, 512, 512, 512]);
    }

    #[test]
    fn wide_window_is_narrow_again_while_the_budget_is_busy() {
        let mut window = Window::new(96 << 20, 1 << 20);
        round(&mut window, 1 << 20, 4000);
        assert!(window.has_room(3, 3 << 20, MemoryPressure::Low));
        assert!(!window.has_room(3, 3 << 20, MemoryPressure::High));
    }

    #[test]
    fn rested_client_cannot_ask_for_more_than_the_budget() {
        let mut window = Window::new(96 << 20, 8 << 20);
        (0..5).for_each(|_| _ = round(&mut window, 100, 50));
        window.rest();
        assert_eq!(round(&mut window, 8 << 20, 50), 8);
    }
}
