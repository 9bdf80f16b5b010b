//! What an edit to a pool does to the copies of its keys.

use std::fmt;

use crate::{
    config::Percent,
    placement::{self, Placement},
};

/// Displays as a clause of the edit's summary. Servers are numbered as `Change::servers` has them.
pub(crate) struct CopyChange {
    /// How many copies each key has.
    pub count_before: usize,
    pub count_after: usize,
    /// For each server, the share of all keys that it holds a copy of.
    pub held_before: Vec<f64>,
    pub held_after: Vec<f64>,
    /// The share of the new copies that are on a server which lacked that key.
    pub to_make: f64,
    /// The share of all keys that have a copy on the same server before and after.
    pub kept_in_place: f64,
    /// How many keys were tried, if the shares are an estimate.
    pub sample: Option<usize>,
}

impl CopyChange {
    /// `servers` is the length of `Change::servers`, and `rows` has the index there of each server of the new list.
    pub(super) fn between(
        old: &Placement,
        new: &Placement,
        rows: &[usize],
        servers: usize,
    ) -> Self {
        let (mut held_before, mut held_after) = (vec![0.0; servers], vec![0.0; servers]);
        let (mut made, mut all, mut displaced) = (0.0, 0.0, 0.0);
        let mut had_it = vec![false; servers];
        let sample = placement::compare_copies(old, new, |before, after, share| {
            for &server in before {
                held_before[server] += share;
                had_it[server] = true;
            }
            after.iter().for_each(|&server| held_after[rows[server]] += share);
            let fresh = after.iter().filter(|&&server| !had_it[rows[server]]).count();
            made += share * fresh as f64;
            all += share * after.len() as f64;
            displaced += if fresh == after.len() { share } else { 0.0 };
            before.iter().for_each(|&server| had_it[server] = false);
        });
        held_before.iter_mut().chain(&mut held_after).for_each(|held| *held = held.min(1.0));
        Self {
            count_before: old.replicas(),
            count_after: new.replicas(),
            held_before,
            held_after,
            to_make: made / all,
            kept_in_place: f64::max(1.0 - displaced, 0.0),
            sample,
        }
    }

    pub fn changes_anything(&self) -> bool {
        self.count_before != self.count_after || self.to_make > 0.0
    }
}

impl fmt::Display for CopyChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.count_before, self.count_after) {
            (1, 1) => f.write_str("each key still has 1 copy")?,
            (before, after) if before == after => write!(f, "each key still has {after} copies")?,
            (before, after) => write!(f, "copies of each key go from {before} to {after}")?,
        }
        if self.to_make == 0.0 {
            return f.write_str(", and none must be made");
        }
        let about = if self.sample.is_some() { "about " } else { "" };
        let (to_make, kept) = (Percent(self.to_make), Percent(self.kept_in_place));
        write!(
            f,
            ", {about}{to_make} of copies must be made, and {about}{kept} of keys keep a copy in place"
        )
    }
}
