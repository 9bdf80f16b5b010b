//! The step that every procedure ends with: the client's command is put to the key's target, or to its copies.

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
        store(io, command.clone(), places).await
    } else {
        fetch(io, command.clone(), places).await
    }
}
