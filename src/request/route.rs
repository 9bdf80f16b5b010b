//! Decides which way a request goes, from its key's places.

use super::{ReadProgress, read};
use crate::{
    pool::{Pool, Topology},
    protocol::{Command, Effect, Key, MetaVerb, Op},
};

/// A server is given by its position among the topology's peers.
#[derive(Clone, Copy, PartialEq)]
pub enum Route {
    /// Send it to this server. Whatever that says is the answer.
    Direct(usize),
    /// Send it to this server, and ask the [`ReadProgress`] whether that was the end of it.
    FallThrough(usize, ReadProgress),
    /// Hand it to [`run`](super::run).
    Procedure {
        /// It may move an item that is far larger than both the request and its reply.
        is_heavy: bool,
    },
    /// It is a read, and its key is stale wherever it might be.
    Miss,
    /// It is a read, and no server may serve its key.
    NoServer,
    /// It is a write to one of the items that proxies keep on the servers.
    Reserved,
}

/// `topology` must have been the newest at some time after the request arrived. Then whatever was
/// acknowledged before it is on the server chosen here, or in the journal against that server.
#[inline]
pub fn route(pool: &Pool, topology: &Topology, command: &Command<'_>) -> Route {
    match topology.only_place(command.key) {
        _ if command.key.is_reserved() && command.op.effect().writes() => Route::Reserved,
        _ if command.key.is_reserved() => Route::Miss,
        // Writes that it has been sent as a follower come first.
        _ if pool.backlog.has(command.key) => Route::Procedure { is_heavy: true },
        Some((position, owner)) if !pool.journal.is_stale(owner, command.key) => {
            Route::Direct(position)
        }
        _ => route_to_copy(pool, topology, command),
    }
}

/// Out of line, so that it adds no code to the path of a pool with one copy. It is all that a read needs in a
/// healthy pool with more.
#[inline(never)]
fn route_to_copy(pool: &Pool, topology: &Topology, command: &Command<'_>) -> Route {
    let effect = command.op.effect();
    // `me` shows a CAS number too.
    let needs_owner =
        effect != Effect::Read || matches!(command.op, Op::Meta { verb: MetaVerb::Debug, .. });
    if !effect.writes()
        && let Some((position, copy)) = topology.first_copy(command.key, !needs_owner)
        && !pool.journal.is_stale(copy, command.key)
    {
        return Route::FallThrough(position, ReadProgress::at_first_copy(pool, needs_owner));
    }
    route_by_places(pool, topology, command.key, effect)
}

#[inline(never)]
fn route_by_places(pool: &Pool, topology: &Topology, key: Key<'_>, effect: Effect) -> Route {
    if effect.writes() {
        let is_heavy = effect == Effect::Update && {
            let places = topology.places(key);
            places.has_old_owner() || places.is_replicated()
        };
        return Route::Procedure { is_heavy };
    }
    let places = read::places(pool, topology, key);
    let Some(target) = places.target() else { return Route::NoServer };
    if !(places.has_old_owner() || places.is_replicated()) {
        let is_stale =
            pool.journal.is_stale(target.server, key) || pool.stand_in_may_be_old(key, &places);
        return if is_stale { Route::Miss } else { Route::Direct(target.position) };
    }
    // A CAS number is good only on the server that gave it, so the item has to get there first.
    if effect == Effect::ReadForUpdate {
        return Route::Procedure { is_heavy: false };
    }
    ReadProgress::first(pool, key, &places)
        .map_or(Route::Miss, |(position, progress)| Route::FallThrough(position, progress))
}
