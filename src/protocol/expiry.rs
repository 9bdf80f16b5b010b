//! Expiry times, in memcached's four meanings of one number.

use std::time::{Duration, SystemTime};

/// Zero is never, below zero is at once, up to 30 days is seconds from now, and more is a Unix time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expiry(pub i32);

const LONGEST_RELATIVE: i64 = 30 * 24 * 60 * 60;

impl Expiry {
    pub const NEVER: Self = Self(0);

    /// The expiry that lies `life` ahead, rounded up to a whole second and at least one.
    pub fn after(life: Duration, now: SystemTime) -> Self {
        let seconds = i64::try_from(life.as_millis().div_ceil(1000).max(1)).unwrap_or(i64::MAX);
        let base = if seconds > LONGEST_RELATIVE { unix(now) } else { 0 };
        Self(i32::try_from(seconds.saturating_add(base)).unwrap_or(i32::MAX))
    }

    /// The time left, or `None` for never.
    pub fn remaining(self, now: SystemTime) -> Option<Duration> {
        let seconds = match i64::from(self.0) {
            0 => return None,
            relative @ ..=LONGEST_RELATIVE => relative,
            absolute => absolute - unix(now),
        };
        Some(Duration::from_secs(seconds.try_into().unwrap_or(0)))
    }

    /// This expiry, or the one `cap` ahead if that comes first.
    pub fn capped(self, cap: Duration, now: SystemTime) -> Self {
        match self.remaining(now) {
            Some(left) if left <= cap => self,
            _ => Self::after(cap, now),
        }
    }
}

fn unix(time: SystemTime) -> i64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    since.as_secs().try_into().unwrap_or(i64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: i32 = 1_800_000_000;

    fn capped(expiry: i32, cap: u64) -> i32 {
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(NOW as u64);
        Expiry(expiry).capped(Duration::from_secs(cap), now).0
    }

    #[test]
    fn cap_only_ever_shortens_a_life() {
        assert_eq!(capped(0, 300), 300);
        assert_eq!(capped(10, 300), 10);
        assert_eq!(capped(301, 300), 300);
        assert_eq!(capped(-1, 300), -1);
        assert_eq!(capped(NOW + 10, 300), NOW + 10);
        assert_eq!(capped(NOW + 9000, 300), 300);
        assert_eq!(capped(NOW - 5, 300), NOW - 5);
    }

    #[test]
    fn life_beyond_thirty_days_becomes_a_unix_time() {
        assert_eq!(capped(0, 3_000_000), NOW + 3_000_000);
    }
}
