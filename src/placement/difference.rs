//! How the keys of one placement fall under another: exactly from the arcs of two rings, or else by a sample.

use std::iter;

use xxhash_rust::xxh3::xxh3_64;

use super::{KeyHash, Lookup, Placement, Projection, circle::share};

/// Puts the standard error of a sampled share at about a thousandth.
const SAMPLE: usize = 200_000;
/// Rendezvous hashing scores every server for every key, so a large pool gets a smaller sample.
const MAX_SCORES: usize = 20_000_000;
/// A pool with mcrouter's weights hashes a key up to 63 times, so it gets a smaller sample too.
const WEIGHTED_SAMPLE: usize = 50_000;

/// The positions `first..=last` of two rings, with their owner on each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stretch {
    pub first: u64,
    pub last: u64,
    pub from: usize,
    pub to: usize,
}

impl Stretch {
    pub fn share(&self) -> f64 {
        share(self.first, self.last)
    }

    /// The least and greatest key hash in this stretch of `ring`, in hexadecimal as wide as the hash.
    pub fn hashes(&self, ring: &Placement) -> [String; 2] {
        let narrow =
            [self.first.div_ceil(1 << 32).min(u32::MAX.into()) as u32, (self.last >> 32) as u32];
        match ring.lookup {
            Lookup::Circle(_, Projection::Ketama(_)) => narrow.map(|hash| format!("{hash:08x}")),
            Lookup::Circle(_, Projection::Dalli) => {
                [!narrow[1], !narrow[0]].map(|hash| format!("{hash:08x}"))
            }
            _ => [self.first, self.last].map(|hash| format!("{hash:016x}")),
        }
    }
}

/// The whole ring in ascending stretches, or `None` unless both placements are rings that hash keys alike.
pub(crate) fn stretches<'a>(
    old: &'a Placement,
    new: &'a Placement,
) -> Option<impl Iterator<Item = Stretch> + 'a> {
    let (Lookup::Circle(before, projection), Lookup::Circle(after, other)) =
        (&old.lookup, &new.lookup)
    else {
        return None;
    };
    // crc32 reaches only a sliver of the ring, so the arcs say nothing about its keys.
    if projection != other
        || old.hash_tag != new.hash_tag
        || *other == Projection::Ketama(KeyHash::Crc32)
    {
        return None;
    }
    let (mut before, mut after) = (before.arcs().peekable(), after.arcs().peekable());
    Some(iter::from_fn(move || {
        let (old, new) = (*before.peek()?, *after.peek()?);
        let last = old.last.min(new.last);
        before.next_if(|arc| arc.last == last);
        after.next_if(|arc| arc.last == last);
        Some(Stretch { first: old.first.max(new.first), last, from: old.server, to: new.server })
    }))
}

/// Whether both placements go by position, and give every key's owner the same one.
pub(crate) fn same_positions(old: &Placement, new: &Placement) -> bool {
    matches!((&old.lookup, &new.lookup), (Lookup::Positional(a), Lookup::Positional(b)) if a.owns_like(b))
}

/// The old and new owners of a fixed sample of keys, none of which has a hash tag.
pub(crate) fn sample<'a>(
    old: &'a Placement,
    new: &'a Placement,
) -> impl ExactSizeIterator<Item = (usize, usize)> + 'a {
    let size = |placement: &Placement| match &placement.lookup {
        Lookup::Rendezvous(_) => SAMPLE.min(MAX_SCORES / placement.servers.max(1)),
        Lookup::Positional(positional) if positional.is_weighted() => WEIGHTED_SAMPLE,
        Lookup::Circle(..) | Lookup::Modula(_) | Lookup::Positional(_) => SAMPLE,
    };
    (0..size(old).min(size(new))).map(|index| {
        let key = sample_key(index);
        (old.owner(key.as_bytes()), new.owner(key.as_bytes()))
    })
}

/// Consecutive numbers would show the patterns of the weaker hashes.
pub(super) fn sample_key(index: usize) -> String {
    xxh3_64(&(index as u64).to_le_bytes()).to_string()
}
