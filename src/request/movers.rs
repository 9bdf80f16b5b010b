//! What keeps a write or a flush from being undone by another proxy that is moving the same key.
//!
//! A delete waits for a mover that has the lock, so that its own client never reads a copy that is about to be taken
//! back. A write that cannot reach the old owner at all leaves a marker on the target, which stops movers until its hint
//! is replayed. A `flush_all` leaves one on the old owner, or an item could be moved to a server that it has emptied
//! already.

use std::time::Duration;

use futures_util::future::{join_all, try_join};
use tokio::time::Instant;

use super::{Transport, copy::Side, hint::UNTIL_REPLAYED, reserved::Items};
use crate::{
    pool::{Place, Places, Server, fleet::keys},
    protocol::{Error, Key, StoreVerb},
};

/// How often to look again at an item that another proxy is moving.
pub(super) const RETRY: Duration = Duration::from_millis(2);

/// Returns when no other proxy is moving `key` from `old`, or after the timeout.
///
/// A mover that read the item before it was deleted there still adds its copy, and only then finds out and takes
/// it back. A delete that was acknowledged in between could be followed by a read of that copy.
pub(super) async fn outwait_mover(io: &impl Transport, key: Key<'_>, old: Place<'_>) {
    // A proxy that has just started may be moving items before this one has counted it.
    if !(io.pool().config().fleet.is_on() && old.is_up && old.server.keeps_notices()) {
        return;
    }
    let (lock, deadline) = (keys::moving(key), Instant::now() + io.pool().config().timeout);
    while matches!(Items(io, old.server).get(&lock).await, Ok(Some(_))) && Instant::now() < deadline
    {
        io.sleep(RETRY).await;
    }
}

/// Keeps other proxies from moving `key` from `old`, which a write has missed. Their target may be any copy.
pub(super) async fn bar_movers(
    io: &impl Transport,
    key: Key<'_>,
    old: Place<'_>,
    places: &Places<'_>,
) {
    if !io.pool().has_other_proxies() {
        return;
    }
    let marker = &keys::missed(key, old.server.name());
    let stand_in = places.target().filter(|target| !target.role.is_copy());
    let holders =
        places.copies().chain(stand_in).filter(|to| to.is_up && to.server.keeps_notices());
    // A server that fails here fails the write too, and gets a hint of its own.
    let mark = async |to: Place<'_>| {
        Items(io, to.server).store(StoreVerb::Set, marker, b"", UNTIL_REPLAYED).await
    };
    join_all(holders.map(mark)).await;
}

/// Whether another proxy has said that the item on `from` is old, or is about to flush it.
pub(super) async fn is_barred(
    io: &impl Transport,
    key: Key<'_>,
    from: Side<'_>,
    to: Side<'_>,
) -> Result<bool, Error> {
    let has = async |server: &Server, marker| {
        Ok::<_, Error>(server.keeps_notices() && Items(io, server).gets(&marker).await?.is_some())
    };
    let missed = keys::missed(key, from.server.name());
    let (is_flushing, is_missed) =
        try_join(has(from.server, keys::flush()), has(to.server, missed)).await?;
    Ok(is_flushing || is_missed)
}
