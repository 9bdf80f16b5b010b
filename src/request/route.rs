//! Decides which way a request goes, from its key's places.

use super::{Look, read};
use crate::{
    pool::{Pool, Topology},
    protocol::{Command, Effect, Key},
};

#[derive(Clone, Copy, PartialEq)]
pub enum Route {
    /// Send it to this peer of the topology. Whatever that says is the answer.
    Direct(usize),
    /// Send it to this peer, and ask the [`Look`] whether that was the end of it.
    FallThrough(usize, Look),
    /// Hand it to [`run`](super::run).
    Procedure {
        /// Until a moment ago, writes of this key may have gone straight to its owner.
        was_direct: bool,
    },
    /// It is a read, and its key is stale wherever it might be.
    Miss,
    /// It is a read, and no server may serve its key.
    NoServer,
}

/// `topology` must have been the newest at some time after the request arrived. Then whatever was
/// acknowledged before it is on the server chosen here, or in the journal against that server.
#[inline]
pub fn route(pool: &Pool, topology: &Topology, command: &Command<'_>) -> Route {
    match topology.only_place(command.key) {
        Some((peer, owner)) if !pool.journal.is_stale(owner, command.key) => Route::Direct(peer),
        only => route_by_places(pool, topology, command.key, command.op.effect(), only.is_some()),
    }
}

/// Out of line, so that it adds no code to a healthy pool's path.
#[inline(never)]
fn route_by_places(
    pool: &Pool,
    topology: &Topology,
    key: Key<'_>,
    effect: Effect,
    was_direct: bool,
) -> Route {
    if effect.writes() {
        return Route::Procedure { was_direct };
    }
    let places = read::places(pool, topology, key);
    let Some(target) = places.target() else { return Route::NoServer };
    let is_stale = pool.journal.is_stale(target.server, key);
    match (places.has_old_owner(), is_stale) {
        (false, false) => Route::Direct(target.peer),
        (false, true) => Route::Miss,
        // A CAS number is good only on the server that gave it, so the item has to move first.
        (true, _) if effect == Effect::ReadForUpdate => Route::Procedure { was_direct },
        (true, false) => Route::FallThrough(target.peer, Look::first(pool)),
        (true, true) => (Look::first(pool).next(pool, topology, key))
            .map_or(Route::Miss, |(peer, look)| Route::FallThrough(peer, look)),
    }
}
