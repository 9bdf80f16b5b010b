//! How many keys an edit would move under `hash % N`, which is what a summary compares it with.

use std::ops::Range;

use crate::config::ServerConfig;

/// The share of all keys that move when each server has one slot for each unit of its weight.
///
/// `rows` has the index in `before` of each server of `after`. That of an added server is past the end.
pub(super) fn moved<'a>(
    before: impl Iterator<Item = &'a ServerConfig>,
    after: impl Iterator<Item = &'a ServerConfig>,
    rows: &[usize],
) -> f64 {
    let (old_slots, old_count) = slots(before);
    let (new_slots, new_count) = slots(after);
    // A hash can have a given pair of remainders only if they agree modulo the common divisor, and all
    // such pairs are equally likely.
    let divisor = gcd(old_count, new_count).max(1);
    let kept = rows
        .iter()
        .zip(&new_slots)
        .filter_map(|(&row, new)| Some(congruent_pairs(old_slots.get(row)?, new, divisor)));
    (1.0 - kept.sum::<u64>() as f64 / ((old_count / divisor) as f64 * new_count as f64)).max(0.0)
}

/// Each server's consecutive slots, and the number of all slots.
fn slots<'a>(servers: impl Iterator<Item = &'a ServerConfig>) -> (Vec<Range<u64>>, u64) {
    let mut end = 0;
    let take = |server: &ServerConfig| {
        let start = end;
        end += (server.weight.round() as u64).max((server.weight > 0.0).into());
        start..end
    };
    (servers.map(take).collect(), end)
}

/// How many pairs of one number from each range are equal modulo `divisor`.
fn congruent_pairs(a: &Range<u64>, b: &Range<u64>, divisor: u64) -> u64 {
    let (a_length, b_length) = (a.end - a.start, b.end - b.start);
    let (a_rest, b_rest) = (a_length % divisor, b_length % divisor);
    let whole_turns = a_length / divisor * b_length + b_length / divisor * a_rest;
    // What is left of each range is less than one turn; b's begins `offset` after a's and may wrap round.
    let offset = (b.start % divisor + divisor - a.start % divisor) % divisor;
    let b_end = offset + b_rest;
    whole_turns
        + a_rest.min(b_end).saturating_sub(offset)
        + a_rest.min(b_end.saturating_sub(divisor))
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn congruent_pairs_are_counted_as_by_trying_them_all() {
        let ranges = || (0..7).flat_map(|start| (start..start + 12).map(move |end| start..end));
        for (a, b) in ranges().flat_map(|a| ranges().map(move |b| (a.clone(), b))) {
            for divisor in 1..6 {
                let tried =
                    a.clone().flat_map(|i| b.clone().filter(move |j| i % divisor == j % divisor));
                assert_eq!(
                    congruent_pairs(&a, &b, divisor),
                    tried.count() as u64,
                    "{a:?} {b:?} {divisor}"
                );
            }
        }
    }
}
