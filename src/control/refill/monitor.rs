//! Finds the servers that lack copies, starts the work on them, and tells operators how far each has come.

use std::{pin::pin, rc::Rc, sync::Arc, time::Duration};

use futures_util::{
    StreamExt,
    future::{join, join_all},
};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{
    claim::Claim,
    key::refill_key,
    task::{Need, RefillTask},
};
use crate::{
    control::{context::JobContext, job::start_until, member::Member},
    pool::{
        Layout, RefillProgress,
        fleet::{Description, Fill, Id},
    },
    protocol::Error,
    request::ask,
};

/// However much changes, the servers are asked no more often than this.
const SPACING: Duration = Duration::from_millis(200);

pub struct RefillMonitor {
    pub context: Rc<JobContext>,
    pub stop: CancellationToken,
}

impl RefillMonitor {
    pub async fn run(self) {
        join(self.watch_servers(), self.refill_after_reads()).await;
    }

    async fn refill_after_reads(&self) {
        let (context, pool) = (&*self.context, &self.context.pool);
        loop {
            let refill = async |key| drop(refill_key(context, &key).await);
            pin!(context.pace.each(pool, pool.refill_queue.take().await, || false, refill))
                .count()
                .await;
        }
    }

    async fn watch_servers(&self) {
        let (pool, fleet) = (&self.context.pool, &self.context.fleet);
        let (mut changes, mut last) = (fleet.subscribe(), None::<(Layout, Id)>);
        loop {
            changes.mark_unchanged();
            let (layout, config) = {
                let topology = pool.topology();
                (topology.layout.clone(), topology.config.clone())
            };
            let has_replicas = layout.placement.replicas() > 1;
            if !last
                .as_ref()
                .is_some_and(|(last, _)| Arc::ptr_eq(&last.placement, &layout.placement))
            {
                let shape = has_replicas.then(|| Description::shape_of(&config, false));
                if let Some((before, its_shape)) =
                    last.take().filter(|&(_, before)| Some(before) != shape)
                {
                    self.forget(&before, its_shape).await;
                }
                last = shape.map(|shape| (layout.clone(), shape));
            }
            let Some((_, shape)) = last else {
                changes.changed().await;
                continue;
            };
            self.check_all(&layout, shape).await;
            let period = fleet.random.jittered(fleet.period());
            sleep(SPACING.min(period)).await;
            let _ = timeout(period.saturating_sub(SPACING), changes.changed()).await;
        }
    }

    /// Should that layout return, its servers will lack what has been written meanwhile.
    async fn forget(&self, layout: &Layout, shape: Id) {
        self.context.pool.report().refill.servers.clear();
        let members = self
            .context
            .members
            .of(layout)
            .filter(|member| member.is_up() && member.server.keeps_notices());
        let give_up = async |member: Rc<Member>| {
            member.own_items.has_fill.set(false);
            Claim::new(member, shape).give_up(&self.context).await
        };
        join_all(members.map(give_up)).await;
    }

    async fn check_all(&self, layout: &Layout, shape: Id) {
        let began = Instant::now().into_std();
        let check = async |member| {
            let claim = Claim::new(member, shape);
            let (progress, need) = self.check(&claim).await.unwrap_or((Some(WAITING), None));
            let servers = &mut self.context.pool.report().refill.servers;
            match progress {
                Some(progress) => servers.insert(claim.member.server.id, progress),
                None => servers.remove(&claim.member.server.id),
            };
            Some((claim, need?))
        };
        let start = |claims, need| {
            let work = RefillTask::new(self.context.clone(), layout.clone(), claims, need);
            start_until(&self.stop, work.run());
        };
        let mut empty = Vec::new();
        for (claim, need) in
            join_all(self.context.members.of(layout).map(check)).await.into_iter().flatten()
        {
            match need {
                Need::Everything => empty.push(claim),
                need => start(vec![claim], need),
            }
        }
        if !empty.is_empty() {
            start(empty, Need::Everything);
        }
        self.context.pool.report().refill.note_check(layout, began);
    }

    /// How far the server's refill has come, and the work that this proxy has taken on just now.
    async fn check(&self, claim: &Claim) -> Result<(Option<RefillProgress>, Option<Need>), Error> {
        let (context, member) = (&*self.context, &*claim.member);
        let (gaps, begun) = (&member.gaps, Some(RefillProgress::default()));
        if !member.is_up() || context.pool.journal.owes_flush(&member.server) {
            return Ok((Some(WAITING), None));
        }
        ask::abilities(context, &member.server).await?;
        // The other servers' listings may have another application's keys, and a proxy can hold no claim.
        if context.pool.config().shared_servers || !member.server.keeps_notices() {
            gaps.overflowed.set(false);
            let is_due = !gaps.is_empty() && !gaps.is_taken.get();
            return Ok((
                begun.filter(|_| is_due || gaps.is_taken.get()),
                is_due.then_some(Need::GapsUnclaimed),
            ));
        }
        let was_taken = gaps.is_taken.get();
        let seen = claim.read(context).await?;
        let claimed = seen.fill.filter(|fill| fill.proxy.is_some());
        let shown = claimed.map(|Fill { percent, keys, waiting, .. }| RefillProgress {
            percent,
            keys,
            is_waiting: waiting,
        });
        let need = match (seen.fill, claimed) {
            _ if was_taken => return Ok((shown.or(begun), None)),
            (_, Some(_)) => {
                return Ok((
                    shown,
                    (!gaps.is_empty() && !gaps.overflowed.get()).then_some(Need::GapsUnclaimed),
                ));
            }
            (Some(_), _) if gaps.is_empty() => return Ok((None, None)),
            (Some(_), _) if !gaps.overflowed.get() => Need::Gaps,
            _ => Need::Everything,
        };
        let is_won = claim.take(context, &seen).await?;
        if is_won && need == Need::Everything {
            gaps.overflowed.set(false);
            gaps.take();
        }
        Ok((begun, is_won.then_some(need)))
    }
}

const WAITING: RefillProgress = RefillProgress { percent: 0, keys: 0, is_waiting: true };
