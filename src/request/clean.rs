//! Rids one server of one stale key. The caller has the key's lock, so the delete cannot undo a newer write.

use std::time::Duration;

use tokio::time::Instant;

use super::{Transport, ask};
use crate::{
    pool::{KeyState, Server},
    protocol::{Error, Failure, Key},
};

/// How often a write looks again at a key that it may not touch yet.
const RETRY: Duration = Duration::from_millis(5);

/// Returns how the key stood before.
pub async fn delete_if_stale(
    io: &impl Transport,
    server: &Server,
    key: Key<'_>,
) -> Result<KeyState, Error> {
    let journal = &io.pool().journal;
    let state = journal.key_state(server, key);
    if let KeyState::Stale(serial) = state {
        ask::delete(io, server, key).await?;
        journal.lock().deleted(server.id, key, serial);
    }
    Ok(state)
}

/// Makes it safe to write `key` on `server`. It waits up to the timeout for an unconfirmed write or a flush.
pub(super) async fn make_clean(
    io: &impl Transport,
    server: &Server,
    key: Key<'_>,
) -> Result<(), Error> {
    let (pool, mut deadline) = (io.pool(), None);
    loop {
        match delete_if_stale(io, server, key).await? {
            KeyState::Clean => return Ok(()),
            KeyState::Stale(_) => {}
            KeyState::Blocked if server.is_gone() => return Err(Failure::Ejected.into()),
            KeyState::Blocked => {
                let deadline =
                    *deadline.get_or_insert_with(|| Instant::now() + pool.config().timeout);
                if Instant::now() >= deadline || !pool.topology().is_up(server) {
                    return Err(Failure::Unconfirmed.into());
                }
                io.sleep(RETRY).await;
            }
        }
    }
}
