//! Rids the servers of an old layout of the keys that they have lost, by the same *move* that a client's update would
//! cause.

use std::{cell::Cell, pin::pin, rc::Rc, sync::Arc, time::Duration};

use futures_util::StreamExt;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use crate::{
    control::{
        context::JobContext,
        listing::{self, Batch, Obstacle},
        member::Member,
    },
    pool::{Layout, Role, Server, Topology},
    protocol::{Error, KeyBuf},
    request::{self, ask},
};

/// Each old layout costs a look-up on every request. Past this many, the oldest is hurried along.
pub const MAX_OLD_LAYOUTS: usize = 8;
/// How soon to look again at a server that is busy or out.
const RETRY: Duration = Duration::from_secs(1);
/// A whole listing is repeated until it shows nothing to do, since it may miss items that change meanwhile.
const PASSES: usize = 3;
const PROGRESS_EVERY: Duration = Duration::from_secs(10);

const UNSWEEPABLE: &str = "server cannot be swept, as it lacks lru_crawler metadump; \
    the keys that it has lost stay on it until they expire";

/// Returns the servers that it had to leave as they are. It `is_stuck` while all that are left are out.
pub async fn sweep_layout(
    context: &JobContext,
    old: &Layout,
    is_stuck: &Cell<bool>,
) -> Vec<Arc<Server>> {
    let pool = &context.pool;
    let mut pending: Vec<_> = context.members.of(old).collect();
    let (mut unswept, mut warned) = (Vec::new(), false);
    loop {
        let mut again = Vec::new();
        for (position, member) in pending.iter().enumerate() {
            {
                let progress = &mut pool.report().sweep;
                (progress.running, progress.servers) = (true, old.servers.len());
                progress.servers_done = progress.servers - (pending.len() - position) - again.len();
            }
            let Err(obstacle) = Sweep { context, member }.run().await else { continue };
            let (topology, server) = (pool.topology(), &member.server);
            match obstacle {
                Obstacle::Unsupported => {
                    member.warn_once(pool, UNSWEEPABLE);
                    unswept.push(server.clone());
                }
                _ if !member.is_healthy() && !topology.is_serving(server) => {
                    // A later layout may keep it known, and an edit may then bring it back.
                    pool.journal.owe_flush(server);
                    unswept.push(server.clone())
                }
                _ if topology.old_layouts.len() > MAX_OLD_LAYOUTS => {
                    warn!(
                        pool = pool.name(),
                        server = member.label(),
                        "too many edits await a sweep, so this server will be flushed instead"
                    );
                    pool.journal.owe_flush(server);
                }
                Obstacle::Busy | Obstacle::Failed => again.push(member.clone()),
            }
        }
        let Some(first) = again.first() else { return unswept };
        if !std::mem::replace(&mut warned, true) {
            let (pool, server) = (pool.name(), first.label());
            info!(pool, server, "sweep is waiting for a server that is busy or down");
        }
        sleep(RETRY).await;
        // A server whose address was from a notice may have given way to another member for the same id.
        let now = |member: &Rc<Member>| {
            context
                .members
                .get(member.server.id)
                .or_else(|| context.members.find(member.in_fleet.id.get()?))
        };
        pending = again.iter().filter_map(now).collect();
        is_stuck.set(pending.iter().all(|member| !member.is_up()));
    }
}

/// The sweep of one server.
struct Sweep<'a> {
    context: &'a JobContext,
    member: &'a Member,
}

impl Sweep<'_> {
    async fn run(&self) -> Result<(), Obstacle> {
        let (pool, mut passes) = (&self.context.pool, 0);
        while passes < PASSES {
            if !self.member.is_up() {
                return Err(Obstacle::Failed);
            }
            let is_lost = |key: &KeyBuf| {
                pool.report().sweep.listed += 1;
                self.has_lost(&pool.topology(), key)
            };
            let Batch { keys, whole, .. } =
                listing::list(self.context, self.member, is_lost).await?;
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
        let (JobContext { pool, pace, .. }, failed) = (self.context, Cell::new(false));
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
        let (pool, sweep) = (self.context.pool.name(), self.context.pool.report().sweep);
        let servers_done = format!("{}/{}", sweep.servers_done, sweep.servers);
        info!(pool, server = self.member.label(), keys, servers_done, "sweep progress");
    }

    /// Whether the server will have no claim to `key` once the oldest layout has gone.
    fn has_lost(&self, topology: &Topology, key: &KeyBuf) -> bool {
        let (pool, server) = (&self.context.pool, &self.member.server);
        let newer = topology.old_layouts.iter().rev().skip(1).map(|old| &old.layout);
        !pool.is_placed(topology, newer.chain([&topology.layout]), key.as_key(), server)
            && !pool.journal.lock().has_copy(server.id, key.as_key())
    }

    async fn sweep_key(&self, key: KeyBuf) -> Result<(), Error> {
        let (context, pool, server) = (self.context, &self.context.pool, &self.member.server);
        let _locked = request::lock(pool, &key).await;
        let topology = request::settled_topology(pool, key.as_key()).await;
        if !self.has_lost(&topology, &key) {
            return Ok(());
        }
        let mut places = topology.places(key.as_key());
        pool.correct_places(&topology, key.as_key(), &mut places);
        let old = places.with_role(Role::OldOwner).find(|old| old.server.id == server.id);
        if let Some(old) = old.filter(|_| places.target().is_some()) {
            match request::move_item(context, &key, old, &topology, &places).await {
                Ok(moved) => {
                    pool.report().sweep.moved += u64::from(moved.is_some());
                    // Even if the target had it already: a mover may have died before it came to this.
                    if request::refill(context, &key, &places).await.is_unfinished {
                        pool.refill_queue.add(key.as_key());
                    }
                    return Ok(());
                }
                // Its new owner has no room for it, and waiting would not make any.
                Err(error) if error.is_final() => {}
                Err(error) => return Err(error),
            }
        }
        // It has nowhere to go, or was never this server's, so nothing says that it is current.
        ask::delete(context, server, key.as_key()).await.map(drop)
    }
}
