//! What every procedure starts with: it locks its key, and learns where that may be.

use std::sync::Arc;

use super::{Transport, apply::apply, ask, replicas::may_differ, update::update, write::write};
use crate::{
    pool::{Places, Pool, Server, Topology},
    protocol::{Answer, Command, Effect, Error, Failure, Key, KeyBuf, OwnedCommand, ServerRequest},
};

/// Carries out a client's command. Commands for one key run in the order in which these futures are first polled.
pub async fn run(io: &impl Transport, command: &OwnedCommand) -> Answer {
    run_then(io, command, |_| {}).await
}

/// The same, and `then` has the answer while the key is still locked.
pub(super) async fn run_then(
    io: &impl Transport,
    command: &OwnedCommand,
    then: impl FnOnce(&Answer),
) -> Answer {
    let _locked = lock(io.pool(), &command.key).await;
    if io.pool().backlog.has(command.key.as_key()) {
        for _ in 0..io.pool().backlog.hurry(&command.key) {
            Box::pin(make_next_write(io, &command.key)).await;
        }
    }
    let answer = run_locked(io, command).await;
    then(&answer);
    answer
}

/// Makes the writes that the pool's backlog has for `key`, unless a client's request for it does.
pub async fn catch_up(io: &impl Transport, key: &KeyBuf) {
    loop {
        let _locked = lock(io.pool(), key).await;
        make_next_write(io, key).await;
        if io.pool().backlog.remove_if_empty(key) {
            return;
        }
    }
}

async fn make_next_write(io: &impl Transport, key: &KeyBuf) {
    let backlog = &io.pool().backlog;
    let Some(write) = backlog.next(key) else { return };
    let mut answer = run_locked(io, &write.command).await;
    if let Err(error) = &answer {
        backlog.count_dropped();
        // A server that refuses a command keeps the item that it had.
        if error.is_final() {
            answer = Box::pin(run_locked(io, &Command::delete(key.as_key()).into())).await;
        }
    }
    // Only this pool's reads have waited for it, and another pool may have the same servers.
    io.pool().invalidations.invalidate(key.as_key());
    backlog.finish(write, answer.is_ok());
}

async fn run_locked(io: &impl Transport, command: &OwnedCommand) -> Answer {
    let (pool, key, effect) = (io.pool(), command.key.as_key(), command.op.effect());
    loop {
        let topology = settled_topology(pool, key).await;
        let mut places = topology.places(key);
        let target = places.target().map(|target| target.server);
        // A command that its server does not know is to change nothing, there or anywhere.
        if let Some(target) = target.filter(|_| effect.writes())
            && is_unknown(io, target, command, places.is_replicated()).await
        {
            return Box::pin(io.send(target, ServerRequest::ForKey(command.clone()))).await;
        }
        // Only now: it may have taken that first connection to show that an old owner is the same server.
        pool.correct_places(&topology, key, &mut places);
        // Two small allocations cost less than one of over a kilobyte.
        let answer = match effect {
            Effect::Overwrite | Effect::Delete => Box::pin(write(io, command, &places)).await,
            Effect::Read => Box::pin(apply(io, command, &places)).await,
            Effect::Update | Effect::ReadForUpdate => {
                Box::pin(update(io, command.clone(), &topology, &places)).await
            }
        };
        // An edit with no handover may take the target away before the command is sent. Then it starts again.
        let has_left = || target.is_some_and(|target| pool.topology().peer(target.id).is_none());
        if matches!(answer, Err(Error::Failed(Failure::Ejected))) && has_left() {
            continue;
        }
        if effect.writes() && pool.has_other_proxies() && pool.is_edited_since(&topology) {
            Box::pin(end_overtaken(io, &command.key, &places)).await?;
        }
        return answer;
    }
}

/// For a write that has gone by the `written` places, of a layout that has been replaced meanwhile.
async fn end_overtaken(
    io: &impl Transport,
    key: &KeyBuf,
    written: &Places<'_>,
) -> Result<(), Error> {
    let topology = io.pool().topology();
    let mut now = topology.places(key.as_key());
    io.pool().correct_places(&topology, key.as_key(), &mut now);
    if may_differ(io, key, written, &now).await {
        write(io, &Command::delete(key.as_key()).into(), &now).await?;
    }
    Ok(())
}

/// A server that has never answered is not waited for twice, if the key `has_others` that can answer instead.
async fn is_unknown(
    io: &impl Transport,
    server: &Server,
    command: &OwnedCommand,
    has_others: bool,
) -> bool {
    !(has_others && server.abilities().is_none())
        && ask::abilities(io, server).await.is_ok_and(|can| !can.knows(&command.as_command()))
}

/// Until the result is dropped, no other procedure of this process touches `key`, no flush runs and no
/// handover ends. The key comes first, so that procedures that only queue for one hold up no flush.
pub async fn lock<'a>(pool: &'a Pool, key: &'a KeyBuf) -> impl Sized + 'a {
    (pool.key_locks.lock(key).await, pool.gate.read().await)
}

/// The newest topology, once no request that was routed before `key` moved is still under way.
pub async fn settled_topology(pool: &Pool, key: Key<'_>) -> Arc<Topology> {
    loop {
        let topology = pool.topology();
        let unfinished = topology.generation.unfinished();
        let Some(end) = unfinished.filter(|_| topology.places(key).is_edited) else {
            return topology;
        };
        drop(topology);
        end.await;
    }
}
