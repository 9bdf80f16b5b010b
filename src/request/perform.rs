//! Takes a command whichever way its route says, for a caller that has no reply slot to keep it in.

use std::sync::Arc;

use super::{NextPlace, Onward, Route, Transport, route, run};
use crate::{
    pool::Topology,
    protocol::{Answer, Error, Failure, OwnedCommand, Reply, ServerRequest, as_outcome},
};

pub async fn perform(io: &impl Transport, command: &OwnedCommand) -> Answer {
    let topology = io.pool().topology();
    let answer = match route(io.pool(), &topology, &command.as_command()) {
        Route::Direct(position) => Some(send(io, command, &topology, position).await),
        Route::FallThrough(position, progress) => {
            fall_through(io, command, &topology, Ok((position, progress))).await
        }
        Route::Procedure { .. } => None,
        Route::Miss => Some(Ok(None)),
        Route::NoServer => Some(Err(Failure::Ejected.into())),
        Route::Reserved => Some(Err(Error::Refused((&Reply::RESERVED_KEY).into()))),
    };
    // A procedure may wait until nobody holds this topology.
    drop(topology);
    match answer {
        Some(answer) => answer,
        None => Box::pin(run(io, command)).await,
    }
}

/// `None` if the read turns out to need a procedure.
async fn fall_through(
    io: &impl Transport,
    read: &OwnedCommand,
    topology: &Arc<Topology>,
    mut next: NextPlace,
) -> Option<Answer> {
    let (pool, key) = (io.pool(), read.key.as_key());
    loop {
        let (position, progress) = match next {
            Ok(next) => next,
            Err(failure) => return Some(failure.map_or(Ok(None), |it| Err(it.into()))),
        };
        let answer = send(io, read, topology, position).await;
        match as_outcome(&answer, |outcome| progress.onward(pool, key, outcome)) {
            None => return Some(answer),
            Some(Onward::After(progress)) => next = progress.next(pool, topology, key),
            Some(Onward::Locked) => return None,
        }
    }
}

async fn send(
    io: &impl Transport,
    command: &OwnedCommand,
    topology: &Topology,
    position: usize,
) -> Answer {
    let peer = topology.peers().get(position).ok_or(Failure::Ejected)?;
    io.send(&peer.server, ServerRequest::ForKey(command.clone())).await
}
