//! *Refill*: gives an item to each of its copies that lacks it. The caller has the key's lock.

use smallvec::SmallVec;

use super::{
    copies::Copies,
    fill::{Fill, Filled},
    key_on_server::Fault,
};
use crate::{
    pool::{Places, ServerId},
    protocol::KeyBuf,
    request::Transport,
};

#[derive(Default)]
pub struct Refilled {
    pub copied: SmallVec<[ServerId; 2]>,
    /// A copy may still lack the item, for a reason that will pass.
    pub is_unfinished: bool,
}

/// It waits for no other proxy.
pub async fn refill(io: &impl Transport, key: &KeyBuf, places: &Places<'_>) -> Refilled {
    let (mut copies, mut refilled) = (Copies::of(io, key, places), Refilled::default());
    if copies.live.len() < 2 {
        return refilled;
    }
    for Fault(server, error) in copies.look().await {
        copies.pass(server);
        refilled.is_unfinished |= !error.is_final();
    }
    let Some(source) = copies.source() else {
        return refilled;
    };
    for copy in copies.live.iter().filter(|copy| copy.version.is_none() && !source.is_invalidated) {
        // While another proxy lets a later copy decide, this one stays empty, so that `gets` asks that one too.
        if copy.is_outdated {
            refilled.is_unfinished = true;
            continue;
        }
        let (from, to) = (source.at, copy.at);
        let locked_at = if source.rank < copy.rank { from } else { to };
        match (Fill { from, to, locked_at, takes_short_lived: false }).run().await {
            Ok(Filled::Copied) => refilled.copied.push(to.server.id),
            Ok(Filled::Nothing) => {}
            Ok(Filled::Raced | Filled::Paused) => refilled.is_unfinished = true,
            Err(Fault(_, error)) => refilled.is_unfinished |= !error.is_final(),
        }
    }
    refilled
}
