//! What an edit to a pool does to its keys.
//!
//! A server is the same on both sides when its address is, because that is where the items are: renaming one
//! moves keys on the ring, and giving a name a new address moves all of that name's keys.

use std::{collections::HashMap, fmt, ops::Range};

use super::{CopyChange, Percent, PoolConfig, ServerConfig, reshuffle::Reshuffle};
use crate::placement::{self, Placement, Stretch};

/// A share below this is rounding, or as good as none.
const NEGLIGIBLE: f64 = 1e-12;

/// Displays as one line for the log: its summary, and any warning. Every share is a fraction of all keys.
pub(crate) struct Change<'a> {
    /// The old servers in their order, then the added ones.
    pub servers: Vec<ServerChange<'a>>,
    /// The largest first.
    pub moves: Vec<Move>,
    /// How many keys were tried, if the moves are an estimate.
    pub sample: Option<usize>,
    /// Keys with a hash tag may move too, and are not counted.
    pub tag_changed: bool,
    /// `None` if both sides keep one copy, and `replicas` is not edited.
    pub copies: Option<CopyChange>,
    /// Set if the edit moves far more keys than another would have.
    pub reshuffle: Option<Reshuffle>,
    pub old: &'a Placement,
    pub new: &'a Placement,
    /// Where each server of the new list is in `servers`.
    rows: Vec<usize>,
}

pub(crate) struct ServerChange<'a> {
    /// The label, with the address if another server has or had the same label.
    pub title: String,
    pub old: Option<&'a ServerConfig>,
    pub new: Option<&'a ServerConfig>,
    pub before: f64,
    pub after: f64,
    /// Where it is in the old list and the new, counting from 1, on each side whose scheme goes by position.
    pub positions: [Option<usize>; 2],
    /// Whether it is in both lists with the same weight, and with the same identity where the scheme hashes that.
    pub untouched: bool,
}

/// Keys that go from one of [`Change::servers`] to another.
#[derive(Clone, Copy)]
pub(crate) struct Move {
    pub from: usize,
    pub to: usize,
    pub share: f64,
}

impl<'a> Change<'a> {
    /// Compares two pools that both have servers. Like building a placement, it is too slow for a worker.
    pub fn between(
        old: &'a PoolConfig,
        old_placement: &'a Placement,
        new: &'a PoolConfig,
        new_placement: &'a Placement,
    ) -> Self {
        let (servers, rows) = pair(old, old_placement, new, new_placement);
        let mut shares = HashMap::<(usize, usize), f64>::new();
        let mut count = |from: usize, to: usize, share: f64| {
            if let Some(&to) = rows.get(to).filter(|&&to| to != from) {
                *shares.entry((from, to)).or_default() += share;
            }
        };
        let mut sample = None;
        if old.places_like(new) {
            // Nothing moves, and that is exact under any scheme.
        } else if placement::same_positions(old_placement, new_placement) {
            let positions = servers.iter().enumerate().take(old.servers.len());
            // What a retired server keeps is mostly too little to show.
            positions
                .filter(|(_, server)| server.before > NEGLIGIBLE)
                .for_each(|(position, server)| count(position, position, server.before));
        } else if let Some(stretches) = placement::stretches(old_placement, new_placement) {
            stretches.for_each(|stretch| count(stretch.from, stretch.to, stretch.share()));
        } else {
            let owners = placement::sample(old_placement, new_placement);
            let size = *sample.insert(owners.len());
            owners.for_each(|(from, to)| count(from, to, 1.0 / size as f64));
        }
        let mut moves: Vec<Move> =
            shares.into_iter().map(|((from, to), share)| Move { from, to, share }).collect();
        moves.sort_by(|a, b| b.share.total_cmp(&a.share).then((a.from, a.to).cmp(&(b.from, b.to))));
        let tag_changed = old.scheme.hash_tag != new.scheme.hash_tag;
        let has_copies = old.copies() > 1 || new.copies() > 1 || old.replicas != new.replicas;
        let shifted = servers.iter().filter_map(|it| Some((it.title.as_str(), it.shift()?)));
        let reshuffle = Reshuffle::of(old, new, shifted);
        let (old, new) = (old_placement, new_placement);
        let copies = has_copies.then(|| CopyChange::between(old, new, &rows, servers.len()));
        Self { servers, moves, sample, tag_changed, copies, reshuffle, old, new, rows }
    }

    /// What moves, with no warning.
    pub fn summary(&self) -> String {
        [self.of_owners()].into_iter().chain(self.of_copies()).collect::<Vec<_>>().join("; ")
    }

    /// The first part of the summary: the keys that get another owner.
    pub fn of_owners(&self) -> String {
        let moved = match self.sample {
            None if self.moves.is_empty() => {
                let copies_change = self.copies.as_ref().is_some_and(CopyChange::changes_anything);
                return if copies_change { "every key keeps its owner" } else { "no key moves" }
                    .into();
            }
            None => format!("{} of keys move", Percent(self.moved())),
            Some(size) => {
                format!("about {} of keys move, in a sample of {size}", Percent(self.moved()))
            }
        };
        let (least, modulo) = (Percent(self.least_possible()), Percent(self.moved_by_modulo()));
        let tags = if self.tag_changed {
            "; keys with a hash tag move too, and are not counted"
        } else {
            ""
        };
        format!("{moved} (least possible {least}, hash modulo N {modulo}){tags}")
    }

    /// The rest of the summary, if copies or zones come into it.
    pub fn of_copies(&self) -> Option<String> {
        match &self.copies {
            Some(copies) => Some(copies.to_string()),
            None => (self.servers.iter().any(ServerChange::changes_zone))
                .then(|| "zones change, but with one copy they place nothing".into()),
        }
    }

    pub fn moved(&self) -> f64 {
        total(self.moves.iter().map(|step| step.share))
    }

    /// What moves although neither server was edited.
    pub fn moved_between_untouched(&self) -> f64 {
        let needless =
            |step: &&Move| self.servers[step.from].untouched && self.servers[step.to].untouched;
        total(self.moves.iter().filter(needless).map(|step| step.share))
    }

    /// What any scheme must move to get from the old shares to the new.
    pub fn least_possible(&self) -> f64 {
        total(
            self.servers
                .iter()
                .map(|server| server.after - server.before)
                .filter(|&gain| gain > NEGLIGIBLE),
        )
    }

    /// What `hash % N` would move, with the owners in the file's order and a slot for each unit of weight.
    pub fn moved_by_modulo(&self) -> f64 {
        let before = self.servers.iter().filter_map(|server| server.old);
        let after = self.rows.iter().filter_map(|&row| self.servers[row].new);
        let (old_slots, old_count) = slots(before.take(self.old.owners()));
        let (new_slots, new_count) = slots(after.take(self.new.owners()));
        // A hash can have a given pair of remainders only if they agree modulo the common divisor, and all
        // such pairs are equally likely.
        let divisor = gcd(old_count, new_count).max(1);
        let kept = self
            .rows
            .iter()
            .zip(&new_slots)
            .filter_map(|(&row, new)| Some(congruent_pairs(old_slots.get(row)?, new, divisor)));
        (1.0 - kept.sum::<u64>() as f64 / ((old_count / divisor) as f64 * new_count as f64))
            .max(0.0)
    }

    /// Whether what moves can be given as ranges of hashes.
    pub fn has_ranges(&self) -> bool {
        self.sample.is_none() && (self.moves.is_empty() || self.stretches().is_some())
    }

    /// The whole ring in ascending stretches, whose owners index [`Self::servers`]; `None` unless both sides
    /// are rings that hash keys alike.
    pub fn stretches(&self) -> Option<impl Iterator<Item = Stretch>> {
        let stretches = placement::stretches(self.old, self.new)?;
        Some(
            stretches
                .filter_map(|stretch| Some(Stretch { to: *self.rows.get(stretch.to)?, ..stretch })),
        )
    }
}

impl fmt::Display for Change<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.summary())?;
        self.reshuffle.as_ref().map_or(Ok(()), |reshuffle| write!(f, "; warning: {reshuffle}"))
    }
}

fn pair<'a>(
    old: &'a PoolConfig,
    old_placement: &Placement,
    new: &'a PoolConfig,
    new_placement: &Placement,
) -> (Vec<ServerChange<'a>>, Vec<usize>) {
    let entry = |old: Option<&'a ServerConfig>, before| ServerChange {
        title: String::new(),
        old,
        new: None,
        before,
        after: 0.0,
        positions: [None; 2],
        untouched: false,
    };
    let mut servers: Vec<_> = old
        .servers
        .iter()
        .zip(old_placement.shares())
        .map(|(server, share)| entry(Some(server), share))
        .collect();
    let known: HashMap<_, _> =
        old.servers.iter().map(|server| server.address.canonical()).zip(0..).collect();
    let mut rows = Vec::new();
    for (server, share) in new.servers.iter().zip(new_placement.shares()) {
        let row = known.get(&server.address.canonical()).copied().unwrap_or_else(|| {
            servers.push(entry(None, 0.0));
            servers.len() - 1
        });
        let untouched = old.scheme == new.scheme
            && servers[row].old.is_some_and(|was| {
                was.weight == server.weight
                    && (new.scheme.kind.is_positional()
                        || old.scheme.identity(&was.member())
                            == new.scheme.identity(&server.member()))
            });
        (servers[row].new, servers[row].after, servers[row].untouched) =
            (Some(server), share, untouched);
        rows.push(row);
        servers[row].positions[1] = new.scheme.kind.is_positional().then_some(rows.len());
    }
    for (position, server) in (1..=old.servers.len()).zip(&mut servers) {
        server.positions[0] = old.scheme.kind.is_positional().then_some(position);
    }

    let mut uses = HashMap::<&str, usize>::new();
    for config in servers.iter().filter_map(ServerChange::config) {
        *uses.entry(&config.label).or_default() += 1;
    }
    for server in &mut servers {
        if let Some(ServerConfig { label, address, .. }) = server.config() {
            server.title = if uses[label.as_str()] > 1 {
                format!("{label} ({address})")
            } else {
                label.clone()
            };
        }
    }
    (servers, rows)
}

impl<'a> ServerChange<'a> {
    /// The server as it was last configured.
    pub fn config(&self) -> Option<&'a ServerConfig> {
        self.new.or(self.old)
    }

    /// Its old and new positions, if they count and differ.
    pub fn shift(&self) -> Option<(usize, usize)> {
        let [before, after] = self.positions;
        before.zip(after).filter(|(before, after)| before != after)
    }

    pub fn changes_zone(&self) -> bool {
        self.old.zip(self.new).is_some_and(|(old, new)| old.zone != new.zone)
    }
}

/// A sum of shares, kept in range. An empty `sum` of floats is -0.0, which prints with its sign.
fn total(shares: impl Iterator<Item = f64>) -> f64 {
    shares.fold(0.0, |sum, share| sum + share).min(1.0)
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
