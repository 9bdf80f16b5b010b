//! A plain read of a key that has several places. It asks one after the other until it finds the item, and
//! skips those that are ejected or stale. It changes nothing, and so it takes no lock.

use crate::{
    pool::{Moment, Place, Places, Pool, Role, Topology},
    protocol::{Key, Kind, Outcome},
};

/// Which of its places a read is asking.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Look {
    Target(Moment),
    /// Counted from the newest.
    OldOwner(u8),
    /// A write or a move, by any proxy, may have taken the item from an old owner to the target between two
    /// looks. Both fill the target before they clear the old owner, so one more look finds it.
    TargetAgain,
}

impl Look {
    pub(super) fn first(pool: &Pool) -> Self {
        Self::Target(pool.unmarked_copies.now())
    }

    /// Whether the client is told `outcome`. If not, the read goes on to the [next](Self::next) place.
    pub fn ends_with(self, pool: &Pool, outcome: Outcome<'_>) -> bool {
        match (self, outcome) {
            (Self::TargetAgain, _) => true,
            (_, Outcome::Miss) => false,
            (_, Outcome::Reply(reply)) if reply.kind == Kind::Miss => false,
            // If it is a copy that has yet to get its marks, the old owner still has the original.
            (Self::Target(sent), Outcome::Reply(reply)) => {
                !(pool.unmarked_copies.any_since(sent) && reply.is_unmarked_meta_hit())
            }
            (Self::OldOwner(_), Outcome::Reply(_)) => true,
            // Trouble with an old owner costs a miss, and no error.
            (Self::OldOwner(_), Outcome::Refused(..) | Outcome::Failed(_)) => false,
            (Self::Target(_), Outcome::Refused(..) | Outcome::Failed(_)) => true,
        }
    }

    /// The peer to ask after this look, or `None` if the read has missed. `topology` is the one that routed the
    /// read. While the caller holds that, no edit that follows can take the item anywhere else.
    pub fn next(self, pool: &Pool, topology: &Topology, key: Key<'_>) -> Option<(usize, Self)> {
        let asked = match self {
            Self::Target(_) => 0,
            Self::OldOwner(index) => usize::from(index) + 1,
            Self::TargetAgain => return None,
        };
        let places = places(pool, topology, key);
        let old_owners = places.with_role(Role::OldOwner).zip((0..=u8::MAX).map(Self::OldOwner));
        let again = places.target().map(|target| (target, Self::TargetAgain));
        let is_readable =
            |place: Place<'_>| place.is_up && !pool.journal.is_stale(place.server, key);
        let mut rest = old_owners.skip(asked).chain(again);
        rest.find(|&(place, _)| is_readable(place)).map(|(place, look)| (place.peer, look))
    }
}

/// Vetting takes locks, and is left out where it could only spare the read a needless look: when the journal
/// has nothing against any place, or only against an ejected owner that can have no other name among them.
pub(super) fn places<'a>(pool: &Pool, topology: &'a Topology, key: Key<'_>) -> Places<'a> {
    let mut places = topology.places(key);
    let is_ejected_owner = |place: &Place<'_>| place.role == Role::Owner && !place.is_up;
    let is_suspect = |place: Place<'_>| {
        place.server.is_suspect() && (!is_ejected_owner(&place) || places.has_old_owner())
    };
    if places.iter().any(is_suspect) {
        pool.vet(topology, key, &mut places);
    }
    places
}
