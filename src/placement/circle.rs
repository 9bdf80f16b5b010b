//! Points on a circle of 2^48 positions, with constant-time search for the next point clockwise.
//!
//! A point is one word: its position in the top 48 bits and its server in the low 16. A large ring outgrows
//! the processor's caches, so the circle is cut into equal sectors, each summed up in one cache line. That
//! line settles 99 look-ups in 100, and tells the rest where to start among the points.

use std::{array, fmt, iter::Chain, slice::Iter};

/// The bits of a word that hold the server.
const SERVER: u64 = 0xFFFF;
/// On average. Points are uniformly spread, so few sectors have more than a summary holds.
const POINTS_PER_SECTOR: usize = 8;

#[derive(Clone)]
pub(super) struct Circle {
    /// Sorted. Ends in an extra point at the last position, owned by the first point's server.
    points: Box<[u64]>,
    sectors: Box<[Sector]>,
    owners: usize,
}

/// The first few points at or after the start of a sector.
#[derive(Clone)]
#[repr(align(64))]
struct Sector {
    /// How far into the sector each lies, rounded down. `u16::MAX` for those beyond it.
    offsets: [u16; 16],
    servers: [u16; 14],
    first: u32,
}

const _: () = assert!(size_of::<Sector>() == 64);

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

/// The servers met in one full turn, with repeats. Most walks end among those that a sector lists, and so never
/// touch the points.
pub(super) struct Walk<'a> {
    listed: Iter<'a, u16>,
    circle: &'a Circle,
    hash: u64,
    /// Begins at `hash` again.
    points: Option<Chain<Iter<'a, u64>, Iter<'a, u64>>>,
}

impl Iterator for Walk<'_> {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        if let Some(&listed) = self.listed.next() {
            return Some(listed.into());
        }
        self.points
            .get_or_insert_with(|| self.circle.points_from(self.hash))
            .next()
            .copied()
            .map(server)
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

        for point in &mut points {
            *point = *point & !SERVER | precedence[server(*point)] as u64;
        }
        points.push(points.first().map_or(!SERVER, |first| first | !SERVER));
        Self { sectors: sectors(&points), points: points.into(), owners }
    }

    /// The server of the first point at or after `hash`.
    #[inline]
    pub fn owner(&self, hash: u64) -> usize {
        match self.listed_from(hash).first() {
            Some(&owner) => owner.into(),
            None => self.points_from(hash).next().copied().map_or(0, server),
        }
    }

    #[inline]
    pub fn walk(&self, hash: u64) -> Walk<'_> {
        Walk { listed: self.listed_from(hash).iter(), circle: self, hash, points: None }
    }

    #[inline]
    fn listed_from(&self, hash: u64) -> &[u16] {
        let (sector, offset) = locate(hash, self.sectors.len());
        self.sectors.get(sector).and_then(|sector| sector.servers_from(offset)).unwrap_or_default()
    }

    /// Once round from `hash`.
    fn points_from(&self, hash: u64) -> Chain<Iter<'_, u64>, Iter<'_, u64>> {
        let (sector, _) = locate(hash, self.sectors.len());
        let first = self.sectors.get(sector).map_or(0, |sector| sector.first as usize);
        let passed = self.points.iter().skip(first).take_while(|&&point| point < hash & !SERVER);
        let (behind, ahead) = self.points.split_at(first + passed.count());
        ahead.iter().chain(behind)
    }

    pub fn points(&self) -> usize {
        self.points.len()
    }

    /// How many servers have a point.
    pub fn owners(&self) -> usize {
        self.owners
    }

    /// Every hash, once, in ascending arcs.
    pub fn arcs(&self) -> impl Iterator<Item = Arc> {
        let mut next = Some(0);
        self.points.iter().filter_map(move |&point| {
            let last = point | SERVER;
            let first = next.filter(|&first| first <= last)?;
            next = last.checked_add(1);
            Some(Arc { first, last, server: server(point) })
        })
    }
}

impl Sector {
    /// `None` if the next point is not listed, or is too near to tell by its offset.
    #[inline(always)]
    fn servers_from(&self, offset: u16) -> Option<&[u16]> {
        // Counting, where a search would branch, takes a few vector instructions.
        let passed: u16 = self.offsets.iter().map(|&point| u16::from(point < offset)).sum();
        let next = usize::from(passed);
        self.servers.get(next..).filter(|_| self.offsets.get(next).is_some_and(|&it| it > offset))
    }
}

impl fmt::Debug for Circle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Circle").field("points", &self.points.len()).finish_non_exhaustive()
    }
}

/// `points` must end at the last position.
fn sectors(points: &[u64]) -> Box<[Sector]> {
    let count = points.len().div_ceil(POINTS_PER_SECTOR);
    let mut first = 0;
    let summary = |sector| {
        while locate(points[first], count).0 < sector {
            first += 1;
        }
        let point = |nth: usize| points[(first + nth).min(points.len() - 1)];
        let offsets = array::from_fn(|nth| match locate(point(nth), count) {
            (its_sector, offset) if its_sector == sector => offset,
            _ => u16::MAX,
        });
        let servers = array::from_fn(|nth| server(point(nth)) as u16);
        Sector { offsets, servers, first: first as u32 }
    };
    (0..count).map(summary).collect()
}

/// Which of `sectors` a hash falls in, and how far into it.
#[inline]
fn locate(hash: u64, sectors: usize) -> (usize, u16) {
    let scaled = u128::from(hash & !SERVER) * sectors as u128;
    ((scaled >> 64) as usize, (scaled >> 48) as u16)
}

#[inline]
fn server(point: u64) -> usize {
    (point & SERVER) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Real points never crowd like this, so no other test has a sector with a hundred.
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

    #[test]
    fn hashes_at_and_beside_every_point_are_found_as_by_a_binary_search() {
        let mut rng = fastrand::Rng::with_seed(1);
        for count in [1, 2, 7, 8, 9, 4000] {
            let mut points: Vec<u64> = (0..count).map(|_| rng.u64(..)).collect();
            points.sort_unstable();
            let precedence: Vec<usize> = (0..count).collect();
            let circle = Circle::new(&precedence, |server| [points[server]].into_iter());
            for distance in [0, 1 << 16, 1 << 36, 1 << 40, 1 << 50] {
                let beside =
                    |point: &u64| [point.wrapping_sub(distance), point.wrapping_add(distance)];
                for hash in points.iter().flat_map(beside) {
                    let expected = points.partition_point(|point| point >> 16 < hash >> 16) % count;
                    assert_eq!(circle.owner(hash), expected, "{hash:x}");
                    assert_eq!(circle.walk(hash).next(), Some(expected), "{hash:x}");
                }
            }
        }
    }
}
