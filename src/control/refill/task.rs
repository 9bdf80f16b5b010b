//! Refills some servers, and holds the claims on them until that is done. Servers that are empty at the same time
//! share one pass through the others.

use std::{cell::Cell, pin::pin, rc::Rc, sync::Arc, time::Duration};

use futures_util::{
    StreamExt,
    future::{join, join_all},
};
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};
use tracing::info;

use super::{claim::Claim, key::refill_key, scan::Scan};
use crate::{
    control::{context::JobContext, listing::Obstacle, member::Member},
    pool::Layout,
    protocol::{Error, KeyBuf},
};

const RENEW_EVERY: Duration = Duration::from_millis(500);
/// How soon to look again at a server that is busy or out.
const RETRY: Duration = Duration::from_millis(250);

/// How soon to try again the keys that could not be refilled. Most wait for a note, which lasts a few seconds.
const POSTPONED: Duration = Duration::from_secs(1);

const UNLISTABLE: &str = "server lacks lru_crawler metadump, so other servers are not refilled from it in the background";

/// What there is to do.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    /// The servers may lack any key.
    Everything,
    /// The server lacks only the keys in its `Gaps`.
    Gaps,
    /// The same, with no claim, which another proxy has.
    GapsUnclaimed,
}

pub struct RefillTask {
    context: Rc<JobContext>,
    layout: Layout,
    claims: Vec<Claim>,
    need: Need,
    /// The share of the work that is done, and whether the rest waits for a server that is out.
    done: Cell<f64>,
    is_waiting: Cell<bool>,
    has_lost_a_claim: Cell<bool>,
}

impl RefillTask {
    pub fn new(context: Rc<JobContext>, layout: Layout, claims: Vec<Claim>, need: Need) -> Self {
        claims.iter().for_each(|claim| claim.member.gaps.is_taken.set(true));
        let (done, is_waiting, has_lost_a_claim) = Default::default();
        Self { context, layout, claims, need, done, is_waiting, has_lost_a_claim }
    }

    pub async fn run(self) {
        let (began, has_ended) = (Instant::now(), Notify::new());
        let work = async {
            let is_scanning = Cell::new(self.need == Need::Everything);
            let scan = async {
                if is_scanning.get() {
                    self.scan_all().await;
                    is_scanning.set(false);
                }
            };
            join(scan, self.close_gaps(&is_scanning)).await;
            has_ended.notify_one();
        };
        let renew = async {
            while timeout(RENEW_EVERY, has_ended.notified()).await.is_err() {
                self.renew().await;
            }
        };
        join(work, renew).await;
        let is_done = !self.is_stopped();
        join_all(self.claims.iter().map(|claim| self.end(claim, is_done, began))).await;
        self.context.fleet.notify();
    }

    /// Whether the work has to stop early. Its claims are then given up, and whatever is still needed starts again.
    fn is_stopped(&self) -> bool {
        let is_fit =
            |Claim { member, .. }: &Claim| member.is_healthy() && !member.gaps.overflowed.get();
        self.has_lost_a_claim.get()
            || !self.claims.iter().all(is_fit)
            || !Arc::ptr_eq(&self.context.pool.topology().layout.placement, &self.layout.placement)
    }

    /// A server that waits for a replay of its hints gets no copies. The replay uses the same thread and the same
    /// connections, and is more urgent than any refill.
    async fn outwait_replays(&self) {
        let is_held = |member: Rc<Member>| member.is_healthy() && !member.is_up();
        let members = || self.context.members.of(&self.layout);
        let is_any_out = || self.context.pool.topology().present().iter().any(|peer| !peer.is_up);
        while is_any_out() && members().any(is_held) && !self.is_stopped() {
            sleep(RETRY).await;
        }
    }

    fn has_claims(&self) -> bool {
        self.need != Need::GapsUnclaimed
    }

    async fn renew(&self) {
        let percent = (100.0 * self.done.get()).min(99.0) as u8;
        let claims = self.claims.iter().filter(|_| self.has_claims());
        let renewed = join_all(
            claims.map(|claim| claim.renew(&self.context, percent, self.is_waiting.get())),
        )
        .await;
        if renewed.iter().any(|renewed| matches!(renewed, Ok(false))) {
            self.has_lost_a_claim.set(true);
        }
    }

    async fn end(&self, claim: &Claim, is_done: bool, began: Instant) {
        let (context, member) = (&*self.context, &claim.member);
        // A claim that can be neither finished nor given up soon expires.
        let ended: Result<_, Error> = match () {
            () if !self.has_claims() => Ok(is_done),
            () if is_done => claim.finish(context).await,
            () if member.is_healthy() && !self.has_lost_a_claim.get() => {
                claim.give_up(context).await.map(|()| false)
            }
            () => Ok(false),
        };
        member.gaps.is_taken.set(false);
        if matches!(ended, Ok(true)) && claim.keys.get() > 0 && self.need == Need::Everything {
            let (pool, server, keys) = (&context.pool, member.label(), claim.keys.get());
            info!(
                pool = pool.name(),
                server,
                keys,
                seconds = began.elapsed().as_secs(),
                "server refilled"
            );
            pool.report().history.record(format!("{server} refilled, {keys} keys"));
        }
    }

    async fn scan_all(&self) {
        // A server that is the only one to be refilled has nothing for itself.
        let is_source =
            |member: &Rc<Member>| self.claims.iter().any(|it| !Rc::ptr_eq(&it.member, member));
        let members = self.context.members.of(&self.layout);
        let mut pending: Vec<_> =
            members.filter(is_source).map(|source| (source, Scan::new())).collect();
        let share_of_each = 1.0 / pending.len() as f64;
        while !pending.is_empty() && !self.is_stopped() {
            let mut again = Vec::new();
            for (source, mut scan) in pending {
                match self.scan(&source, &mut scan, share_of_each).await {
                    Ok(()) => {}
                    Err(Obstacle::Unsupported) => source.warn_once(&self.context.pool, UNLISTABLE),
                    Err(Obstacle::Busy | Obstacle::Failed) => again.push((source, scan)),
                }
            }
            pending = again;
            if !pending.is_empty() {
                self.is_waiting.set(pending.iter().all(|(source, _)| !source.is_up()));
                sleep(RETRY).await;
            }
        }
    }

    /// `weight` is this server's share of the work.
    async fn scan(&self, source: &Member, scan: &mut Scan, weight: f64) -> Result<(), Obstacle> {
        let is_wanted = |key: &KeyBuf| {
            let is_source = |claim: &Claim| claim.member.server.id == source.server.id;
            self.layout.copies(key.as_key()).any(|copy| copy.id == source.server.id)
                && self.holders_of(key).any(|claim| !is_source(claim))
        };
        while !scan.is_done() && !self.is_stopped() {
            if !source.is_up() {
                return Err(Obstacle::Failed);
            }
            self.is_waiting.set(false);
            let (before, done) = (*scan, self.done.get());
            let keys = scan.next_batch(&self.context, source, is_wanted).await?;
            let weight = weight * (scan.share() - before.share());
            if !self.refill_all(keys, weight, || !source.is_healthy()).await.is_empty() {
                *scan = before;
                self.done.set(done);
            }
        }
        Ok(())
    }

    /// Goes on until no key is left, and the scan can bring no more.
    async fn close_gaps(&self, is_scanning: &Cell<bool>) {
        let has_gaps = || self.claims.iter().any(|claim| !claim.member.gaps.is_empty());
        while (is_scanning.get() || has_gaps()) && !self.is_stopped() {
            for Claim { member, .. } in &self.claims {
                let keys = Vec::from_iter(member.gaps.take());
                let is_all = self.need != Need::Everything && !keys.is_empty();
                let weight = if is_all { 1.0 - self.done.get() } else { 0.0 };
                self.refill_all(keys, weight, || false)
                    .await
                    .iter()
                    .for_each(|key| member.gaps.add(key));
            }
            if has_gaps() {
                sleep(POSTPONED).await;
            } else if is_scanning.get() {
                sleep(RETRY).await;
            }
        }
    }

    /// `weight` is these keys' share of the work. Those that cannot be refilled now are left as gaps. Returns those
    /// that it did not come to, since the work was stopped, or their source `has_failed`.
    async fn refill_all(
        &self,
        keys: Vec<KeyBuf>,
        weight: f64,
        has_failed: impl Fn() -> bool,
    ) -> Vec<KeyBuf> {
        let (context, share) = (&*self.context, weight / keys.len().max(1) as f64);
        if keys.is_empty() {
            self.done.update(|done| done + weight);
        }
        let refill = async |key| {
            self.outwait_replays().await;
            let refilled = refill_key(context, &key).await;
            let is_unfinished = refilled.is_unfinished || has_failed() || self.is_stopped();
            for claim in self.holders_of(&key) {
                if refilled.copied.contains(&claim.member.server.id) {
                    claim.keys.update(|keys| keys + 1);
                } else if is_unfinished || !claim.member.is_up() {
                    claim.member.gaps.add(&key);
                }
            }
            self.done.update(|done| done + if is_unfinished { 0.0 } else { share });
        };
        let mut keys = keys.into_iter();
        let is_stopped = || self.is_stopped() || has_failed();
        pin!(context.pace.each(&context.pool, &mut keys, is_stopped, refill)).count().await;
        keys.collect()
    }

    fn holders_of(&self, key: &KeyBuf) -> impl Iterator<Item = &Claim> {
        let copies = self.layout.copies(key.as_key());
        copies.filter_map(|copy| self.claims.iter().find(|claim| claim.member.server.id == copy.id))
    }
}
