//! *Update*: a command that depends on the item, such as `incr`, `append` or `cas`, or that returns its CAS
//! number, as `gets` does. The item is moved to the target first, and the command then runs there alone.

use super::{
    Transport, move_item,
    write::{clear, removal, store},
};
use crate::{
    pool::{Places, Role, Topology},
    protocol::{Answer, Ask, Failure, OwnedCommand},
};

pub(super) async fn update(
    io: &impl Transport,
    mut command: OwnedCommand,
    topology: &Topology,
    places: &Places<'_>,
) -> Answer {
    let writes = command.op.effect().writes();
    for old in places.with_role(Role::OldOwner) {
        // Boxed, so that the many procedures that move nothing stay small.
        match Box::pin(move_item(io, &command.key, old, topology, places)).await {
            Ok(Some(moved)) => command.follow_cas(moved.old_cas, moved.new_cas),
            Ok(None) => {}
            // The command will find no item, and the one that could not be moved must not turn up later.
            Err(_) if writes => drop(clear(io, old, removal(&command)).await),
            // A read merely misses.
            Err(_) => {}
        }
    }
    if writes {
        return store(io, command, places).await;
    }
    let target = places.target().ok_or(Failure::Ejected)?.server;
    if io.pool().journal.is_stale(target, command.key.as_key()) {
        return Ok(None);
    }
    io.send(target, Ask::Command(command)).await
}
