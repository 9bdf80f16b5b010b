//! *Move*: takes one item from an old owner to the target, by copying it and deleting the original.
//!
//! In this process the mover has the key's lock. Other proxies may be writing, so the original is deleted
//! only if it is unchanged, and otherwise the copy is taken back.
//!
//! In a fleet two more things can go wrong. A second mover would find the original gone, and take back the only
//! copy, so movers take a lock on the old owner. A mover could also die with the copy of an item that was deleted
//! just then, so the copy is on trial, with a short life, until the original is seen to be unchanged.

use futures_util::future::{join, join_all, join3};
use tokio::time::Instant;

use super::{
    Transport, ask,
    clean::delete_if_stale,
    copy::{Copied, Item, Side, TRIAL_LIFE, copy},
    movers::{RETRY, is_barred},
    reserved::Items,
    write::clear_old_owner,
};
use crate::{
    pool::{KeyState, Place, Places, Role, Server, Topology, fleet::keys},
    protocol::{Command, Error, Expiry, Failure, Key, KeyBuf, Meta, MetaVerb, Status, StoreVerb},
};

/// How often to start again when another proxy rewrites the original.
const ATTEMPTS: usize = 3;
/// A lock outlives the copy of a mover that has died, or the next mover would take that for a newer value.
const LOCK_LIFE: Expiry = Expiry(TRIAL_LIFE + 2);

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
    if delete_if_stale(io, old.server, key).await? != KeyState::Clean {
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
    let (mut attempts, deadline) = (0, Instant::now() + topology.config.timeout);
    while attempts < ATTEMPTS {
        let found = ask::meta(io, from.server, MetaVerb::Get, key, Item::FLAGS, None).await?;
        let reply = found.as_reply();
        if reply.status() == Status::Absent {
            return Ok(None);
        }
        let item = Item::of(key, &reply)?;
        match try_with_lock(io, &item, from, to, places).await {
            Ok(Attempt::Done(copied)) => return Ok(copied),
            Ok(Attempt::Changed) => attempts += 1,
            Ok(Attempt::Busy) if Instant::now() < deadline => io.sleep(RETRY).await,
            Ok(Attempt::Busy) => break,
            Err(error) => {
                // This read has won the right to recache the item, which no client now could.
                if reply.wins_recache() {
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
    /// Another proxy is moving it.
    Busy,
}

async fn try_with_lock(
    io: &impl Transport,
    item: &Item<'_>,
    from: Side<'_>,
    to: Side<'_>,
    places: &Places<'_>,
) -> Result<Attempt, Error> {
    if !(io.pool().has_other_proxies() && from.server.keeps_notices()) {
        return try_move(io, item, from, to, places, false).await;
    }
    let (items, lock) = (Items(io, from.server), keys::moving(item.key));
    // A delete that came between the read and the lock has seen no lock, and does not wait for this move.
    let look_again = is_there(io, from.server, item.key, " u c", Some(item.cas));
    let take = items.store(StoreVerb::Add, &lock, b"", LOCK_LIFE);
    let (locked, is_unchanged, is_barred) =
        join3(take, look_again, is_barred(io, item.key, from, to)).await;
    match locked {
        Ok(false) => return Ok(Attempt::Busy),
        // A server that is full must still be able to give its items away.
        Ok(true) | Err(Error::Refused(_)) => {}
        Err(failure) => return Err(failure),
    }
    let attempt = match (is_unchanged, is_barred) {
        (Err(error), _) | (_, Err(error)) => Err(error),
        (Ok(false), _) => Ok(Attempt::Changed),
        (_, Ok(true)) => ask::delete(io, from.server, item.key).await.map(|_| Attempt::Done(None)),
        _ => try_move(io, item, from, to, places, true).await,
    };
    // A lock that stays soon expires.
    let _ = items.delete(&lock).await;
    attempt
}

async fn try_move(
    io: &impl Transport,
    item: &Item<'_>,
    from: Side<'_>,
    to: Side<'_>,
    places: &Places<'_>,
    on_trial: bool,
) -> Result<Attempt, Error> {
    let copied = copy(io, item, from, to, places, on_trial).await?;
    let removed = match end_trial(io, item, from, to, copied.as_ref()).await {
        Ok(true) => remove_if_unchanged(io, item, from).await,
        failed => failed,
    };
    if let Some(copied) = copied.as_ref().filter(|_| !matches!(removed, Ok(true)))
        && take_back(io, item.key, to, copied, places).await.is_err()
    {
        io.pool().journal.mark_stale(to.server, item.key, None);
    }
    Ok(if removed? { Attempt::Done(copied) } else { Attempt::Changed })
}

/// The copy goes even if it has changed since, as an `append` would have kept the old value in it.
///
/// It may then be the value of a `set` that has yet to clear the old owners. With the target empty again, their item
/// would be moved into its place, so they lose that first.
async fn take_back(
    io: &impl Transport,
    key: Key<'_>,
    to: Side<'_>,
    copied: &Copied,
    places: &Places<'_>,
) -> Result<(), Error> {
    if let Some(cas) = copied.new_cas.filter(|_| to.can.meta >= Meta::Stable) {
        let flags = format!(" C{cas}");
        let removed = ask::meta(io, to.server, MetaVerb::Delete, key, &flags, None).await?;
        if matches!(removed.as_reply().status(), Status::Done | Status::Absent) {
            return Ok(());
        }
    }
    let clear = |old| clear_old_owner(io, old, Command::delete(key).into(), places);
    join_all(places.with_role(Role::OldOwner).map(clear)).await;
    ask::delete(io, to.server, key).await.map(drop)
}

/// Gives a copy that is on trial its full life, if the original is unchanged. A delete that comes after that
/// look also comes after the copy, and finds it. Returns false if the copy has to be taken back.
async fn end_trial(
    io: &impl Transport,
    item: &Item<'_>,
    from: Side<'_>,
    to: Side<'_>,
    copied: Option<&Copied>,
) -> Result<bool, Error> {
    let Some(&Copied { new_cas, full_life: Some(life), .. }) = copied else { return Ok(true) };
    let look_again = is_there(io, from.server, item.key, " u c", Some(item.cas));
    // A flush takes its marker and the item at once, so one that comes between these two shows in the second.
    let (is_barred, is_unchanged) = join(is_barred(io, item.key, from, to), look_again).await;
    Ok(is_unchanged?
        && !is_barred?
        && is_there(io, to.server, item.key, &format!(" u c T{}", life.0), new_cas).await?)
}

/// Whether an `mg` with these flags finds the item, with that CAS number if one is given.
async fn is_there(
    io: &impl Transport,
    server: &Server,
    key: Key<'_>,
    flags: &str,
    cas: Option<u64>,
) -> Result<bool, Error> {
    let found = ask::meta(io, server, MetaVerb::Get, key, flags, None).await?;
    let is_same = cas.is_none_or(|cas| found.as_reply().number(b'c') == Some(cas));
    Ok(found.as_reply().status() == Status::Done && is_same)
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
