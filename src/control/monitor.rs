//! Looks after one server: probes it, has its stale keys deleted, and readmits it.

use std::time::Duration;

use tokio::time::{Instant, timeout};
use tracing::{trace, warn};

use super::{
    context::JobContext, ejection, fleet::sync::NoticeSync, flush::delayed,
    journal_replay::JournalReplay, member::Member, new_process,
};
use crate::{
    pool::{Overflow, health::FailureSource},
    protocol::{Error, ServerCommand, ServerRequest},
};

/// How soon a replay that had to leave some keys is tried again.
const REPLAY_AGAIN: Duration = Duration::from_millis(100);

pub struct Monitor<'a> {
    pub context: &'a JobContext,
    pub member: &'a Member,
}

impl Monitor<'_> {
    pub async fn run(self) {
        let Self { context, member } = self;
        let mut jitter = fastrand::Rng::with_seed(context.environment.seed ^ member.server.id);
        let mut is_routine = false;
        loop {
            let settled = self.probe(is_routine).await;
            self.log_overflow();
            let pause = member.health.borrow().pause(&context.pool.config().health);
            let pause = if settled { pause } else { pause.min(REPLAY_AGAIN) };
            let pending = member.pending_flush.get().filter(|_| member.is_healthy());
            let pause = pending.map_or(pause, |flush| pause.min(flush.pause()));
            // Proxies that started together should not probe together.
            let pause = pause.mul_f64(1.0 - jitter.f64() / 10.0);
            is_routine = timeout(pause, member.probe_now.notified()).await.is_err() && settled;
        }
    }

    /// Probes once and acts on the result. Returns false if a server that is up still has stale keys.
    async fn probe(&self, is_routine: bool) -> bool {
        let Self { context, member } = *self;
        let (pool, server) = (&context.pool, &member.server);
        // An exchange of notices since the last probe has shown all that this one would.
        let heard = member.sync.exchanged_at.take().filter(|heard| {
            let is_recent = heard.elapsed() < pool.config().health.interval;
            is_routine && is_recent && member.health.borrow().has_answered_last_probe()
        });
        let (began, mut failure) = (heard.unwrap_or_else(Instant::now), None);
        if heard.is_none() {
            let probe = member.link.borrow().send(ServerRequest::ForServer(ServerCommand::Version));
            let (answer, cause) = probe.await;
            failure = answer.is_err().then(|| cause.unwrap_or_default());
        }
        trace!(
            pool = pool.name(),
            server = member.label(),
            is_good = failure.is_none(),
            "server probed"
        );
        delayed::owe_if_due(pool, member);
        if let Some(cause) = failure {
            ejection::count_failure(context, member, FailureSource::Probe, began, &cause);
            return true;
        }
        if !member.in_fleet.is_proven() {
            // It may be somebody else's, so nothing is done to it but to look for the notice.
            if member.health.borrow_mut().answered(false, Instant::now(), &pool.config().health) {
                ejection::readmit(context, member, 0);
            }
            return true;
        }
        if !pool.identities().is_checked(server.id) {
            new_process::check(context, member).await;
        }
        member.answered.send_replace(Some(began));
        let (served, config) = (server.take_served(), pool.config());
        let fit = member.health.borrow_mut().answered(served, Instant::now(), &config.health);
        let up = member.answers();
        if (up || fit) && !pool.journal.lower_flag_if_clean(server) {
            // Unconfirmed writes that waited for this probe are settled first.
            tokio::task::yield_now().await;
            self.log_overflow();
        }
        let replay = JournalReplay { context, member };
        if up {
            let settled = pool.journal.lower_flag_if_clean(server)
                // Asking ten times a second would not change a refusal.
                || replay.run().await.is_ok_and(|done| pool.journal.lower_flag_if_clean(server) || done.refused);
            if !pool.journal.owes_flush(server) {
                // It is tried again after the next probe.
                let _ = delayed::pass_on(context, member).await;
            }
            return settled;
        }
        // It may be the first server that this proxy has reached in a while, and have news of hints.
        let notice_sync = NoticeSync { context, member };
        if fit
            && !matches!(notice_sync.exchange().await, Err(Error::Failed(_)))
            && let Ok(done) = replay.run().await
        {
            ejection::readmit(context, member, done.deleted);
            return pool.journal.lower_flag_if_clean(server);
        }
        true
    }

    fn log_overflow(&self) {
        let pool = &self.context.pool;
        let overflow = {
            let mut journal = pool.journal.lock();
            journal.keep_to_limit(Instant::now());
            journal.take_overflow(self.member.server.id)
        };
        // Only the last overflow is told of, and one before it may have dropped keys that need a replay.
        if overflow.is_some() {
            self.context.fleet.notify();
        }
        let consequence = match overflow {
            None => return,
            Some(Overflow::Flush) => "the server will be flushed before it serves again",
            Some(Overflow::Hinted) => {
                "the server will wait for a replay of its hints before it serves again"
            }
            Some(Overflow::Forgotten) => "flushing is off, so the server may serve old values",
            Some(Overflow::Copies) => {
                "after this outage the server will not stand in until stand_in_ttl has passed"
            }
        };
        warn!(
            pool = pool.name(),
            server = self.member.label(),
            "journal overflowed: {consequence}"
        );
    }
}
