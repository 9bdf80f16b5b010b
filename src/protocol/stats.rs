//! A server's reply to `stats`, and the sum of several.

use std::{collections::HashMap, time::Duration};

/// A server's clock counts seconds from a minute before its start.
const CLOCK_AT_START: u64 = 60;

/// Which `stats` is asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum StatsGroup {
    General,
    Settings,
    Slabs,
    Items,
    /// One that describes a single process's insides, and is answered with no figures.
    Empty,
}

impl StatsGroup {
    pub(super) fn named(name: &[u8]) -> Option<Self> {
        match name {
            b"" => Some(Self::General),
            b"settings" => Some(Self::Settings),
            b"slabs" => Some(Self::Slabs),
            b"items" => Some(Self::Items),
            b"sizes" | b"conns" | b"extstore" => Some(Self::Empty),
            _ => None,
        }
    }

    pub(super) fn request(self) -> &'static [u8] {
        match self {
            Self::General | Self::Empty => b"stats",
            Self::Settings => b"stats settings",
            Self::Slabs => b"stats slabs",
            Self::Items => b"stats items",
        }
    }
}

/// Names and values in the server's order, in printable ASCII and without spaces.
#[derive(Clone, Debug, Default)]
pub struct Stats(Vec<(String, String)>);

impl Stats {
    /// Takes the `STAT` lines of `text`, and passes over all else.
    pub fn parse(text: &[u8]) -> Self {
        let stat = |line: &[u8]| {
            let line = str::from_utf8(line.strip_prefix(b"STAT ")?).ok()?;
            let (name, value) = line.trim_ascii_end().split_once(' ')?;
            let is_word = |word: &str| {
                (1..=250).contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_graphic())
            };
            (is_word(name) && is_word(value)).then(|| (name.to_owned(), value.to_owned()))
        };
        Self(text.split(|&byte| byte == b'\n').filter_map(stat).collect())
    }

    /// Both groups as one. Where they share a name, this one's value is found.
    pub fn and(&self, other: &Self) -> Self {
        Self([&self.0[..], &other.0].concat())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find_map(|(known, value)| (known == name).then_some(value))
    }

    /// Other programs borrow memcached's version numbers and general figures, but not its settings.
    pub fn is_of_memcached(&self) -> bool {
        self.get("growth_factor").is_some()
    }

    pub fn number(&self, name: &str) -> Option<u64> {
        self.get(name)?.parse().ok()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// The figures of several servers, as if one held all their items. What is no number is left out.
    pub fn sum<'a>(all: impl IntoIterator<Item = &'a Self>) -> Self {
        let (mut totals, mut positions) = (Vec::<(&str, u64)>::new(), HashMap::new());
        for (name, value) in all.into_iter().flat_map(Self::iter) {
            let Ok(value) = value.parse::<u64>() else { continue };
            let position = *positions.entry(name).or_insert_with(|| {
                totals.push((name, 0));
                totals.len() - 1
            });
            let total = &mut totals[position].1;
            *total = if adds_up(name) { total.saturating_add(value) } else { value.max(*total) };
        }
        Self(totals.into_iter().map(|(name, total)| (name.to_owned(), total.to_string())).collect())
    }

    /// These figures, with one of them lowered.
    pub fn less(mut self, name: &str, by: u64) -> Self {
        for (_, value) in self.0.iter_mut().filter(|(known, _)| known == name) {
            *value = value.parse().map_or(0, |value: u64| value.saturating_sub(by)).to_string();
        }
        self
    }

    /// What the server last did about `flush_all`. It takes the settings and the general figures together.
    pub fn last_flush(&self) -> LastFlush {
        let (Some(time @ 1..), Some(uptime)) = (self.number("oldest"), self.number("uptime"))
        else {
            return LastFlush::None;
        };
        match time.saturating_sub(uptime.saturating_add(CLOCK_AT_START)).min(u32::MAX.into()) {
            0 => LastFlush::Past(time),
            // The time that it keeps is one less than it was asked for.
            left => LastFlush::Pending(Duration::from_secs(left + 1)),
        }
    }
}

/// A server keeps one flush time. Items up to that time are hidden, and stay in memory until something
/// reclaims them, so a later time brings them back.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LastFlush {
    None,
    /// At this time on the server's clock.
    Past(u64),
    /// The delay that would ask for the same time now.
    Pending(Duration),
}

/// Whether the servers' figures of this name are added up. The others are ages, sizes and switches, of which the
/// largest is reported.
fn adds_up(name: &str) -> bool {
    let field = name.rsplit(':').next().unwrap_or(name);
    let largest =
        ["evicted_time", "chunk_size", "chunks_per_page", "active_slabs", "hash_power_level"];
    !(largest.contains(&field)
        || field.starts_with("age")
        || field.ends_with("_running")
        || field.ends_with("_expanding"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_are_added_and_ages_are_not() {
        let one =
            Stats::parse(b"STAT items:1:number 2\r\nSTAT items:1:age 9\r\nSTAT v x\r\nEND\r\n");
        let other =
            Stats::parse(b"STAT items:1:age 4\r\nSTAT items:1:number 3\r\nSTAT a\x1b 1\r\n");
        let sum = Stats::sum([&one, &other]);
        assert_eq!(sum.iter().collect::<Vec<_>>(), [("items:1:number", "5"), ("items:1:age", "9")]);
    }

    #[test]
    fn flush_time_is_read_against_the_servers_own_clock() {
        let last_flush = |oldest| {
            Stats::parse(format!("STAT oldest {oldest}\nSTAT uptime 40\n").as_bytes()).last_flush()
        };
        assert_eq!(last_flush(0), LastFlush::None);
        assert_eq!(last_flush(100), LastFlush::Past(100));
        assert_eq!(last_flush(111), LastFlush::Pending(Duration::from_secs(12)));
    }
}
