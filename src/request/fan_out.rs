//! *Fan out*: runs a write in the pool that answers it, and has other pools follow.
//!
//! What a follower is sent depends on that answer, since only the first pool decides an `add` or a `cas`. It joins
//! the follower's backlog while the key is still locked, so every pool has a key's writes in one order. A write that
//! a follower misses leaves the key stale there, like any write that a server misses.

use tokio::sync::oneshot;

use super::{Transport, procedure::run_then};
use crate::{
    pool::{
        Pushed,
        routing::{Follower, Wait},
    },
    protocol::{Answer, Command, Failure, KeyBuf, OwnedCommand, follow_up},
    telemetry::Copies,
};

/// Connections to a pool that follows.
pub trait Following: Transport {
    /// The bytes that its backlog may take.
    fn limit(&self) -> usize;

    fn stats(&self) -> &Copies;

    /// Has [`catch_up`](super::catch_up) run for `key`, with nobody waiting for it.
    fn start(&self, key: KeyBuf);
}

/// A follower, for one write.
pub struct Branch<T> {
    pub io: T,
    pub follower: Follower,
    pub key: KeyBuf,
    /// If not, the item is deleted.
    pub is_copied: bool,
}

pub async fn fan_out(
    io: &impl Transport,
    command: &OwnedCommand,
    branches: &[Branch<impl Following>],
) -> Answer {
    let mut awaited = Vec::new();
    let answer = run_then(io, command, |answer| {
        let Some(write) = follow_up(command, answer) else { return };
        for branch in branches.iter().filter(|branch| !branch.is_same_item(io, &command.key)) {
            awaited.extend(branch.follow(&write).map(|made| (branch.follower.wait, made)));
        }
    })
    .await;
    // Only now: another route may lock the same two pools in the opposite order.
    for (wait, made) in awaited {
        if made.await != Ok(true) && wait == Wait::ForSuccess {
            return answer.and(Err(Failure::Unconfirmed.into()));
        }
    }
    answer
}

impl<T: Following> Branch<T> {
    /// Two pools may put a key on one server, where a second `incr` would count twice.
    fn is_same_item(&self, first: &impl Transport, key: &KeyBuf) -> bool {
        self.follower.may_be_target && self.key == *key && {
            let [own, first] = [self.io.pool(), first.pool()]
                .map(|pool| pool.topology().target(key.as_key()).map(|it| it.address.canonical()));
            own.is_some() && own == first
        }
    }

    /// Returns what tells of the write, if that is to be waited for.
    fn follow(&self, write: &OwnedCommand) -> Option<oneshot::Receiver<bool>> {
        let (pool, stats, key) = (self.io.pool(), self.io.stats(), self.key.as_key());
        let mut write = if self.is_copied { write.clone() } else { Command::delete(key).into() };
        write.key = self.key.clone();
        stats.commands[write.op.index()].add(1);
        let (waiter, made) = (self.follower.wait != Wait::No).then(oneshot::channel).unzip();
        match pool.backlog.push(write, waiter, self.io.limit()) {
            Pushed::First => self.io.start(self.key.clone()),
            Pushed::Queued => {}
            Pushed::Dropped => {
                for place in pool.topology().places(key).iter() {
                    pool.journal.mark_stale(place.server, key, None);
                }
            }
        }
        // From now on a read of the key waits for this write, or finds the key stale.
        pool.invalidations.invalidate(key);
        made
    }
}
