//! Which servers hold the copies of a key.
//!
//! They are taken from the key's failover order in rounds. A round takes the first server of each zone that has
//! one left, so every zone has a copy before any has two. The first is the owner, as with one copy.

use smallvec::{SmallVec, smallvec};

/// How many copies each key has, and which servers share a zone.
#[derive(Clone, Debug)]
pub(super) struct Replicas {
    pub count: usize,
    /// The number of each server's zone.
    zones: Box<[u16]>,
    /// How many servers each zone has.
    sizes: Box<[usize]>,
}

impl Replicas {
    pub fn one() -> Self {
        Self { count: 1, zones: Box::default(), sizes: Box::default() }
    }

    /// `zones` has an entry for each server. Those that have no zone count as one zone together.
    pub fn new(count: usize, zones: &[Option<&str>]) -> Self {
        let mut names = zones.to_vec();
        names.sort_unstable();
        let sizes = names.chunk_by(PartialEq::eq).map(<[_]>::len).collect();
        names.dedup();
        let number = |zone| names.partition_point(|name| name < zone) as u16;
        Self {
            count: count.clamp(1, zones.len().max(1)),
            zones: zones.iter().map(number).collect(),
            sizes,
        }
    }

    /// How many servers it has.
    pub fn smallest_zone(&self) -> Option<usize> {
        self.sizes.iter().copied().min()
    }

    /// `failover` starts the key's failover order anew.
    pub fn choose<Order: Iterator<Item = usize>>(
        &self,
        failover: impl Fn() -> Order,
    ) -> SmallVec<[usize; 4]> {
        if self.sizes.len() <= 1 {
            return failover().take(self.count).collect();
        }
        let mut chosen = SmallVec::new();
        let mut seen: SmallVec<[u16; 8]> = smallvec![0; self.sizes.len()];
        for round in 1..=self.count {
            let zones_left = self.sizes.iter().filter(|&&size| size >= round).count();
            let wanted = zones_left.min(self.count - chosen.len());
            seen.fill(0);
            let has_its_turn = |&server: &usize| {
                let seen = &mut seen[usize::from(self.zones[server])];
                *seen += 1;
                usize::from(*seen) == round
            };
            chosen.extend(failover().filter(has_its_turn).take(wanted));
            if chosen.len() == self.count {
                break;
            }
        }
        chosen
    }
}

#[cfg(test)]
mod tests;
