//! Which discovered servers are in the pool: those in the latest answer, and those that have been
//! missing from the answers for less than the grace period.
//!
//! Only an answer changes the list, so a failed look-up drops nobody. The time is passed in.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

/// The servers of one answer, each with its rank. Only those of the lowest rank are meant to be used.
pub(super) type Ranked<T> = BTreeMap<T, u16>;

#[derive(Clone)]
pub(super) struct Grace<T> {
    /// Each server, and when an answer first lacked it if it is missing.
    servers: BTreeMap<T, Option<Instant>>,
    /// The rank of the servers in use.
    rank: u16,
}

#[derive(Debug, PartialEq)]
pub(super) enum News {
    Missing,
    Back,
    Dropped,
}

impl<T> Default for Grace<T> {
    fn default() -> Self {
        Self { servers: BTreeMap::new(), rank: u16::MAX }
    }
}

impl<T: Ord + Clone> Grace<T> {
    /// Takes in an answer, and returns what it means for the servers that are or were missing. Those
    /// keep their places only while the pool has no more than `room` servers.
    pub fn update(
        &mut self,
        answer: &Ranked<T>,
        period: Duration,
        room: usize,
        now: Instant,
    ) -> Vec<(T, News)> {
        let Some(&best) = answer.values().min() else { return Vec::new() };
        // The ranks are different sets of servers, unless one in use shows that they were renumbered.
        let same_set = self.servers.keys().any(|server| answer.get(server) == Some(&best));
        let superseded = !same_set && best < self.rank;
        let mut missing: Vec<_> = (self.servers.iter())
            .filter(|(server, _)| !answer.contains_key(server))
            .map(|(server, since)| (since.unwrap_or(now), server))
            .filter(|(since, _)| !superseded && now < *since + period)
            .collect();
        // A reserve does not stand beside servers that may yet come back.
        if same_set || missing.is_empty() {
            self.rank = best;
        }
        let listed = answer.iter().filter(|(_, rank)| **rank == self.rank);
        let mut servers: BTreeMap<_, _> =
            listed.map(|(server, _)| (server.clone(), None)).collect();
        missing.sort();
        let latest = missing.into_iter().rev().take(room.saturating_sub(servers.len()));
        servers.extend(latest.map(|(since, server)| (server.clone(), Some(since))));

        let news = self.servers.iter().filter_map(|(server, was_missing)| {
            let news = match (was_missing, servers.get(server)) {
                (None, Some(Some(_))) => News::Missing,
                (Some(_), Some(None)) => News::Back,
                (Some(_), None) => News::Dropped,
                _ => return None,
            };
            Some((server.clone(), news))
        });
        let news = news.collect();
        self.servers = servers;
        news
    }

    /// In the same order in every proxy, whichever of them it sees missing.
    pub fn servers(&self) -> impl Iterator<Item = &T> {
        self.servers.keys()
    }

    pub fn holds(&self, server: &T) -> bool {
        self.servers.contains_key(server)
    }

    /// When an answer could next drop a server.
    pub fn next_end(&self, period: Duration) -> Option<Instant> {
        self.servers.values().flatten().min().map(|since| *since + period)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Servers are letters. In an answer, a digit gives the rank of those that follow it.
    struct Scene {
        grace: Grace<char>,
        period: Duration,
        start: Instant,
        news: Vec<(char, News)>,
    }

    impl Scene {
        fn new(first: &str) -> Self {
            let (grace, period) = (Grace::default(), Duration::from_secs(60));
            let mut scene = Self { grace, period, start: Instant::now(), news: Vec::new() };
            scene.at(0, first);
            scene
        }

        /// The pool, which has room for four, after an answer at this second.
        fn at(&mut self, second: u64, answer: &str) -> String {
            let (mut ranked, mut rank) = (Ranked::new(), 1);
            for character in answer.chars() {
                match character.to_digit(10) {
                    Some(digit) => rank = digit as u16,
                    None => drop(ranked.insert(character, rank)),
                }
            }
            let now = self.start + Duration::from_secs(second);
            self.news.extend(self.grace.update(&ranked, self.period, 4, now));
            self.grace.servers().collect()
        }
    }

    #[test]
    fn missing_server_keeps_its_place_for_the_period_and_a_new_one_joins_at_once() {
        let mut scene = Scene::new("bc");
        assert_eq!(scene.at(10, "ac"), "abc");
        assert_eq!(scene.at(69, "ac"), "abc");
        assert_eq!(scene.grace.next_end(scene.period), Some(scene.start + Duration::from_secs(70)));
        assert_eq!(scene.at(70, "ac"), "ac");
        assert_eq!(scene.grace.next_end(scene.period), None);
        assert_eq!(scene.news, [('b', News::Missing), ('b', News::Dropped)]);
    }

    #[test]
    fn each_return_earns_a_whole_new_period() {
        let mut scene = Scene::new("ab");
        for (second, answer) in [(1, "a"), (59, "ab"), (60, "a"), (119, "a"), (500, "ab")] {
            assert_eq!(scene.at(second, answer), "ab");
        }
        let news: Vec<_> = scene.news.into_iter().map(|(_, news)| news).collect();
        assert_eq!(news, [News::Missing, News::Back, News::Missing, News::Back]);
    }

    #[test]
    fn with_no_period_the_pool_is_the_best_of_each_answer() {
        let mut scene = Scene::new("ab");
        scene.period = Duration::ZERO;
        assert_eq!([scene.at(0, "b2c"), scene.at(0, "2c"), scene.at(0, "a2c")], ["b", "c", "a"]);
        assert_eq!(scene.news, []);
    }

    #[test]
    fn empty_answer_changes_nothing() {
        let mut scene = Scene::new("ab");
        assert_eq!([scene.at(1, "a"), scene.at(500, "")], ["ab", "ab"]);
    }

    #[test]
    fn longest_missing_make_room_in_a_full_pool() {
        let mut scene = Scene::new("abcd");
        scene.at(1, "abd");
        assert_eq!(scene.at(2, "ade"), "abde");
        assert_eq!(scene.at(3, "wxyz"), "wxyz");
    }

    #[test]
    fn reserve_takes_over_only_when_the_last_missing_server_is_dropped() {
        let mut scene = Scene::new("ab2z");
        assert_eq!([scene.at(1, "a2z"), scene.at(30, "2z")], ["ab", "ab"]);
        assert_eq!([scene.at(61, "2z"), scene.at(90, "2z")], ["a", "z"]);
        assert_eq!(scene.at(91, "a"), "a");
    }

    #[test]
    fn server_that_is_given_a_worse_rank_leaves_at_once() {
        assert_eq!(Scene::new("ab").at(1, "a2b"), "a");
    }

    #[test]
    fn renumbering_the_ranks_changes_nothing_even_for_a_missing_server() {
        let mut scene = Scene::new("5abc");
        assert_eq!([scene.at(1, "7ab"), scene.at(2, "3ab")], ["abc", "abc"]);
    }
}
