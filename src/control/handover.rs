//! Ends a handover: when its period is over, sweeps the keys that are still with their old owners.
//!
//! An old layout is dropped only when its servers hold no key that they have lost. Such a copy would
//! come back as an old value when its server next stands in.

use std::{cell::Cell, convert::Infallible, rc::Rc, sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tracing::{info, warn};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    edit::Editor,
    fleet::{courier, loss},
    lease::Lease,
    listing::Obstacle,
    member::Member,
    roster::Roster,
    sweep::Sweep,
};
use crate::{
    pool::{
        OldLayout, Server,
        fleet::{SPREAD, keys},
    },
    protocol::{Expiry, KeyBuf, StoreVerb},
    request::reserved::Items,
};

/// Each old layout costs a look-up on every request. Past this many, the oldest is hurried along.
const MAX_OLD_LAYOUTS: usize = 8;
const RETRY: Duration = Duration::from_secs(1);
/// How long other proxies get to sweep a server that this one cannot reach.
const LEFT_TO_OTHERS: Duration = Duration::from_secs(10);
const SIGN_LIFE: Expiry = Expiry(4);

const UNSWEEPABLE: &str = "server cannot be swept, as it lacks lru_crawler metadump; \
    the keys that it has lost stay on it until they expire";

pub struct Handover {
    pub roster: Rc<Roster>,
    pub editor: Rc<Editor>,
}

impl Handover {
    pub async fn run(self) {
        let pool = &self.roster.pool;
        let (mut changes, mut awaited) = (self.roster.fleet.subscribe(), None);
        loop {
            let (oldest, count) = {
                changes.mark_unchanged();
                let topology = pool.topology();
                (topology.old_layouts.last().cloned(), topology.old_layouts.len())
            };
            match oldest {
                Some(old) if count > MAX_OLD_LAYOUTS || self.has_ended(&old) => {
                    self.finish(old).await
                }
                Some(old) if Instant::now() < old.until => {
                    drop(timeout_at(old.until, changes.changed()).await)
                }
                // The keys of a newcomer that is down have nowhere to go, so a sweep could only delete them.
                Some(old) => match self.newcomers(&old).find(|member| !member.is_up()) {
                    None => self.finish(old).await,
                    Some(absent) => {
                        if awaited.replace(absent.server.id) != Some(absent.server.id) {
                            let (pool, server) = (pool.name(), absent.label());
                            info!(pool, server, "sweep is waiting for a new server that is down");
                        }
                        changes.changed().await;
                    }
                },
                None => changes.changed().await,
            }
        }
    }

    /// Whether another proxy has ended this handover for the whole fleet.
    fn has_ended(&self, old: &OldLayout) -> bool {
        let board = self.roster.fleet.board();
        board.plan().zip(old.number).is_some_and(|(plan, number)| !plan.hands_over_from(number))
    }

    async fn until_ended(&self, old: &OldLayout) {
        let mut changes = self.roster.fleet.subscribe();
        while !self.has_ended(old) {
            changes.changed().await;
        }
    }

    fn out_of_reach(&self, old: &OldLayout) -> Vec<Arc<Server>> {
        let topology = self.roster.pool.topology();
        old.layout.servers.iter().filter(|server| !topology.is_up(server)).cloned().collect()
    }

    /// The servers of the present layout that `old` lacks.
    fn newcomers(&self, old: &OldLayout) -> impl Iterator<Item = Rc<Member>> + use<> {
        let servers = self.roster.pool.topology().layout.servers.clone();
        let new = servers.iter().filter(|server| !old.layout.has(server.id));
        new.filter_map(|server| self.roster.get(server.id)).collect::<Vec<_>>().into_iter()
    }

    /// What a sweep moves depends on every later edit, so it is known to other proxies by them all.
    fn sweep_fingerprint(&self) -> u64 {
        let topology = self.roster.pool.topology();
        let edits = topology.old_layouts.iter().flat_map(|old| old.fingerprint.to_le_bytes());
        xxh3_64(&edits.collect::<Vec<_>>())
    }

    async fn finish(&self, old: OldLayout) {
        let pool = &self.roster.pool;
        // Whatever was routed by this layout lands first, or the listing could miss it.
        let unfinished = || pool.topology().generation.unfinished();
        while let Some(end) = unfinished() {
            end.await;
        }
        // A newcomer that is an old owner at another address must not be swept into itself.
        let is_unchecked =
            |new: Rc<Member>| new.is_up() && !pool.identities().is_checked(new.server.id);
        while self.newcomers(&old).any(is_unchecked) && !self.has_ended(&old) {
            sleep(RETRY / 50).await;
        }
        let (began, moved_before) = (Instant::now(), pool.report().sweep.moved);
        let mut unswept = old.layout.servers.to_vec();
        if !pool.config().shared_servers {
            let fingerprint = self.sweep_fingerprint();
            let lease = tokio::select! {
                biased;
                () = self.until_ended(&old) => None,
                lease = Lease::take(&self.roster, fingerprint, old.since) => lease,
            };
            match lease {
                None => unswept = self.out_of_reach(&old),
                Some(lease) => {
                    // Another proxy may reach a server that this one waits for, so then the lease runs out.
                    let is_stuck = Cell::new(false);
                    unswept = tokio::select! {
                        biased;
                        unswept = self.sweep(&old, &is_stuck) => unswept,
                        never = lease.renew(|| !is_stuck.get()) => match never {},
                        never = self.show_sweep(&old, &is_stuck) => match never {},
                        // Other proxies are about to stop clearing the old owners, so nothing more may be moved.
                        () = self.until_ended(&old) => self.out_of_reach(&old),
                    };
                    let is_whole = unswept.is_empty() && self.sweep_fingerprint() == fingerprint;
                    lease.end(is_whole).await;
                    let is_out = |server: &Arc<Server>| !pool.topology().is_up(server);
                    if pool.has_company() && old.number.is_some() && unswept.iter().any(is_out) {
                        self.leave_to_others(&old).await;
                    }
                }
            }
        }
        self.drain_hints(&old).await;
        let swept = {
            let board = self.roster.fleet.board();
            board.plan().zip(old.number).map(|(plan, number)| plan.swept(number))
        };
        let is_news =
            swept.is_some_and(|plan| self.roster.fleet.update(|board| board.advance(plan)));
        if old.number.is_some() && pool.has_company() {
            // A proxy that has yet to hear could move a copy that is left, if this one's writes spared it.
            self.roster.publish(|topology| {
                topology.old_layouts.iter_mut().rev().take(1).for_each(|old| old.is_ending = true)
            });
            courier::announce(&self.roster).await;
            sleep(SPREAD).await;
        }
        // From here on writes go straight to the owner. A move that was still under way could bring back
        // the value that one of them has deleted.
        let closed = pool.gate.write().await;
        self.editor.change_layouts(&unswept, |topology| drop(topology.old_layouts.pop()));
        drop(closed);
        let moved = {
            let mut report = pool.report();
            let moved = report.sweep.moved - moved_before;
            report.sweep.running = false;
            report.history.record(format!("handover finished, {moved} keys swept"));
            moved
        };
        info!(
            pool = pool.name(),
            keys_moved = moved,
            seconds = began.elapsed().as_secs(),
            "handover finished"
        );
        if is_news {
            courier::announce(&self.roster).await;
        }
    }

    /// The hints on a server that is let go are lost, which costs a flush.
    async fn drain_hints(&self, old: &OldLayout) {
        let roster = &*self.roster;
        let is_needed = |server: &Arc<Server>| {
            let leaving =
                roster.get(server.id).filter(|_| !roster.pool.topology().layout.has(server.id));
            leaving.is_some_and(|it| it.is_healthy() && loss::holds_lists_in_use(roster, &it))
        };
        let drained = async {
            while !self.has_ended(old) && old.layout.servers.iter().any(is_needed) {
                sleep(RETRY / 10).await;
            }
        };
        let _ = timeout(loss::DRAIN, drained).await;
    }

    /// The item that says that some proxy is moving the keys of `old`, and the servers that can have it.
    fn sign_of_sweep(&self, old: &OldLayout) -> Option<(KeyBuf, Vec<Rc<Member>>)> {
        let key = keys::sweeping(self.roster.fleet.id()?, old.number?);
        let mut members = self.roster.all();
        members.retain(|member| member.is_up() && member.server.keeps_notices());
        self.roster.pool.has_company().then_some((key, members))
    }

    async fn show_sweep(&self, old: &OldLayout, is_stuck: &Cell<bool>) -> Infallible {
        loop {
            if let Some((key, members)) = self.sign_of_sweep(old).filter(|_| !is_stuck.get()) {
                let show = async |member: &Rc<Member>| {
                    Items(&*self.roster, &member.server)
                        .store(StoreVerb::Set, &key, b"", SIGN_LIFE)
                        .await
                };
                join_all(members.iter().map(show)).await;
            }
            sleep(RETRY).await;
        }
    }

    /// This proxy cannot reach a server that is leaving. Another may, and the handover lasts while it sweeps.
    async fn leave_to_others(&self, old: &OldLayout) {
        while timeout(LEFT_TO_OTHERS, self.until_ended(old)).await.is_err()
            && let Some((key, members)) = self.sign_of_sweep(old)
        {
            let look =
                async |member: &Rc<Member>| Items(&*self.roster, &member.server).get(&key).await;
            if !join_all(members.iter().map(look))
                .await
                .iter()
                .any(|sign| matches!(sign, Ok(Some(_))))
            {
                return;
            }
        }
    }

    /// Returns the servers that it had to leave as they are. It `is_stuck` while all that are left are out.
    async fn sweep(&self, old: &OldLayout, is_stuck: &Cell<bool>) -> Vec<Arc<Server>> {
        let (roster, pool) = (&*self.roster, &self.roster.pool);
        let mut pending: Vec<_> =
            old.layout.servers.iter().filter_map(|server| roster.get(server.id)).collect();
        let (mut unswept, mut warned) = (Vec::new(), false);
        loop {
            let mut again = Vec::new();
            for (position, member) in pending.iter().enumerate() {
                {
                    let progress = &mut pool.report().sweep;
                    (progress.running, progress.servers) = (true, old.layout.servers.len());
                    progress.servers_done =
                        progress.servers - (pending.len() - position) - again.len();
                }
                let Err(obstacle) = Sweep { roster, member }.run().await else { continue };
                let (topology, server) = (pool.topology(), &member.server);
                match obstacle {
                    Obstacle::Unsupported => {
                        member.warn_once(pool, UNSWEEPABLE);
                        unswept.push(server.clone());
                    }
                    _ if !member.is_healthy() && !topology.layout.has(server.id) => {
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
                roster.get(member.server.id).or_else(|| roster.find(member.post.id.get()?))
            };
            pending = again.iter().filter_map(now).collect();
            is_stuck.set(pending.iter().all(|member| !member.is_up()));
        }
    }
}
