//! The edits that move far more keys than they need to, under a scheme that goes by position in the list.
//!
//! Appending a server, dropping the last and replacing one in place all leave the other servers in their positions.
//! That is cheap, except that `mcrouter-crc32` cannot change its number of owners.

use std::fmt;

use crate::{config::PoolConfig, placement::Kind};

/// Displays as a warning of one line.
pub(crate) struct Reshuffle {
    cause: String,
    advice: &'static str,
}

impl Reshuffle {
    /// `shifted` has the title and both positions of each server that changes its position. A change to another
    /// kind of scheme is taken to be meant.
    pub(super) fn of<'a>(
        old: &PoolConfig,
        new: &PoolConfig,
        shifted: impl Iterator<Item = (&'a str, (usize, usize))>,
    ) -> Option<Self> {
        let (kind, name) = (new.scheme.kind, new.scheme.kind.name());
        let (before, after) = (old.servers.len(), new.servers.len());
        if !kind.is_positional() || old.scheme.kind != kind || before.max(after) < 2 {
            return None;
        }
        if let Some(reshuffle) = Self::of_salt(old, new) {
            return Some(reshuffle);
        }
        let (before, after) = (old.scheme.owners_among(before), new.scheme.owners_among(after));
        let has_owners = old.scheme.owners.or(new.scheme.owners).is_some();
        if kind == Kind::McrouterCrc32 && before != after {
            let servers = if has_owners { "owners" } else { "servers" };
            return Some(Self {
                cause: format!(
                    "under {name}, going from {before} to {after} {servers} reshuffles the keys of them all"
                ),
                advice: "change to placement \"ring\" in the same edit, so that later edits move few",
            });
        }
        // After the owners, a position places only replicas.
        let mut shifted =
            shifted.filter(|&(_, (from, to))| from <= before || to <= after || new.copies() > 1);
        let (title, (from, to)) = shifted.next()?;
        let others = match shifted.count() {
            0 => String::new(),
            1 => ", and 1 other server shifts too".into(),
            count => format!(", and {count} other servers shift too"),
        };
        let cause = format!(
            "under {name}, this edit reshuffles the list: {title:?} goes from position {from} to {to}{others}"
        );
        let advice = match kind {
            _ if new.discovery.is_some() => {
                "discovery cannot keep a server in its position, so change to placement \"ring\""
            }
            _ if has_owners => {
                "keys and replicas go by position, so replace servers in place, or change to placement \"ring\""
            }
            Kind::McrouterCh3 => {
                "keys go by position, so add and remove servers only at the end, or retire one in place with weight = 0"
            }
            Kind::McrouterCrc32 => {
                "keys go by position, so keep the order and replace servers in place"
            }
            _ => {
                "keys go by position, so add and remove servers only at the end, or replace one in place"
            }
        };
        Some(Self { cause, advice })
    }

    /// The reshuffle that a new salt causes. It is the only kind that can be found without knowing the servers.
    pub fn of_salt(old: &PoolConfig, new: &PoolConfig) -> Option<Self> {
        let (old, new) = (&old.scheme, &new.scheme);
        (old.kind == new.kind && old.salt != new.salt).then(|| Self {
            cause: format!("under {}, changing the salt moves most keys", new.kind.name()),
            advice: "keep the salt as it was, unless that is meant",
        })
    }
}

impl fmt::Display for Reshuffle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.cause, self.advice)
    }
}
