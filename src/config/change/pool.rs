//! What an edit to a pool does to the owners of its keys, and the summary of the whole edit.

use std::{collections::HashMap, fmt};

use super::{
    copies::CopyChange,
    modulo,
    reshuffle::Reshuffle,
    servers::{ServerChange, pair},
};
use crate::{
    config::{Percent, PoolConfig},
    placement::{self, Placement, Stretch},
};

/// A share below this is rounding, or as good as none.
const NEGLIGIBLE: f64 = 1e-12;

/// The effect of one edit. It displays as one line for the log: its summary, and any warning. Every share is a fraction
/// of all keys.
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
        modulo::moved(before.take(self.old.owners()), after.take(self.new.owners()), &self.rows)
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

/// A sum of shares, kept in range. An empty `sum` of floats is -0.0, which prints with its sign.
fn total(shares: impl Iterator<Item = f64>) -> f64 {
    shares.fold(0.0, |sum, share| sum + share).min(1.0)
}
