//! The step that every procedure has: its command is put to the key's target.

use std::time::SystemTime;

use super::{Transport, clean::make_clean};
use crate::{
    pool::{Places, Role},
    protocol::{Answer, Ask, Error, Failure, OwnedCommand},
};

/// For a command that changes the item.
pub(super) async fn store(
    io: &impl Transport,
    mut command: OwnedCommand,
    places: &Places<'_>,
) -> Answer {
    let (pool, key) = (io.pool(), command.key.clone());
    let answer = async {
        let target = places.target().ok_or(Failure::Ejected)?;
        if target.role == Role::StandIn {
            command.cap_life(pool.config().journal.stand_in_ttl, SystemTime::now());
        }
        make_clean(io, target.server, key.as_key()).await?;
        io.send(target.server, Ask::Command(command)).await
    }
    .await;
    // After a refusal the item is as the server has left it, which is what one memcached would do.
    let succeeded = answer.as_ref().err().is_none_or(Error::is_final);
    // This is where the key becomes stale on an owner that is ejected, and on a target that has failed.
    pool.record_write(&key, places, succeeded);
    answer
}

/// For a command that only reads it.
pub(super) async fn fetch(
    io: &impl Transport,
    command: OwnedCommand,
    places: &Places<'_>,
) -> Answer {
    let target = places.target().ok_or(Failure::Ejected)?.server;
    if io.pool().journal.is_stale(target, command.key.as_key()) {
        return Ok(None);
    }
    io.send(target, Ask::Command(command)).await
}
