//! *Update*: a command that depends on the item, such as `incr`, `append` or `cas`, or that returns its CAS
//! number, as `gets` does. The item is moved to the target first, and the command then runs there alone.

use super::{
    Transport,
    apply::apply,
    move_item,
    write::{clear_old_owner, removal},
};
use crate::{
    pool::{Places, Role, Topology},
    protocol::{Answer, Error, Failure, OwnedCommand},
};

pub(super) async fn update(
    io: &impl Transport,
    mut command: OwnedCommand,
    topology: &Topology,
    places: &Places<'_>,
) -> Answer {
    let (writes, mut cleared) = (command.op.effect().writes(), Ok(None));
    for old in places.with_role(Role::OldOwner) {
        // Boxed, so that the many procedures that move nothing stay small.
        match Box::pin(move_item(io, &command.key, old, topology, places)).await {
            Ok(Some(moved)) => {
                command.follow_cas(moved.old_cas, moved.new_cas);
                if places.is_replicated() {
                    io.pool().refill_queue.add(command.key.as_key());
                }
            }
            Ok(None) => {}
            // Another proxy is still moving it. To go on would start a counter again, or take a lock twice.
            Err(busy @ Error::Failed(Failure::Unconfirmed))
                if writes && io.pool().has_other_proxies() =>
            {
                return Err(busy);
            }
            // The command will find no item, and the one that could not be moved must not turn up later.
            Err(_) if writes => {
                cleared = cleared.and(clear_old_owner(io, old, removal(&command), places).await);
            }
            // A read merely misses.
            Err(_) => {}
        }
    }
    for old in places.with_role(Role::Leftover).filter(|_| writes) {
        cleared = cleared.and(Box::pin(clear_old_owner(io, old, removal(&command), places)).await);
    }
    // A client that sent `noreply` takes it that the item has changed, so no place may go on serving it.
    if let Err(error) = cleared {
        io.pool().record_failed_write(&command.key, places);
        return Err(error);
    }
    apply(io, &command, places).await
}
