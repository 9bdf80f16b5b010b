//! Checks a memcached process that has just been met: whether the pool already has it under another name,
//! and whether it has a flush to inherit.

use super::{connect::holds_old_keys, context::JobContext, flush::delayed, member::Member};
use crate::{
    pool::{Server, ServerId},
    protocol::{Error, Failure, Key, MetaVerb, Status},
    request::ask,
};

/// Only a process that joins a running pool, by an edit or in the place of another, needs anything done.
pub async fn check(context: &JobContext, member: &Member) {
    let mut twins = Vec::new();
    let is_edited = {
        let topology = context.pool.topology();
        let is_awaited = !topology.present().is_empty() && !topology.layout.has(member.server.id);
        is_awaited || !topology.old_layouts.is_empty()
    };
    if member.replacement.is_unchecked.take() || is_edited {
        twins = twins_of(context, &member.server).await;
        delayed::inherit_from_another_server(context, member).await;
    }
    context.pool.identities().checked(member.server.id, &twins);
}

/// Those of the servers with the same identity that are the same process.
async fn twins_of(context: &JobContext, server: &Server) -> Vec<ServerId> {
    let (lookalikes, mut twins) = (context.pool.identities().lookalikes(server.id), Vec::new());
    for other in lookalikes.into_iter().filter_map(|id| context.members.get(id)) {
        match is_one_process(context, server, &other.server).await {
            Ok(true) => twins.push(other.server.id),
            Ok(false) => {}
            // It may be the other at a new address, with keys that no sweep will reach.
            Err(_) => holds_old_keys(&context.pool, server),
        }
    }
    twins
}

/// Stores an item on one, and looks for it on the other.
async fn is_one_process(context: &JobContext, one: &Server, other: &Server) -> Result<bool, Error> {
    let name = format!("mcring:same:{:016x}", fastrand::u64(..));
    let key = Key::new(name.as_bytes()).ok_or(Failure::Protocol)?;
    ask::meta(context, one, MetaVerb::Set, key, " T60", Some(b"")).await?;
    let found = ask::delete(context, other, key).await;
    ask::delete(context, one, key).await?;
    Ok(found?.is_some_and(|reply| reply.as_reply().status() == Status::Done))
}
