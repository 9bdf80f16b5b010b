//! Turns the fleet's plan, and the mirrors in this proxy's file, into the routing that the workers go by.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::Arc,
};

use super::local_pools::{LocalPool, LocalPools};
use crate::{
    config::{Leg, Legs},
    pool::{
        Pool,
        fleet::{RoutePlan, Routes},
        routing::{Destination, Follower, Item, Part, Routing, Share, Target, Wait},
    },
};

pub struct RoutingBuilder<'a> {
    local_pools: &'a LocalPools,
    pools: Vec<(Arc<Pool>, Part)>,
    /// For pairs of those, whether they have a server in common.
    overlaps: BTreeMap<(usize, usize), bool>,
    /// The pools that the routes in force name, and that this proxy does not have.
    missing: BTreeSet<String>,
}

/// The items that a key's writes have to delete, unless they are written anyway.
type Cleared = Vec<(Leg, Wait)>;

impl<'a> RoutingBuilder<'a> {
    /// Also returns the pools that are missing. `near` has the table in this proxy's file, and one that other
    /// proxies may still be serving by.
    pub fn routing<'t>(
        home: &Arc<Pool>,
        local_pools: &'a LocalPools,
        plan: &'t RoutePlan,
        near: impl Iterator<Item = &'t Routes>,
    ) -> (Routing, BTreeSet<String>) {
        // An item that no purge could delete before its key came back has to go at each write.
        let cannot_be_purged = |leg: &&Leg| {
            let pool = local_pools.get(&leg.pool).filter(|pool| pool.is_in_file);
            pool.is_some_and(|pool| leg.strip > 0 || !pool.may_be_swept())
        };
        let mut cleared = plan.left.map(|left| -> Cleared {
            left.iter().filter(cannot_be_purged).map(|leg| (leg.clone(), Wait::No)).collect()
        });
        // Proxies switch up to a second apart, so another may be reading by any of these.
        for other in plan.proposals.iter().chain(near).filter(|other| other.id != plan.current.id) {
            cleared = cleared.overlay(&other.table, |cleared, legs| {
                let wait =
                    |leg| if legs.reads.first() == Some(leg) { Wait::ForAttempt } else { Wait::No };
                cleared
                    .iter()
                    .cloned()
                    .chain(legs.iter().map(|leg| (leg.clone(), wait(leg))))
                    .collect()
            });
        }
        let (overlaps, missing) = Default::default();
        let mut builder =
            Self { local_pools, pools: vec![(home.clone(), Part::Answers)], overlaps, missing };
        let both =
            plan.current.table.overlay(&cleared, |legs, cleared| (legs.clone(), cleared.clone()));
        let destinations =
            both.map(|(legs, cleared)| builder.destination(legs, cleared)).simplified();
        let at_home = Some(Target { item: Item { pool: 0, strip: 0 }, mirror: None });
        let plain = Destination { read: at_home, write: at_home, followers: Vec::new() };
        let is_plain = destinations.values().all(|destination| *destination == plain);
        (
            Routing { pools: builder.pools, destinations: (!is_plain).then_some(destinations) },
            builder.missing,
        )
    }

    fn destination(&mut self, legs: &Legs, cleared: &Cleared) -> Destination {
        let [read, write] = [&legs.reads, &legs.writes].map(|legs| self.target(legs.first()?));
        let Some(Target { item: first, .. }) = write else {
            return Destination { read, write, followers: Vec::new() };
        };
        let mut followers = Vec::new();
        let mut add = |item: Item, share: Share, is_cleared: bool, wait: Wait| {
            if item == first {
                return;
            }
            let known = followers.iter().position(|it: &Follower| it.item == item);
            let follower = Follower { item, share, is_cleared, wait, may_be_target: false };
            let Some(known) = known.and_then(|at| followers.get_mut(at)) else {
                return followers.push(follower);
            };
            (known.share, known.wait) = (known.share.max(share), known.wait.max(wait));
            known.is_cleared |= is_cleared;
        };
        for (leg, is_written) in legs.iter().map(|leg| (leg, legs.writes.contains(leg))) {
            let Some(item) = self.item(leg, Part::Follows) else { continue };
            let wait = if legs.reads.first() == Some(leg) { Wait::ForSuccess } else { Wait::No };
            add(item, if is_written { Share::ALL } else { Share::NONE }, !is_written, wait);
            if let Some((pool, share)) = self.mirror_of(leg) {
                // A mirror gets what its pool gets, which for one that is only read is a delete.
                let copied = if is_written { share } else { Share::NONE };
                add(Item { pool, ..item }, copied, !is_written, Wait::No);
            }
        }
        for (leg, wait) in cleared {
            if let Some(local) = self.local_pools.get(&leg.pool) {
                let pool = self.position(local, Part::Clears);
                add(Item { pool, strip: leg.strip }, Share::NONE, true, *wait);
            }
        }
        followers
            .retain(|it| it.item.strip != first.strip || !self.are_alike(first.pool, it.item.pool));
        for follower in &mut followers {
            follower.may_be_target = self.overlap(first.pool, follower.item.pool);
        }
        Destination { read, write, followers }
    }

    fn target(&mut self, leg: &Leg) -> Option<Target> {
        Some(Target { item: self.item(leg, Part::Answers)?, mirror: self.mirror_of(leg) })
    }

    fn item(&mut self, leg: &Leg, part: Part) -> Option<Item> {
        let Some(local) = self.local_pools.get(&leg.pool) else {
            self.missing.insert(leg.pool.clone());
            return None;
        };
        Some(Item { pool: self.position(local, part), strip: leg.strip })
    }

    fn mirror_of(&mut self, leg: &Leg) -> Option<(usize, Share)> {
        let mirror = self.local_pools.get(&leg.pool)?.config.mirror.as_ref()?;
        let local = self.local_pools.get(&mirror.to.pool).filter(|it| it.is_in_file)?;
        Some((self.position(local, Part::Mirrors), Share::of(mirror.share)))
    }

    fn position(&mut self, local: &LocalPool, part: Part) -> usize {
        let mut pools = self.pools.iter_mut().enumerate();
        if let Some((position, known)) = pools.find(|(_, it)| Arc::ptr_eq(&it.0, local.pool())) {
            known.1 = known.1.max(part);
            return position;
        }
        self.pools.push((local.pool().clone(), part));
        self.pools.len() - 1
    }

    /// Whether they are two names for one list of servers, so that a write to one is a write to the other.
    fn are_alike(&self, one: usize, other: usize) -> bool {
        let [one, other] = [one, other].map(|at| self.pools.get(at).map(|(pool, _)| pool.config()));
        one.zip(other).is_some_and(|(one, other)| {
            one.shared_servers && one.discovery == other.discovery && one.places_like(&other)
        })
    }

    fn overlap(&mut self, one: usize, other: usize) -> bool {
        let addresses = |(pool, _): &(Arc<Pool>, Part)| -> HashSet<_> {
            pool.config().servers.iter().map(|server| server.address.canonical()).collect()
        };
        let pools = self.pools.get(one).zip(self.pools.get(other));
        let overlap =
            || pools.is_some_and(|(one, other)| !addresses(one).is_disjoint(&addresses(other)));
        *self.overlaps.entry((one, other)).or_insert_with(overlap)
    }
}
