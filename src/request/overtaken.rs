//! A write that an edit has overtaken: it began under one layout, and ends under the next.
//!
//! Other proxies wait only a quarter of a second for it. After that one may fill a key's new copy from an old one that
//! the write has yet to reach, and the old value would stay there. So the write ends by clearing the new copies.

use futures_util::future::try_join_all;

use super::{Transport, write::clear_old_owner};
use crate::{
    pool::{Place, Places},
    protocol::{Command, Error, Key},
};

/// `written` are the places that the write has gone by.
pub(super) async fn clear_new_copies(
    io: &impl Transport,
    key: Key<'_>,
    written: &Places<'_>,
) -> Result<(), Error> {
    let topology = io.pool().topology();
    let now = topology.places(key);
    let is_written = |new: &Place<'_>| {
        written.copies().any(|old| io.pool().is_same(&topology, old.server, new.server))
    };
    // With no copy in common, only a move fills the new ones. That begins with the first copy, and checks it after.
    if !now.copies().any(|copy| is_written(&copy)) {
        return Ok(());
    }
    let clear = |new| clear_old_owner(io, new, Command::delete(key).into(), written);
    try_join_all(now.copies().filter(|copy| !is_written(copy)).map(clear)).await?;
    io.pool().wanted.add(key);
    Ok(())
}
