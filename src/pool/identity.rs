//! Which memcached process is behind each server, since an address can pass from one to another.
//!
//! A process that has served one name holds that name's keys, and they go stale once the name leads
//! elsewhere. So it is flushed before it serves any name again. This is only the bookkeeping.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::SocketAddr,
};

use super::ServerId;
use crate::protocol::greeting::Identity;

/// How many processes that were left with the pool's keys on them are remembered.
const ABANDONED: usize = 1024;

/// What a new connection to a server found.
#[derive(Clone, Copy, PartialEq)]
pub struct Sighting {
    pub identity: Option<Identity>,
    pub location: Option<SocketAddr>,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Known,
    /// Nothing says that it belongs to the pool, so it must be left alone.
    Stranger,
    /// It is the server from now on, in the place of another if `replaced`.
    New {
        replaced: bool,
        stale: Vec<ServerId>,
    },
}

#[derive(Default)]
pub struct Identities {
    seen: BTreeMap<ServerId, Sighting>,
    abandoned: VecDeque<Identity>,
    /// Servers at different addresses that have proved to be one process, in both orders.
    twins: BTreeSet<(ServerId, ServerId)>,
    /// Servers that are new or replaced, and have yet to be compared with their lookalikes.
    unchecked: BTreeSet<ServerId>,
}

impl Identities {
    /// `listed` says that the file, and DNS if it is used, still give this address for the server.
    pub fn recognise(&mut self, server: ServerId, now: Sighting, listed: bool) -> Verdict {
        let before = self.seen.get(&server).copied();
        // With a lookalike in the pool, an equal identity at another address proves nothing.
        let moved_among_lookalikes = before.is_some_and(|before| before.location != now.location)
            && now.identity.is_some()
            && (self.seen.iter())
                .any(|(&id, other)| id != server && other.identity == now.identity);
        if before.is_some_and(|before| before.identity == now.identity) && !moved_among_lookalikes {
            self.seen.insert(server, now);
            return Verdict::Known;
        }
        if !listed && (before.is_some() || now.identity.is_some()) {
            return Verdict::Stranger;
        }
        let shared = |other: &ServerId| *other != server && self.are_one(server, *other);
        let mut stale: Vec<_> = self.seen.keys().copied().filter(shared).collect();
        self.forget(server, true);
        let is_in_use = || self.seen.values().any(|other| other.identity == now.identity);
        if now.identity.is_some_and(|identity| {
            self.abandoned.contains(&identity) || (before.is_some() && is_in_use())
        }) {
            stale.push(server);
        }
        self.seen.insert(server, now);
        self.unchecked.insert(server);
        Verdict::New { replaced: before.is_some(), stale }
    }

    /// The server no longer leads to its process, which may be left `with_keys` of the pool's.
    pub fn forget(&mut self, server: ServerId, with_keys: bool) {
        self.twins.retain(|&(one, other)| one != server && other != server);
        self.unchecked.remove(&server);
        let identity = self.seen.remove(&server).and_then(|sighting| sighting.identity);
        if let Some(identity) = identity.filter(|_| with_keys) {
            self.abandoned.truncate(ABANDONED - 1);
            self.abandoned.push_front(identity);
        }
    }

    /// The process that was last accepted for the server may have been a stranger after all.
    pub fn disown(&mut self, server: ServerId) {
        self.forget(server, false);
        self.seen.insert(server, Sighting { identity: None, location: None });
    }

    /// Whether two servers are certainly one process.
    pub fn are_one(&self, one: ServerId, other: ServerId) -> bool {
        let Some(sighting) = self.seen.get(&one) else { return false };
        let is_located = sighting.identity.is_some() && sighting.location.is_some();
        (is_located && self.seen.get(&other) == Some(sighting))
            || self.twins.contains(&(one, other))
    }

    /// Whether two servers are one process, or look alike and have yet to be compared.
    pub fn may_be_one(&self, one: ServerId, other: ServerId) -> bool {
        let is_unchecked = self.unchecked.contains(&one) || self.unchecked.contains(&other);
        self.are_one(one, other) || (is_unchecked && self.lookalikes(one).contains(&other))
    }

    /// The servers that have the same identity as this one, and may or may not be its process.
    pub fn lookalikes(&self, server: ServerId) -> Vec<ServerId> {
        let Some(identity) = self.seen.get(&server).and_then(|sighting| sighting.identity) else {
            return Vec::new();
        };
        let alike = self.seen.iter().filter(|(_, other)| other.identity == Some(identity));
        alike.map(|(&id, _)| id).filter(|&id| id != server && !self.are_one(server, id)).collect()
    }

    /// Whether its process is known, and has been compared with its lookalikes.
    pub fn is_checked(&self, server: ServerId) -> bool {
        self.seen.contains_key(&server) && !self.unchecked.contains(&server)
    }

    pub fn check_again(&mut self, server: ServerId) {
        self.unchecked.insert(server);
    }

    pub fn checked(&mut self, server: ServerId, twins: &[ServerId]) {
        self.twins.extend(twins.iter().flat_map(|&twin| [(server, twin), (twin, server)]));
        self.unchecked.remove(&server);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(process: u64, port: u16) -> Sighting {
        Sighting {
            identity: Some(Identity(process)),
            location: Some(([127, 0, 0, 1], port).into()),
        }
    }

    /// Servers 1 and 2, at ports 1 and 2.
    fn pool_of(processes: [u64; 2]) -> Identities {
        let mut identities = Identities::default();
        for (id, process) in (1..).zip(processes) {
            let verdict = identities.recognise(id, at(process, id as u16), true);
            assert_eq!(verdict, Verdict::New { replaced: false, stale: vec![] });
        }
        identities
    }

    fn replaced(stale: &[ServerId]) -> Verdict {
        Verdict::New { replaced: true, stale: stale.into() }
    }

    #[test]
    fn restart_costs_no_flush_even_among_containers_that_look_alike() {
        assert_eq!(pool_of([10, 20]).recognise(1, at(30, 1), true), replaced(&[]));
        assert_eq!(pool_of([10, 10]).recognise(1, at(30, 3), true), replaced(&[]));
    }

    #[test]
    fn swap_flushes_both_and_again_the_one_that_served_two_names_meanwhile() {
        for [first, second] in [[10, 20], [10, 10]] {
            let mut identities = pool_of([first, second]);
            assert_eq!(identities.recognise(1, at(second, 2), true), replaced(&[1]));
            assert_eq!(identities.recognise(2, at(first, 1), true), replaced(&[1, 2]));
        }
    }

    #[test]
    fn process_that_is_reached_at_another_address_is_still_known() {
        assert_eq!(pool_of([10, 20]).recognise(1, at(10, 3), false), Verdict::Known);
    }

    #[test]
    fn unknown_process_at_an_unlisted_address_is_a_stranger() {
        let mut identities = pool_of([10, 20]);
        assert_eq!(identities.recognise(1, at(30, 1), false), Verdict::Stranger);
        assert_eq!(identities.recognise(3, at(30, 3), false), Verdict::Stranger);
        assert_eq!(identities.recognise(1, at(10, 1), false), Verdict::Known);
    }

    #[test]
    fn disowned_process_is_a_stranger_until_its_address_is_listed_again() {
        let mut identities = pool_of([10, 20]);
        identities.disown(1);
        assert_eq!(identities.recognise(1, at(10, 1), false), Verdict::Stranger);
        assert_eq!(identities.recognise(1, at(10, 1), true), replaced(&[]));
    }

    #[test]
    fn process_that_left_with_keys_is_flushed_under_any_name() {
        let mut identities = pool_of([10, 20]);
        identities.forget(1, true);
        let verdict = identities.recognise(3, at(10, 3), true);
        assert_eq!(verdict, Verdict::New { replaced: false, stale: vec![3] });
    }
}
