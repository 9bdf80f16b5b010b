//! Works out a name's records from replies that may each hold only some of them.
//!
//! A record counts from the first reply that has it, until it has been absent from more replies in a row
//! than chance explains. There is no clock here: only replies are evidence.

use std::collections::{BTreeMap, BTreeSet};

/// A record is taken to be gone once the chance that it was merely left out of every recent reply is below
/// `exp(-PROOF)`, which is about one in a billion.
const PROOF: f64 = 21.0;
/// By the same odds, a name server that gives the same reply this many times in a row is not sampling. The records that
/// the reply lacks are then dropped.
const REPEATS_TO_DROP: u32 = 30;
/// After this many equal replies a look-up stops asking. That needs less proof, because it drops no record.
const REPEATS_TO_SETTLE: u32 = 3;
/// A name server may make up new records for ever.
const MAX_RECORDS: usize = 8192;

pub(super) struct Samples<T> {
    /// Each record, and how many replies in a row have lacked it.
    absences: BTreeMap<T, u32>,
    latest: BTreeSet<T>,
    /// How many times `latest` has come again.
    repeats: u32,
    /// The replies that have had no new record, since they began to differ.
    without_news: u32,
}

impl<T: Ord + Clone> Samples<T> {
    pub fn new() -> Self {
        Self { absences: BTreeMap::new(), latest: BTreeSet::new(), repeats: 0, without_news: 0 }
    }

    /// Records that are known to be all that there are.
    pub fn whole(records: BTreeSet<T>) -> Self {
        let absences = records.iter().map(|record| (record.clone(), 0)).collect();
        Self { absences, latest: records, repeats: REPEATS_TO_SETTLE, without_news: 0 }
    }

    /// Takes in a reply, which is `partial` if it is known to leave records out.
    pub fn add(&mut self, reply: BTreeSet<T>, partial: bool) {
        let repeated = reply == self.latest;
        self.repeats = if repeated { self.repeats.saturating_add(1) } else { 0 };
        let is_news = reply.iter().any(|record| !self.absences.contains_key(record));
        self.without_news = match is_news || !self.vary() {
            true => 0,
            false => self.without_news.saturating_add(1),
        };
        // A name server that always cuts at the same place says nothing of the rest.
        if reply.is_empty() || (partial && repeated) {
            return;
        }
        self.absences.values_mut().for_each(|absence| *absence += 1);
        self.absences.extend(reply.iter().map(|record| (record.clone(), 0)));
        self.latest = reply;
        let only_latest = self.repeats >= REPEATS_TO_DROP || self.absences.len() > MAX_RECORDS;
        let proof = if only_latest { 1 } else { self.proof() };
        self.absences.retain(|_, absence| *absence < proof);
    }

    pub fn records(&self) -> BTreeSet<T> {
        self.absences.keys().cloned().collect()
    }

    /// Whether the latest reply lacked some of the records.
    pub fn vary(&self) -> bool {
        self.absences.len() > self.latest.len()
    }

    /// Whether more replies are unlikely to change the records.
    pub fn are_settled(&self) -> bool {
        if !self.vary() {
            return self.repeats >= REPEATS_TO_SETTLE;
        }
        let proof = self.proof();
        let is_suspect = |absence: &u32| *absence > proof / 3;
        self.without_news >= proof && !self.absences.values().any(is_suspect)
    }

    /// How many replies in a row must lack a record to prove that it has gone.
    fn proof(&self) -> u32 {
        let share = self.latest.len() as f64 / self.absences.len() as f64;
        ((PROOF / -(1.0 - share).ln()).ceil() as u32).max(1)
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    /// Does what one look-up does, against a name server that gives `size` of `list`. Returns how many
    /// replies it took.
    fn look_up(samples: &mut Samples<u32>, list: Range<u32>, size: usize) -> usize {
        let mut replies = 0;
        while replies == 0 || !samples.are_settled() {
            let mut reply: Vec<_> = list.clone().collect();
            fastrand::shuffle(&mut reply);
            samples.add(reply.into_iter().take(size).collect(), false);
            replies += 1;
        }
        replies
    }

    #[test]
    fn samples_add_up_to_the_list_and_then_cost_little_more_than_one_reply() {
        fastrand::seed(1);
        for (count, size) in [(2, 1), (4, 3), (6, 3), (20, 8), (100, 3)] {
            let mut samples = Samples::new();
            look_up(&mut samples, 0..count, size);
            let mut replies = 0;
            for _ in 0..2000 {
                replies += look_up(&mut samples, 0..count, size);
                assert_eq!(samples.records(), (0..count).collect(), "{size} of {count}");
            }
            assert!(replies < 2500, "{replies} replies for {size} of {count}");
        }
    }

    #[test]
    fn record_that_no_sample_has_any_more_is_dropped() {
        fastrand::seed(2);
        let mut samples = Samples::new();
        look_up(&mut samples, 0..6, 3);
        for _ in 0..12 {
            look_up(&mut samples, 1..6, 3);
        }
        assert_eq!(samples.records(), (1..6).collect());
    }

    #[test]
    fn name_server_that_does_not_sample_is_followed_in_one_look_up() {
        let mut samples = Samples::new();
        assert_eq!(look_up(&mut samples, 0..1, 100), 4);
        for list in [1..2, 0..100, 0..99, 5..6] {
            assert!(look_up(&mut samples, list.clone(), 100) <= 31);
            assert_eq!(samples.records(), list.clone().collect());
            assert_eq!(look_up(&mut samples, list, 100), 1);
        }
    }

    #[test]
    fn the_same_part_over_and_over_drops_nothing() {
        let mut samples = Samples::whole((0..6).collect());
        (0..100).for_each(|_| samples.add((0..3).collect(), true));
        assert_eq!((samples.records().len(), samples.are_settled()), (6, true));
    }

    #[test]
    fn records_that_never_repeat_do_not_pile_up() {
        let mut samples = Samples::new();
        for start in (0..30_000).step_by(1000) {
            samples.add((start..start + 1000).collect(), false);
            assert!(samples.records().len() <= MAX_RECORDS);
        }
    }
}
