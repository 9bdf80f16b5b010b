//! *Write*: replaces or deletes an item, whatever it was. The target takes the command, and every other
//! place loses its copy or gets a hint, and the key in the journal against it.

use std::time::SystemTime;

use futures_util::future::{join, join_all};

use super::{
    Transport,
    apply::apply,
    delete_if_stale,
    hint::record_missed_write,
    movers::{bar_movers, outwait_mover},
};
use crate::{
    pool::{KeyState, Place, Places, Pool},
    protocol::{Answer, Command, Effect, Error, OwnedCommand, OwnedReply, ServerRequest, Status},
};

/// The order of its two steps matters, since plain reads and other proxies do not wait for it.
///
/// A new value reaches the target before the old one goes, so that a read always finds one of them. A
/// command that leaves no value takes the old owners first. Otherwise another proxy could move the old item
/// to the target just after the target was cleared, and it would live on.
pub(super) async fn write(
    io: &impl Transport,
    command: &OwnedCommand,
    places: &Places<'_>,
) -> Answer {
    if places.old().next().is_none() {
        return apply(io, command, places).await;
    }
    Box::pin(write_in_handover(io, command, places)).await
}

async fn write_in_handover(
    io: &impl Transport,
    command: &OwnedCommand,
    places: &Places<'_>,
) -> Answer {
    let removal = removal(command);
    let clear_all = async || {
        let each = places.old().map(|old| clear_old_owner(io, old, removal.clone(), places));
        let replies = Box::pin(join_all(each)).await.into_iter().collect::<Result<Vec<_>, _>>()?;
        Ok::<_, Error>(replies.into_iter().flatten().next())
    };
    if command.as_command().leaves_a_value(SystemTime::now()) && !may_alias(io.pool(), places) {
        let answer = apply(io, command, places).await;
        clear_all().await.and(answer)
    } else {
        // Each lock is read after the delete, in the same batch.
        let movers = places.old().map(|old| outwait_mover(io, command.key.as_key(), old));
        let (cleared, _) = join(clear_all(), Box::pin(join_all(movers))).await;
        let is_delete = command.op.effect() == Effect::Delete;
        let answer = apply(io, command, places).await?;
        // To the client, an item that only an old owner had has been deleted all the same.
        Ok(cleared?.filter(|_| is_delete).or(answer))
    }
}

/// What takes the item of `command` off an old owner. A delete is passed on as it is, since its reply may be
/// the one that the client needs.
pub(super) fn removal(command: &OwnedCommand) -> OwnedCommand {
    match command.op.effect() {
        Effect::Delete => command.for_any_server(),
        _ => Command::delete(command.key.as_key()).into(),
    }
}

/// Puts an old owner's copy out of reach, by `removal` or else by the journal and a hint. Returns the reply if
/// it had a copy.
pub(super) async fn clear_old_owner(
    io: &impl Transport,
    old: Place<'_>,
    removal: OwnedCommand,
    places: &Places<'_>,
) -> Result<Option<OwnedReply>, Error> {
    let key = &removal.key.clone();
    if old.is_up {
        match delete_if_stale(io, old.server, key.as_key()).await {
            Ok(KeyState::Clean) => {
                if let Ok(reply) = io.send(old.server, ServerRequest::ForKey(removal)).await {
                    return Ok(reply.filter(|reply| reply.as_reply().status() == Status::Done));
                }
            }
            // What it had was no longer the client's item.
            Ok(KeyState::Stale(_)) => return Ok(None),
            Ok(KeyState::Blocked) | Err(_) => {}
        }
    }
    let holder = places.target().map(|target| &**target.server);
    let (hinted, ()) = join(
        record_missed_write(io, key, old.server, holder),
        bar_movers(io, key.as_key(), old, places),
    )
    .await;
    hinted.map(|()| None)
}

/// An old owner may yet prove to be the target under another name. Clearing it last would undo the write.
fn may_alias(pool: &Pool, places: &Places<'_>) -> bool {
    let identities = pool.identities();
    let mut written = places.copies().chain(places.target());
    written.any(|new| places.old().any(|old| identities.may_be_one(new.server.id, old.server.id)))
}
