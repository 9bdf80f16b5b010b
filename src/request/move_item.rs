//! *Move*: takes one item from an old owner to the target, by copying it and deleting the original.
//!
//! In this process the mover has the key's lock. Other proxies may be writing, so the original is deleted
//! only if it is unchanged, and otherwise the copy is taken back.

use super::{
    Transport, ask,
    clean::delete_if_stale,
    copy::{Copied, Item, Side, copy},
};
use crate::{
    pool::{Place, Places, Standing, Topology},
    protocol::{Error, Failure, KeyBuf, Meta, MetaVerb, Status},
};

/// How often to start again when another proxy rewrites the original.
const ATTEMPTS: usize = 3;

/// After `Ok`, `old` has no copy that could be served. Returns `None` if no item was moved.
pub async fn move_item(
    io: &impl Transport,
    key: &KeyBuf,
    old: Place<'_>,
    topology: &Topology,
    places: &Places<'_>,
) -> Result<Option<Copied>, Error> {
    let (pool, key) = (io.pool(), key.as_key());
    let target = places.target().filter(|_| old.is_up).ok_or(Failure::Ejected)?;
    if delete_if_stale(io, old.server, key).await? != Standing::Clean {
        return Ok(None);
    }
    let (from, to) = (Side::of(io, old.server).await?, Side::of(io, target.server).await?);
    if pool.is_same(topology, from.server, to.server) {
        // Only a first connection, which may have been made just now, shows that.
        return Ok(None);
    }
    if from.can.meta == Meta::None {
        // It does not tell how long an item has left.
        return ask::delete(io, from.server, key).await.map(|_| None);
    }
    for _ in 0..ATTEMPTS {
        let found = ask::meta(io, from.server, MetaVerb::Get, key, Item::FLAGS, None).await?;
        let reply = found.as_reply();
        if reply.status() == Status::Absent {
            return Ok(None);
        }
        let item = Item::of(key, &reply)?;
        match try_move(io, &item, from, to, places).await {
            Ok(Attempt::Done(copied)) => return Ok(copied),
            Ok(Attempt::Changed) => {}
            Err(error) => {
                // This read has won the right to refill the item, which no client now could.
                if reply.wins_refill() {
                    pool.journal.mark_stale(from.server, key, None);
                }
                return Err(error);
            }
        }
    }
    Err(Failure::Unconfirmed.into())
}

enum Attempt {
    /// The original has gone. There is no copy if the target has a value of its own, or cannot take this one.
    Done(Option<Copied>),
    /// The original is no longer the item that was read, and no copy is left.
    Changed,
}

async fn try_move(
    io: &impl Transport,
    item: &Item<'_>,
    from: Side<'_>,
    to: Side<'_>,
    places: &Places<'_>,
) -> Result<Attempt, Error> {
    let copied = copy(io, item, from, to, places).await?;
    let removed = remove_if_unchanged(io, item, from).await;
    // The copy goes even if it has changed since, as an `append` would have kept the old value in it.
    if copied.is_some()
        && !matches!(removed, Ok(true))
        && ask::delete(io, to.server, item.key).await.is_err()
    {
        io.pool().journal.mark_stale(to.server, item.key, None);
    }
    Ok(if removed? { Attempt::Done(copied) } else { Attempt::Changed })
}

async fn remove_if_unchanged(
    io: &impl Transport,
    item: &Item<'_>,
    from: Side<'_>,
) -> Result<bool, Error> {
    let ask =
        async |verb, flags: &str| ask::meta(io, from.server, verb, item.key, flags, None).await;
    if from.can.cas {
        let removed = ask(MetaVerb::Delete, &format!(" C{}", item.cas)).await?;
        return Ok(removed.as_reply().status() == Status::Done);
    }
    // With no number to compare, it is read and expired in one step. A newer value is then lost.
    let taken = ask(MetaVerb::Get, " u v f c T-1").await?;
    Ok(Item::of(item.key, &taken.as_reply()).is_ok_and(|last| last.has_contents_of(item)))
}
