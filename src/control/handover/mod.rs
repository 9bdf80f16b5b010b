//! Ends a handover: when its period is over, sweeps the keys that are still with their old owners.
//!
//! An old layout is dropped only when its servers hold no key that they have lost. Such a copy would
//! come back as an old value when its server next stands in.

mod lease;
mod marker;
mod sweep;

use std::{cell::Cell, rc::Rc, sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout, timeout_at};
use tracing::info;
use xxhash_rust::xxh3::xxh3_64;

use self::{
    lease::SweepLease,
    marker::SweepMarker,
    sweep::{MAX_OLD_LAYOUTS, sweep_layout},
};
use super::{
    context::JobContext,
    fleet::{hints::loss, sync},
    member::Member,
    membership::Membership,
};
use crate::pool::{OldLayout, Server, fleet::SPREAD};

const POLL: Duration = Duration::from_millis(20);
/// How long other proxies get to sweep a server that this one cannot reach.
const LEFT_TO_OTHERS: Duration = Duration::from_secs(10);

pub struct Handover {
    pub context: Rc<JobContext>,
    pub membership: Rc<Membership>,
}

impl Handover {
    pub async fn run(self) {
        let pool = &self.context.pool;
        let (mut changes, mut awaited) = (self.context.fleet.subscribe(), None);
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
                // The keys of a new server that is down have nowhere to go, so a sweep could only delete them.
                Some(old) => match self.new_servers(&old).find(|member| !member.is_up()) {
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
        let board = self.context.fleet.board();
        board.plan().zip(old.number).is_some_and(|(plan, number)| !plan.hands_over_from(number))
    }

    async fn until_ended(&self, old: &OldLayout) {
        let mut changes = self.context.fleet.subscribe();
        while !self.has_ended(old) {
            changes.changed().await;
        }
    }

    fn out_of_reach(&self, old: &OldLayout) -> Vec<Arc<Server>> {
        let topology = self.context.pool.topology();
        old.layout.servers.iter().filter(|server| !topology.is_up(server)).cloned().collect()
    }

    /// The servers of the present layout that `old` lacks.
    fn new_servers(&self, old: &OldLayout) -> impl Iterator<Item = Rc<Member>> + use<> {
        let layout = self.context.pool.topology().layout.clone();
        let new =
            self.context.members.of(&layout).filter(|member| !old.layout.has(member.server.id));
        Vec::from_iter(new).into_iter()
    }

    /// What a sweep moves depends on every later edit, so it is known to other proxies by them all.
    fn sweep_fingerprint(&self) -> u64 {
        let topology = self.context.pool.topology();
        let edits = topology.old_layouts.iter().flat_map(|old| old.fingerprint.to_le_bytes());
        xxh3_64(&edits.collect::<Vec<_>>())
    }

    async fn finish(&self, old: OldLayout) {
        let pool = &self.context.pool;
        // Whatever was routed by this layout lands first, or the listing could miss it.
        let unfinished = || pool.topology().generation.unfinished();
        while let Some(end) = unfinished() {
            end.await;
        }
        // A new server that is an old owner at another address must not be swept into itself.
        let is_unchecked =
            |new: Rc<Member>| new.is_up() && !pool.identities().is_checked(new.server.id);
        while self.new_servers(&old).any(is_unchecked) && !self.has_ended(&old) {
            sleep(POLL).await;
        }
        let (began, moved_before) = (Instant::now(), pool.report().sweep.moved);
        let unswept = match pool.config().shared_servers {
            true => old.layout.servers.to_vec(),
            false => self.have_swept(&old).await,
        };
        self.drain_hints(&old).await;
        let swept = {
            let board = self.context.fleet.board();
            board.plan().zip(old.number).map(|(plan, number)| plan.swept(number))
        };
        let is_news =
            swept.is_some_and(|plan| self.context.fleet.update(|board| board.advance(plan)));
        if old.number.is_some() && pool.has_other_proxies() {
            // A proxy that has yet to hear could move a copy that is left, if this one's writes spared it.
            self.context.publish(|topology| {
                topology.old_layouts.iter_mut().rev().take(1).for_each(|old| old.is_ending = true)
            });
            sync::announce(&self.context).await;
            sleep(SPREAD).await;
        }
        // From here on writes go straight to the owner. A move that was still under way could bring back
        // the value that one of them has deleted.
        let closed = pool.gate.write().await;
        self.membership.change_layouts(&unswept, |topology| drop(topology.old_layouts.pop()));
        drop(closed);
        let moved = {
            let mut report = pool.report();
            let moved = report.sweep.moved - moved_before;
            report.sweep.running = false;
            report.history.record(format!("handover finished, {moved} keys swept by this proxy"));
            moved
        };
        info!(
            pool = pool.name(),
            keys_moved = moved,
            seconds = began.elapsed().as_secs(),
            "handover finished"
        );
        if is_news {
            sync::announce(&self.context).await;
        }
    }

    /// Sweeps, unless another proxy does. Returns the servers that may still have keys which they have lost.
    async fn have_swept(&self, old: &OldLayout) -> Vec<Arc<Server>> {
        let (context, pool) = (&*self.context, &self.context.pool);
        let fingerprint = self.sweep_fingerprint();
        let lease = tokio::select! {
            biased;
            () = self.until_ended(old) => None,
            lease = SweepLease::take(context, fingerprint, old.since) => lease,
        };
        let Some(lease) = lease else { return self.out_of_reach(old) };
        // Another proxy may reach a server that this one waits for, so then the lease and the marker run out.
        let (is_stuck, marker) = (Cell::new(false), SweepMarker { context, old });
        let unswept = tokio::select! {
            biased;
            unswept = sweep_layout(context, &old.layout, &is_stuck) => unswept,
            never = lease.renew(|| !is_stuck.get()) => match never {},
            never = marker.show(|| !is_stuck.get()) => match never {},
            // Other proxies are about to stop clearing the old owners, so nothing more may be moved.
            () = self.until_ended(old) => self.out_of_reach(old),
        };
        lease.end(unswept.is_empty() && self.sweep_fingerprint() == fingerprint).await;
        let is_out = |server: &Arc<Server>| !pool.topology().is_up(server);
        if pool.has_other_proxies() && old.number.is_some() && unswept.iter().any(is_out) {
            self.leave_to_others(old).await;
        }
        unswept
    }

    /// The hints on a server that is let go are lost, which costs a flush.
    async fn drain_hints(&self, old: &OldLayout) {
        let context = &*self.context;
        let is_needed = |server: &Arc<Server>| {
            let leaving = context
                .members
                .get(server.id)
                .filter(|_| !context.pool.topology().layout.has(server.id));
            leaving.is_some_and(|it| it.is_healthy() && loss::holds_lists_in_use(context, &it))
        };
        let drained = async {
            while !self.has_ended(old) && old.layout.servers.iter().any(is_needed) {
                sleep(5 * POLL).await;
            }
        };
        let _ = timeout(loss::DRAIN, drained).await;
    }

    /// This proxy cannot reach a server that is leaving. Another may, and the handover lasts while it sweeps.
    async fn leave_to_others(&self, old: &OldLayout) {
        let marker = SweepMarker { context: &self.context, old };
        while timeout(LEFT_TO_OTHERS, self.until_ended(old)).await.is_err()
            && marker.is_shown().await
        {}
    }
}
