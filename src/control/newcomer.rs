//! Checks a memcached process that has just been met: whether the pool already has it under another name,
//! and whether it has a flush to inherit.

use super::{connect::holds_old_keys, delayed_flush, member::Member, roster::Roster};
use crate::{
    pool::{Server, ServerId},
    protocol::{Error, Failure, Key, MetaVerb, Status},
    request::ask,
};

/// Only a process that joins a running pool, by an edit or in the place of another, needs anything done.
pub async fn check(roster: &Roster, member: &Member) {
    let mut twins = Vec::new();
    let is_edited = {
        let topology = roster.pool.topology();
        let is_awaited = !topology.present().is_empty() && !topology.layout.has(member.server.id);
        is_awaited || !topology.old_layouts.is_empty()
    };
    if member.replaced.take() || is_edited {
        twins = twins_of(roster, &member.server).await;
        delayed_flush::inherit_from_neighbour(roster, member).await;
    }
    roster.pool.identities().checked(member.server.id, &twins);
}

/// Those of the servers with the same identity that are the same process.
async fn twins_of(roster: &Roster, server: &Server) -> Vec<ServerId> {
    let (lookalikes, mut twins) = (roster.pool.identities().lookalikes(server.id), Vec::new());
    for other in lookalikes.into_iter().filter_map(|id| roster.get(id)) {
        match is_one_process(roster, server, &other.server).await {
            Ok(true) => twins.push(other.server.id),
            Ok(false) => {}
            // It may be the other at a new address, with keys that no sweep will reach.
            Err(_) => holds_old_keys(&roster.pool, server),
        }
    }
    twins
}

/// Stores an item on one, and looks for it on the other.
async fn is_one_process(roster: &Roster, one: &Server, other: &Server) -> Result<bool, Error> {
    let name = format!("mcring:same:{:016x}", fastrand::u64(..));
    let key = Key::new(name.as_bytes()).ok_or(Failure::Protocol)?;
    ask::meta(roster, one, MetaVerb::Set, key, " T60", Some(b"")).await?;
    let found = ask::delete(roster, other, key).await;
    ask::delete(roster, one, key).await?;
    Ok(found?.is_some_and(|reply| reply.as_reply().status() == Status::Done))
}
