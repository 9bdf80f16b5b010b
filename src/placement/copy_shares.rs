//! How the copies of all keys are spread: exactly from the arcs of rings, or else by a sample.

use super::{
    Lookup, Placement,
    circle::Circle,
    difference::sample_key,
    failover::{Failover, Order},
    stretches,
};

/// Puts the standard error of a sampled share at about two thousandths.
const SAMPLE: usize = 50_000;
const LEAST_SAMPLE: usize = 16;
/// The most points and scores that one comparison may look at, which bounds the time that it takes.
const MAX_STEPS: usize = 20_000_000;

/// Calls `visit` with the old and the new copies of each group of keys, and the group's share of all keys.
/// Returns the size of the sample, unless the shares are exact.
pub(crate) fn compare_copies(
    old: &Placement,
    new: &Placement,
    mut visit: impl FnMut(&[usize], &[usize], f64),
) -> Option<usize> {
    let affordable = MAX_STEPS / (steps(old) + steps(new));
    if let (Lookup::Circle(before, _), Lookup::Circle(after, _)) = (&old.lookup, &new.lookup)
        && before.points() + after.points() <= affordable
        && let Some(stretches) = stretches(old, new)
    {
        for stretch in stretches {
            let copies = |placement: &Placement, circle: &Circle| {
                let order = || Order::Clockwise(circle.walk(stretch.last));
                placement.replicas.choose(|| Failover::new(order(), circle.owners()))
            };
            visit(&copies(old, before), &copies(new, after), stretch.share());
        }
        return None;
    }
    let size = affordable.clamp(LEAST_SAMPLE, SAMPLE);
    for key in (0..size).map(sample_key) {
        visit(&old.copies(key.as_bytes()), &new.copies(key.as_bytes()), 1.0 / size as f64);
    }
    Some(size)
}

/// The share of all keys that each server holds a copy of, and the size of the sample if that is an estimate.
pub(crate) fn copy_shares(placement: &Placement) -> (Vec<f64>, Option<usize>) {
    let mut shares = vec![0.0; placement.servers];
    let sample = compare_copies(placement, placement, |copies, _, share| {
        copies.iter().for_each(|&server| shares[server] = f64::min(shares[server] + share, 1.0));
    });
    (shares, sample)
}

/// Roughly what it takes to find one key's copies: the rarer a zone's servers, the longer the search for one.
fn steps(placement: &Placement) -> usize {
    let servers = placement.servers.max(1);
    let searched =
        placement.replicas() * servers / placement.replicas.smallest_zone().unwrap_or(servers);
    match placement.lookup {
        Lookup::Circle(..) => searched,
        Lookup::Modula(_) | Lookup::Rendezvous(_) | Lookup::Positional(_) => {
            searched.saturating_mul(servers).min(MAX_STEPS)
        }
    }
}
