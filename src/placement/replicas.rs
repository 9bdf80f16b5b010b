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
    /// How many servers each zone has that are not retired.
    sizes: Box<[usize]>,
    /// In ascending order. A retired server is in the failover order of no key but the few that it owns.
    retired: Box<[usize]>,
}

impl Replicas {
    pub fn one() -> Self {
        Self { count: 1, zones: Box::default(), sizes: Box::default(), retired: Box::default() }
    }

    /// `zones` has an entry for each server. Those that have no zone count as one zone together.
    pub fn new(count: usize, zones: &[Option<&str>], is_retired: impl Fn(usize) -> bool) -> Self {
        let mut names = zones.to_vec();
        names.sort_unstable();
        names.dedup();
        let number = |zone| names.partition_point(|name| name < zone) as u16;
        let zones: Box<[u16]> = zones.iter().map(number).collect();
        let (retired, serving): (Vec<_>, Vec<_>) =
            (0..zones.len()).partition(|&server| is_retired(server));
        let mut sizes = vec![0; names.len()];
        serving.iter().for_each(|&server| sizes[usize::from(zones[server])] += 1);
        let count = count.clamp(1, serving.len().max(1));
        Self { count, zones, sizes: sizes.into(), retired: retired.into() }
    }

    /// How many servers the smallest zone has, leaving out those that are retired.
    pub fn smallest_zone(&self) -> Option<usize> {
        self.sizes.iter().copied().filter(|&size| size > 0).min()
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
        let extra = self.zone_of_retired_owner(&failover);
        for round in 1..=self.count {
            let has_one_left =
                |&(zone, size): &(usize, &usize)| size + usize::from(extra == Some(zone)) >= round;
            let zones_left = self.sizes.iter().enumerate().filter(has_one_left).count();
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

    /// The zone that has one more server for this key than `sizes` says, if any does.
    fn zone_of_retired_owner<Order: Iterator<Item = usize>>(
        &self,
        failover: impl Fn() -> Order,
    ) -> Option<usize> {
        if self.retired.is_empty() {
            return None;
        }
        let owner = failover().next().filter(|owner| self.retired.binary_search(owner).is_ok())?;
        Some(self.zones[owner].into())
    }
}

#[cfg(test)]
mod tests;
