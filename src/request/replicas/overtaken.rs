//! A write that an edit has overtaken: it began under one layout, and ends under the next.
//!
//! Other proxies wait only a quarter of a second for it. After that one may fill a key's new copy from an old one that
//! the write has yet to reach, and the old value would stay there. Nothing tells that from a newer write which has yet
//! to reach the old copies. So if the two differ, the key has to go altogether.

use futures_util::future::try_join_all;

use super::key_on_server::{Found, KeyOnServer};
use crate::{
    pool::{Place, Places},
    protocol::KeyBuf,
    request::Transport,
};

/// Whether a copy that the key has only `now` may differ from those that were `written`.
pub(in crate::request) async fn may_differ(
    io: &impl Transport,
    key: &KeyBuf,
    written: &Places<'_>,
    now: &Places<'_>,
) -> bool {
    let is_written = |copy: &Place<'_>| written.copies().any(|it| it.server.id == copy.server.id);
    let (kept, new): (Vec<_>, Vec<_>) = now.copies().partition(is_written);
    // With no copy in common, only a move fills the new ones. That begins with the first copy, and checks it after.
    if kept.is_empty() {
        return false;
    }
    let read = async |copies: &[Place<'_>]| {
        let found = copies.iter().map(|copy| KeyOnServer { io, server: copy.server, key }.read());
        try_join_all(found).await.map(|found| Vec::from_iter(found.into_iter().flatten()))
    };
    match read(&new).await {
        Ok(new) if new.is_empty() => false,
        Ok(new) => read(&kept).await.ok().is_none_or(|kept| {
            let is_kept = |new: &Found| kept.iter().any(|it| it.contents.is_like(&new.contents));
            !new.iter().all(is_kept)
        }),
        Err(_) => true,
    }
}
