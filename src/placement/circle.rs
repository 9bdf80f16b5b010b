//! Points on a circle of 2^48 positions, with constant-time search for the next point clockwise.
//!
//! A point is one word: its position in the top 48 bits and its server in the low 16. Points are uniformly
//! spread, so the sorted array serves as its own index. Each is repeated until it reaches the slot that its
//! position scales to; a search starts at the key's slot and only goes forward, usually within one cache line.

use std::{fmt, iter::Chain, slice::Iter};

/// The bits of a word that hold the server.
const SERVER: u64 = 0xFFFF;
/// Slots compared at once. Counting them, where a search would branch, lets look-ups overlap their cache misses.
const WINDOW: usize = 8;

#[derive(Clone)]
pub(super) struct Circle {
    /// Sorted by position. Ends in `WINDOW` points at the last position, owned by the first point's server.
    slots: Box<[u64]>,
    /// The number of slots that positions are scaled to.
    homes: u64,
    owners: usize,
}

/// The hashes `first..=last`, which belong to one server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Arc {
    pub first: u64,
    pub last: u64,
    pub server: usize,
}

/// The fraction of all hashes that lie in `first..=last`.
pub(super) fn share(first: u64, last: u64) -> f64 {
    ((last - first) as f64 + 1.0) / 2f64.powi(64)
}

/// The slots of one full turn.
pub(super) struct Walk<'a>(Chain<Iter<'a, u64>, Iter<'a, u64>>);

impl Iterator for Walk<'_> {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        self.0.next().copied().map(server)
    }
}

impl Circle {
    /// Places the hashes that `points_of` gives for each server. Of servers that share a position, the one
    /// earlier in `precedence` comes first.
    pub fn new<P: Iterator<Item = u64>>(
        precedence: &[usize],
        points_of: impl Fn(usize) -> P,
    ) -> Self {
        let mut points = Vec::new();
        let mut owners = 0;
        for (rank, &server) in precedence.iter().enumerate() {
            let before = points.len();
            points.extend(points_of(server).map(|hash| hash & !SERVER | rank as u64));
            owners += usize::from(points.len() > before);
        }
        points.sort_unstable();

        // A third more slots than points keeps nearly every search inside one window.
        let homes = points.len() + points.len() / 3;
        let mut slots = Vec::with_capacity(homes + 8 * WINDOW);
        for &point in &points {
            let end = slots.len().max(home(point, homes as u64)) + 1;
            slots.resize(end, point & !SERVER | precedence[server(point)] as u64);
        }
        let wrap = slots.first().map_or(!SERVER, |first| first | !SERVER);
        slots.resize(slots.len().max(homes) + WINDOW, wrap);
        Self { slots: slots.into(), homes: homes as u64, owners }
    }

    /// The server of the first point at or after `hash`.
    #[inline]
    pub fn owner(&self, hash: u64) -> usize {
        self.slots.get(self.find(hash)).copied().map_or(0, server)
    }

    /// The servers met going once round from `hash`, with repeats.
    pub fn walk(&self, hash: u64) -> Walk<'_> {
        let (behind, ahead) = self.slots.split_at(self.find(hash));
        Walk(ahead.iter().chain(behind))
    }

    /// How many servers have a point.
    pub fn owners(&self) -> usize {
        self.owners
    }

    /// Every hash, once, in ascending arcs.
    pub fn arcs(&self) -> impl Iterator<Item = Arc> {
        let mut next = Some(0);
        self.slots.iter().filter_map(move |&point| {
            let last = point | SERVER;
            let first = next.filter(|&first| first <= last)?;
            next = last.checked_add(1);
            Some(Arc { first, last, server: server(point) })
        })
    }

    #[inline]
    fn find(&self, hash: u64) -> usize {
        let position = hash & !SERVER;
        let mut slot = home(position, self.homes);
        while let Some(window) = self.slots.get(slot..slot + WINDOW) {
            let passed = window.iter().filter(|&&point| point < position).count();
            slot += passed;
            if passed < WINDOW {
                break;
            }
        }
        slot
    }
}

impl fmt::Debug for Circle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Circle").field("slots", &self.slots.len()).finish_non_exhaustive()
    }
}

#[inline]
fn home(hash: u64, homes: u64) -> usize {
    ((u128::from(hash & !SERVER) * u128::from(homes)) >> 64) as usize
}

#[inline]
fn server(point: u64) -> usize {
    (point & SERVER) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Real points never crowd like this, so no other test reaches a search of several windows.
    #[test]
    fn crowded_and_extreme_points_are_found_as_by_a_linear_search() {
        for base in [0, 1 << 63, u64::MAX - (99 << 16)] {
            let point = |server: usize| base + ((server as u64) << 16);
            let precedence: Vec<usize> = (0..100).collect();
            let circle = Circle::new(&precedence, |server| [point(server)].into_iter());
            for hash in (0..100).map(point).chain([0, base.wrapping_sub(1), u64::MAX]) {
                let expected =
                    (0..100).find(|&server| point(server) >> 16 >= hash >> 16).unwrap_or(0);
                assert_eq!(circle.owner(hash), expected, "{hash:x}");
            }
            assert!(
                circle
                    .arcs()
                    .all(|arc| [arc.first, arc.last].map(|hash| circle.owner(hash))
                        == [arc.server; 2])
            );
            assert_eq!(circle.arcs().last().map(|arc| arc.last), Some(u64::MAX));
        }
    }
}
