//! Counts the proxies that have one layout in their file, at a cost that does not depend on their number.
//!
//! A server holds a counter that expires every few seconds. Whoever finds it missing makes it anew, with a
//! random number in its upper digits, and each proxy adds one to each new counter that it sees. A proxy that
//! has died thus drops out with the next counter. No clock is shared.

use std::time::Duration;

use tokio::time::Instant;

use super::{Id, SPREAD};

/// The lower digits hold the count, and those above them tell one counter from the next.
const RANGE: u64 = 10_000_000;
/// A counter begins here, so that a proxy that leaves just as it is renewed cannot borrow from its upper digits.
const ZERO: u64 = 1000;

/// The proxies whose files have one layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ProxyGroup {
    pub layout: Id,
    pub is_behind: bool,
}

/// One group's counter on one server, as this proxy has seen it.
pub struct Count {
    /// `None` while there is no counter.
    value: Option<u64>,
    /// The upper digits of the counter that has this proxy in it.
    counted_in: Option<u64>,
    /// Until then the present counter may lack some proxies, so the one before counts too.
    settled_at: Instant,
    /// The other proxies that the previous counter had.
    before: u64,
    /// Some counter has settled.
    is_known: bool,
    read_at: Instant,
    renewed_at: Instant,
}

impl Count {
    /// In seconds. memcached may take one off, and what is left must give every proxy time to count itself.
    pub const LIFE: i32 = 4;

    /// If the group `is_new`, this proxy has just been the first to announce it, so there are no others to wait for.
    pub fn new(is_new: bool, now: Instant) -> Self {
        Self {
            value: None,
            counted_in: None,
            settled_at: if is_new { now } else { now + SPREAD },
            before: 0,
            is_known: is_new,
            read_at: now,
            renewed_at: now,
        }
    }

    pub fn is_sound(value: u64) -> bool {
        (RANGE..=Self::empty(u32::MAX) + RANGE).contains(&value)
    }

    /// The value of a new counter that has nobody in it.
    pub fn empty(random: u32) -> u64 {
        (u64::from(random) + 1) * RANGE + ZERO
    }

    pub fn read(&mut self, value: Option<u64>, now: Instant) {
        let digits = |value: Option<u64>| value.map(|value| value / RANGE);
        if self.value.is_some() && digits(value) != digits(self.value) {
            (self.before, self.settled_at) = (self.others(), now + SPREAD);
        }
        (self.value, self.read_at) = (value, now);
        self.is_known |= self.is_settled();
    }

    /// This proxy has added itself, or taken itself out, and that has left the counter at `value`.
    pub fn changed(&mut self, value: u64, has_me: bool, now: Instant) {
        self.read(Some(value), now);
        self.counted_in = has_me.then_some(value / RANGE);
    }

    pub fn exists(&self) -> bool {
        self.value.is_some()
    }

    pub fn has_me(&self) -> bool {
        self.value.is_some_and(|value| self.counted_in == Some(value / RANGE))
    }

    /// Whether to give the counter a new life now. A proxy that is alone in it does, since it has nobody to
    /// count anew, and so it can always tell at once that it is still alone.
    pub fn take_renewal(&mut self, now: Instant) -> bool {
        let is_due = self.has_me() && self.present() == 0 && now >= self.renewed_at + SPREAD;
        if is_due {
            self.renewed_at = now;
        }
        is_due
    }

    /// The proxies in the group, apart from this one.
    pub fn others(&self) -> u64 {
        if self.is_settled() { self.present() } else { self.present().max(self.before) }
    }

    /// Whether [`Self::others`] has every proxy, but for one that has started within the last second.
    pub fn is_known(&self) -> bool {
        self.is_known
    }

    /// Whether every live proxy had had time to count itself when the counter was last read.
    pub fn is_settled(&self) -> bool {
        self.read_at >= self.settled_at
    }

    pub fn settles_at(&self) -> Option<Instant> {
        (!self.is_settled()).then_some(self.settled_at)
    }

    pub fn age(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.read_at)
    }

    fn present(&self) -> u64 {
        let all = self.value.map_or(0, |value| (value % RANGE).saturating_sub(ZERO));
        all.saturating_sub(self.has_me().into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn proxy_that_has_died_drops_out_only_when_the_next_counter_has_settled() {
        let start = Instant::now();
        let mut count = Count::new(true, start);
        count.changed(Count::empty(1) + 3, true, start);
        assert_eq!(count.others(), 2);

        let expired = start + Duration::from_secs(4);
        count.read(None, expired);
        count.changed(Count::empty(2) + 1, true, expired);
        assert_eq!((count.others(), count.is_settled()), (2, false));

        count.read(Some(Count::empty(2) + 2), expired + SPREAD);
        assert_eq!((count.others(), count.is_settled()), (1, true));
    }

    #[test]
    fn missing_counter_proves_nothing_until_everybody_has_had_time() {
        let start = Instant::now();
        let mut count = Count::new(false, start);
        count.read(None, start);
        assert!(!count.is_settled() && !count.is_known());
        count.read(None, start + SPREAD);
        assert!(count.is_settled());
    }
}
