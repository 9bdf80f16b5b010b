//! Puts a command to the key's target, and leaves hints for the servers that miss it.

use std::{sync::atomic::Ordering::Relaxed, time::SystemTime};

use futures_util::future::{join, try_join_all};

use super::{
    Transport, ask,
    clean::make_clean,
    hint::{Hint, fail_unless_alone},
};
use crate::{
    pool::{Places, Role, Server, fleet::CONTESTED_LIFE},
    protocol::{Answer, Effect, Error, Failure, OwnedCommand, ServerRequest},
};

/// For a command that changes the item.
pub(super) async fn store(
    io: &impl Transport,
    command: OwnedCommand,
    places: &Places<'_>,
) -> Answer {
    let (pool, key, mut is_hinted) = (io.pool(), command.key.clone(), false);
    let answer = async {
        let target = places.target().ok_or(Failure::Ejected)?;
        make_clean(io, target.server, key.as_key()).await?;
        if command.op.effect() == Effect::Update && pool.stand_in_may_be_old(key.as_key(), places) {
            ask::delete(io, target.server, key.as_key()).await?;
        }
        match target.role {
            Role::StandIn => {
                Box::pin(stand_in(io, command, target.server, places, &mut is_hinted)).await
            }
            _ => io.send(target.server, ServerRequest::ForKey(command)).await,
        }
    }
    .await;
    // After a refusal the item is as the server has left it, which is what one memcached would do.
    let succeeded = answer.as_ref().err().is_none_or(Error::is_final);
    // This is where the key becomes stale on an owner that is ejected, and on a target that has failed.
    pool.record_write(&key, places, succeeded, is_hinted);
    answer
}

/// Sends the command to a stand-in, and in the same batch a hint for each server that it has passed.
async fn stand_in(
    io: &impl Transport,
    mut command: OwnedCommand,
    holder: &Server,
    places: &Places<'_>,
    is_hinted: &mut bool,
) -> Answer {
    let (config, key) = (io.pool().config(), &command.key.clone());
    command.cap_life(config.journal.stand_in_ttl, SystemTime::now());
    if !(config.fleet.is_on() && holder.keeps_notices()) {
        io.pool().hints.any_skipped.store(true, Relaxed);
        return io.send(holder, ServerRequest::ForKey(command)).await;
    }
    // An edit with no handover may take the owner out of the pool just now.
    let has_left = || places.passed().all(|missed| missed.server.is_gone());
    let hints = places.passed().map(|missed| Hint { key, missed: missed.server, holder });
    let hints = match try_join_all(hints.map(|hint| hint.prepare(io))).await {
        Ok(hints) => hints,
        Err(error) => {
            if !has_left() {
                fail_unless_alone(io, error)?;
            }
            return io.send(holder, ServerRequest::ForKey(command)).await;
        }
    };
    let is_short_lived = hints.iter().any(|hint| hint.reservation.is_contested);
    if is_short_lived {
        command.cap_life(CONTESTED_LIFE, SystemTime::now());
    }
    // The command goes first, so that a replay that finds the hint finds the copy too.
    let hints = try_join_all(hints.into_iter().map(|hint| hint.send(io)));
    let (answer, hints) = join(io.send(holder, ServerRequest::ForKey(command)), hints).await;
    match hints {
        Ok(as_planned) => {
            *is_hinted = true;
            if !is_short_lived && as_planned.contains(&false) {
                // Somebody is replaying, so the copy was contested after all.
                ask::delete(io, holder, key.as_key()).await?;
            }
        }
        Err(error) if answer.is_ok() && !has_left() => fail_unless_alone(io, error)?,
        Err(_) => {}
    }
    answer
}

/// For a command that only reads it.
pub(super) async fn fetch(
    io: &impl Transport,
    command: OwnedCommand,
    places: &Places<'_>,
) -> Answer {
    let target = places.target().ok_or(Failure::Ejected)?.server;
    let (pool, key) = (io.pool(), command.key.as_key());
    if pool.journal.is_stale(target, key) || pool.stand_in_may_be_old(key, places) {
        return Ok(None);
    }
    io.send(target, ServerRequest::ForKey(command)).await
}
