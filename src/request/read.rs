//! A read of a key that has several places. It asks one after the other until it finds the item, and skips those
//! that are ejected or stale. It changes nothing, and so it takes no lock.
//!
//! The copies come first, those in this proxy's zone before the rest, and then the old owners.

use crate::{
    pool::{Moment, Place, Places, Pool, Role, Topology},
    protocol::{Failure, Key, Kind, Outcome},
};

/// How far a read has come.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ReadProgress {
    at: At,
    began: Moment,
    /// Of a place that serves the key, and has not answered.
    failure: Option<Failure>,
    /// A place that serves the key has answered that it lacks it.
    has_missed: bool,
    is_moving: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum At {
    /// One of the copies, or the stand-in, counted in the order in which they are asked.
    Serving(u8),
    /// Counted from the newest.
    OldOwner(u8),
    /// A write or a move, by any proxy, may have taken the item from an old owner to the target between two
    /// attempts. Both fill the target before they clear the old owner, so one more attempt finds it.
    TargetAgain,
    /// The owner of a key with replicas, for a CAS number. No other copy can give one without a procedure.
    OwnerAlone,
}

/// What becomes of a read that its last answer has not ended.
#[derive(Clone, Copy)]
pub enum Onward {
    /// It goes to the place [after](ReadProgress::next) this one.
    After(ReadProgress),
    /// It is [run](super::run) as a procedure, which waits for a mover, or has the owner refilled.
    Locked,
}

/// The position of the peer to ask. If there is none, the read has missed, or has failed for this reason.
pub type NextPlace = Result<(usize, ReadProgress), Option<Failure>>;

impl ReadProgress {
    /// At the copy that is asked first, for a key that has no old owner.
    #[inline]
    pub(super) fn at_first_copy(pool: &Pool, wants_cas: bool) -> Self {
        let at = if wants_cas { At::OwnerAlone } else { At::Serving(0) };
        let began = pool.unmarked_copies.now();
        Self { at, began, failure: None, has_missed: false, is_moving: false }
    }

    pub(super) fn first(pool: &Pool, key: Key<'_>, places: &Places<'_>) -> NextPlace {
        let progress =
            Self { is_moving: places.has_old_owner(), ..Self::at_first_copy(pool, false) };
        progress.find(pool, key, places, 0, 0)
    }

    /// Whether the item may be on its way from one of the read's places to another.
    #[inline]
    pub fn is_moving(self) -> bool {
        self.is_moving
    }

    /// Whether `outcome` ends the read with nothing left to do, as nearly every read of a key with replicas ends.
    #[inline]
    pub fn is_plain_hit(self, outcome: Outcome<'_>) -> bool {
        !(self.is_moving || self.has_missed)
            && matches!(outcome, Outcome::Reply(hit) if hit.kind != Kind::Miss)
    }

    /// Returns `None` if the client is to be told `outcome`.
    pub fn onward(self, pool: &Pool, key: Key<'_>, outcome: Outcome<'_>) -> Option<Onward> {
        match outcome {
            Outcome::Reply(hit) if hit.kind != Kind::Miss => {
                if self.has_missed && matches!(self.at, At::Serving(_)) {
                    pool.refill_queue.add(key);
                }
                // It may have found a copy that had yet to get its marks.
                let may_be_early = self.is_moving
                    && !matches!(self.at, At::OldOwner(_))
                    && pool.unmarked_copies.any_since(self.began);
                (may_be_early && hit.is_unmarked_meta_hit()).then_some(Onward::Locked)
            }
            _ => self.without_item(pool, key, outcome),
        }
    }

    fn without_item(self, pool: &Pool, key: Key<'_>, outcome: Outcome<'_>) -> Option<Onward> {
        match (self.at, outcome) {
            // Trouble with an old owner costs a miss, and no error.
            (At::OldOwner(_), _) => Some(Onward::After(self)),
            (At::TargetAgain, _) | (_, Outcome::Refused(..)) => None,
            (At::Serving(_), Outcome::Failed(failure)) => {
                Some(Onward::After(Self { failure: Some(failure), ..self }))
            }
            (At::Serving(_), _) => Some(Onward::After(Self { has_missed: true, ..self })),
            (At::OwnerAlone, outcome) => {
                // The procedure passes over a stale copy, and so does not wait for this server a second time.
                if let Outcome::Failed(Failure::Timeout) = outcome
                    && let Some(owner) = pool.topology().layout.owner(key)
                {
                    pool.journal.mark_stale(owner, key, None);
                }
                Some(Onward::Locked)
            }
        }
    }

    /// `topology` is the one that routed the read. While the caller holds that, no edit that follows can take the
    /// item anywhere else.
    pub fn next(self, pool: &Pool, topology: &Topology, key: Key<'_>) -> NextPlace {
        let (serving, old) = match self.at {
            At::Serving(index) => (usize::from(index) + 1, 0),
            At::OldOwner(index) => (usize::MAX, usize::from(index) + 1),
            At::TargetAgain | At::OwnerAlone => return Err(None),
        };
        self.find(pool, key, &places(pool, topology, key), serving, old)
    }

    /// Leaves out that many of the places that are `serving`, and of the `old` owners.
    fn find(
        self,
        pool: &Pool,
        key: Key<'_>,
        places: &Places<'_>,
        serving: usize,
        old: usize,
    ) -> NextPlace {
        let may_be_old = pool.stand_in_may_be_old(key, places);
        let is_readable = |&(place, _): &(Place<'_>, At)| {
            place.is_up && !pool.journal.is_stale(place.server, key)
        };
        let ask = |(place, at): (Place<'_>, At)| (place.position, Self { at, ..self });
        let serving = places.nearest_first().zip((0..=u8::MAX).map(At::Serving)).skip(serving);
        if let Some(next) = serving.filter(|_| !may_be_old).find(is_readable) {
            return Ok(ask(next));
        }
        if self.failure.is_some() && !self.has_missed {
            return Err(self.failure);
        }
        let old_owners = places.with_role(Role::OldOwner).zip((0..=u8::MAX).map(At::OldOwner));
        let again =
            places.target().filter(|_| self.is_moving && !may_be_old && self.failure.is_none());
        let mut rest = old_owners.skip(old).chain(again.map(|target| (target, At::TargetAgain)));
        rest.find(is_readable).map(ask).ok_or(None)
    }
}

/// The places of a read. Correcting them takes locks, so it is left out where it could only save the read one
/// attempt. That is so if the journal has nothing against any place, or only against an ejected owner of a key
/// with no old owners, one of which might be the same server under another name.
pub(super) fn places<'a>(pool: &Pool, topology: &'a Topology, key: Key<'_>) -> Places<'a> {
    let mut places = topology.places(key);
    let needs_correcting = |place: Place<'_>| {
        place.server.may_have_stale_keys() && (place.is_up || places.has_old_owner())
    };
    if places.iter().any(needs_correcting) {
        pool.correct_places(topology, key, &mut places);
    }
    places
}
