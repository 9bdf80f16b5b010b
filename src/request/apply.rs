//! The step that every procedure ends with: the client's command is put to the key's target, or to its copies.
//!
//! With replicas every `set` is a procedure, and its future is allocated and filled each time. So here and below,
//! whatever a plain `set` does not come to is boxed.

use super::{
    Transport, replicas,
    target::{fetch, store},
};
use crate::{
    pool::Places,
    protocol::{Answer, OwnedCommand},
};

pub(super) async fn apply(
    io: &impl Transport,
    command: &OwnedCommand,
    places: &Places<'_>,
) -> Answer {
    if places.is_replicated() {
        replicas::run(io, command, places).await
    } else if command.op.effect().writes() {
        Box::pin(store(io, command.clone(), places)).await
    } else {
        Box::pin(fetch(io, command.clone(), places)).await
    }
}
