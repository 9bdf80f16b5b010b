//! Rids one server of the keys that it has lost, by the same *move* that a client's update would cause.

use std::{cell::Cell, pin::pin, time::Duration};

use futures_util::StreamExt;
use tokio::time::Instant;
use tracing::info;

use super::{
    listing::{self, Batch, Obstacle},
    member::Member,
    roster::Roster,
};
use crate::{
    pool::{Role, Topology},
    protocol::{Error, KeyBuf},
    request::{self, ask},
};

/// A whole listing is repeated until it shows nothing to do, since it may miss items that change meanwhile.
const PASSES: usize = 3;
const PROGRESS_EVERY: Duration = Duration::from_secs(10);

pub struct Sweep<'a> {
    pub roster: &'a Roster,
    pub member: &'a Member,
}

impl Sweep<'_> {
    pub async fn run(&self) -> Result<(), Obstacle> {
        let (pool, mut passes) = (&self.roster.pool, 0);
        while passes < PASSES {
            if !self.member.is_up() {
                return Err(Obstacle::Failed);
            }
            let is_lost = |key: &KeyBuf| {
                pool.report().sweep.listed += 1;
                self.has_lost(&pool.topology(), key)
            };
            let Batch { keys, whole, .. } =
                listing::list(self.roster, self.member, is_lost).await?;
            if keys.is_empty() {
                break;
            }
            passes += usize::from(whole);
            self.sweep_keys(keys).await?;
        }
        Ok(())
    }

    /// Stops at the first failure.
    async fn sweep_keys(&self, keys: Vec<KeyBuf>) -> Result<(), Obstacle> {
        let (Roster { pool, pace, .. }, failed) = (self.roster, Cell::new(false));
        let mut moves = pin!(pace.each(pool, keys, || failed.get(), |key| self.sweep_key(key)));
        let (mut done, mut next_report) = (0, Instant::now() + PROGRESS_EVERY);
        while let Some(result) = moves.next().await {
            failed.update(|failed| failed || result.is_err());
            done += 1;
            if Instant::now() >= next_report {
                next_report = Instant::now() + PROGRESS_EVERY;
                self.log_progress(done);
            }
        }
        if failed.get() {
            return Err(Obstacle::Failed);
        }
        self.log_progress(done);
        Ok(())
    }

    fn log_progress(&self, keys: usize) {
        let (pool, sweep) = (self.roster.pool.name(), self.roster.pool.report().sweep);
        let servers_done = format!("{}/{}", sweep.servers_done, sweep.servers);
        info!(pool, server = self.member.label(), keys, servers_done, "sweep progress");
    }

    /// Whether the server will have no claim to `key` once the oldest layout has gone.
    fn has_lost(&self, topology: &Topology, key: &KeyBuf) -> bool {
        let (pool, server) = (&self.roster.pool, &self.member.server);
        let newer = topology.old_layouts.iter().rev().skip(1).map(|old| &old.layout);
        !pool.is_placed(topology, newer.chain([&topology.layout]), key.as_key(), server)
            && !pool.journal.lock().has_copy(server.id, key.as_key())
    }

    async fn sweep_key(&self, key: KeyBuf) -> Result<(), Error> {
        let (roster, pool, server) = (self.roster, &self.roster.pool, &self.member.server);
        let _locked = request::lock(pool, &key).await;
        let topology = request::settled_topology(pool, key.as_key()).await;
        if !self.has_lost(&topology, &key) {
            return Ok(());
        }
        let mut places = topology.places(key.as_key());
        pool.vet(&topology, key.as_key(), &mut places);
        let old = places.with_role(Role::OldOwner).find(|old| old.server.id == server.id);
        if let Some(old) = old.filter(|_| places.target().is_some()) {
            match request::move_item(roster, &key, old, &topology, &places).await {
                Ok(moved) => {
                    pool.report().sweep.moved += u64::from(moved.is_some());
                    // Even if the target had it already: a mover may have died before it came to this.
                    if request::refill(roster, &key, &places).await.is_unfinished {
                        pool.wanted.add(key.as_key());
                    }
                    return Ok(());
                }
                // Its new owner has no room for it, and waiting would not make any.
                Err(error) if error.is_final() => {}
                Err(error) => return Err(error),
            }
        }
        // It has nowhere to go, or was never this server's, so nothing says that it is current.
        ask::delete(roster, server, key.as_key()).await.map(drop)
    }
}
