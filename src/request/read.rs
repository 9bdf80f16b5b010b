//! A plain read of a key that has several places. It asks one after the other until it finds the item, and
//! skips those that are ejected or stale. It changes nothing, and so it takes no lock.

use crate::{
    pool::{Moment, Place, Places, Pool, Role, Topology},
    protocol::{Key, Kind, Outcome},
};

/// How far a read has come.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Look {
    at: At,
    began: Moment,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum At {
    Target,
    /// Counted from the newest.
    OldOwner(u8),
    /// A write or a move, by any proxy, may have taken the item from an old owner to the target between two
    /// looks. Both fill the target before they clear the old owner, so one more look finds it.
    TargetAgain,
}

/// What becomes of a read whose look has not ended it.
#[derive(Clone, Copy)]
pub enum Onward {
    /// It goes to the place [after](Look::next) this one.
    After(Look),
    /// It may have found a copy that had yet to get its marks. It is [run](super::run) as a procedure, which
    /// waits for the mover.
    Locked,
}

impl Look {
    pub(super) fn first(pool: &Pool) -> Self {
        Self { at: At::Target, began: pool.unmarked_copies.now() }
    }

    /// Returns `None` if the client is to be told `outcome`.
    pub fn onward(self, pool: &Pool, outcome: Outcome<'_>) -> Option<Onward> {
        let at_old_owner = matches!(self.at, At::OldOwner(_));
        match outcome {
            Outcome::Reply(hit) if hit.kind != Kind::Miss => {
                let may_be_early = !at_old_owner && pool.unmarked_copies.any_since(self.began);
                (may_be_early && hit.is_unmarked_meta_hit()).then_some(Onward::Locked)
            }
            Outcome::Reply(_) | Outcome::Miss => {
                (self.at != At::TargetAgain).then_some(Onward::After(self))
            }
            // Trouble with an old owner costs a miss, and no error.
            Outcome::Refused(..) | Outcome::Failed(_) => {
                at_old_owner.then_some(Onward::After(self))
            }
        }
    }

    /// The position of the peer to ask next, or `None` if the read has missed. `topology` is the one that
    /// routed the read. While the caller holds that, no edit that follows can take the item anywhere else.
    pub fn next(self, pool: &Pool, topology: &Topology, key: Key<'_>) -> Option<(usize, Self)> {
        let asked = match self.at {
            At::Target => 0,
            At::OldOwner(index) => usize::from(index) + 1,
            At::TargetAgain => return None,
        };
        let places = places(pool, topology, key);
        let old_owners = places.with_role(Role::OldOwner).zip((0..=u8::MAX).map(At::OldOwner));
        let again = places.target().filter(|_| !pool.doubts_stand_in(key, &places));
        let again = again.map(|target| (target, At::TargetAgain));
        let is_readable =
            |place: Place<'_>| place.is_up && !pool.journal.is_stale(place.server, key);
        let mut rest = old_owners.skip(asked).chain(again);
        let (place, at) = rest.find(|&(place, _)| is_readable(place))?;
        Some((place.position, Self { at, ..self }))
    }
}

/// Vetting takes locks, and is left out where it could only spare the read a needless look: when the journal
/// has nothing against any place, or only against an ejected owner that can have no other name among them.
pub(super) fn places<'a>(pool: &Pool, topology: &'a Topology, key: Key<'_>) -> Places<'a> {
    let mut places = topology.places(key);
    let needs_vetting =
        |place: Place<'_>| place.server.is_suspect() && (place.is_up || places.has_old_owner());
    if places.iter().any(needs_vetting) {
        pool.vet(topology, key, &mut places);
    }
    places
}
