//! How much one client may have under way. While its window is full, nothing more is read from it.
//!
//! The size of a value is unknown until it comes, and it is then taken from the server whether or not
//! the client reads. So a client starts with only as many retrievals as it could hold at the largest
//! size, and earns more by getting small values.

const REQUESTS: usize = 1024;
const BYTES: usize = 2 << 20;
const FIRST_RETRIEVALS: usize = 32;
const MOST_RETRIEVALS: usize = 512;
/// For large values, and for everybody when the budget is tight.
const FEWEST_RETRIEVALS: usize = 4;
const TIGHT_BYTES: usize = 64 << 10;
const SMALL: usize = BYTES / MOST_RETRIEVALS;

#[derive(Default)]
pub struct Window {
    /// Asked for and not yet answered.
    retrievals: usize,
    allowed: usize,
    first: usize,
}

impl Window {
    pub fn new(budget: usize, max_value_size: usize) -> Self {
        let first = (budget / 3 / max_value_size.max(1)).clamp(1, FIRST_RETRIEVALS);
        Self { retrievals: 0, allowed: first, first }
    }

    /// Whether one more request may join `requests` that hold `bytes`.
    #[inline]
    pub fn has_room(&self, requests: usize, bytes: usize, tight: bool) -> bool {
        let roomy = requests < REQUESTS && bytes < BYTES && self.retrievals < self.allowed;
        roomy && (!tight || (bytes < TIGHT_BYTES && self.retrievals < FEWEST_RETRIEVALS))
    }

    #[inline]
    pub fn asked(&mut self) {
        self.retrievals += 1;
    }

    #[inline]
    pub fn answered(&mut self, size: usize) {
        self.retrievals -= 1;
        self.allowed = match size {
            ..=SMALL => (self.allowed + 3).min(MOST_RETRIEVALS),
            _ => (BYTES / size).max(FEWEST_RETRIEVALS).min(2 * self.first),
        };
    }

    /// The client has all its replies. Its next values may be of another size.
    #[inline]
    pub fn rest(&mut self) {
        self.allowed = self.allowed.min(2 * self.first);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Fills the window, answers it all with values of `size`, and returns how many it took.
    fn round(window: &mut Window, size: usize) -> usize {
        let mut count = 0;
        while window.has_room(count, 0, false) {
            window.asked();
            count += 1;
        }
        (0..count).for_each(|_| window.answered(size));
        count
    }

    #[test]
    fn small_values_open_the_window_and_large_ones_close_it() {
        let mut window = Window::new(96 << 20, 1 << 20);
        let sizes = [100, 100, 100, 1 << 20, 100, 100];
        assert_eq!(sizes.map(|size| round(&mut window, size)), [32, 128, 512, 512, 4, 16]);
    }

    #[test]
    fn rested_client_cannot_ask_for_more_than_the_budget() {
        let mut window = Window::new(96 << 20, 8 << 20);
        (0..5).for_each(|_| _ = round(&mut window, 100));
        window.rest();
        assert_eq!(round(&mut window, 8 << 20), 8);
    }
}
