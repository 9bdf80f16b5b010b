//! Looks after one server: probes it, has its stale keys deleted, and readmits it.

use std::time::Duration;

use tokio::time::{Instant, timeout};
use tracing::warn;

use super::{delayed_flush, ejection, member::Member, newcomer, replay::Replay, roster::Roster};
use crate::{
    pool::{Overflow, health::Source},
    protocol::{Ask, Order},
};

/// How soon a replay that had to leave some keys is tried again.
const REPLAY_AGAIN: Duration = Duration::from_millis(100);

pub struct Monitor<'a> {
    pub roster: &'a Roster,
    pub member: &'a Member,
}

impl Monitor<'_> {
    pub async fn run(self) {
        let Self { roster, member } = self;
        let mut jitter = fastrand::Rng::with_seed(roster.environment.seed ^ member.server.id);
        loop {
            let settled = self.probe().await;
            self.log_overflow();
            let pause = member.health.borrow().pause(&roster.pool.config().health);
            let pause = if settled { pause } else { pause.min(REPLAY_AGAIN) };
            let pending = member.pending_flush.get().filter(|_| member.is_up());
            let pause = pending.map_or(pause, |flush| pause.min(flush.pause()));
            // Proxies that started together should not probe together.
            let pause = pause.mul_f64(1.0 - jitter.f64() / 10.0);
            let _ = timeout(pause, member.probe_now.notified()).await;
        }
    }

    /// Probes once and acts on the result. Returns false if a server that is up still has stale keys.
    async fn probe(&self) -> bool {
        let Self { roster, member } = *self;
        let (pool, server, began) = (&roster.pool, &member.server, Instant::now());
        let probe = member.link.borrow().send(Ask::Order(Order::Version));
        let (answer, cause) = probe.await;
        delayed_flush::owe_if_due(pool, member);
        if answer.is_err() {
            let cause = cause.as_deref().unwrap_or_default();
            ejection::count_failure(roster, member, Source::Probe, began, cause);
            return true;
        }
        if !pool.identities().is_checked(server.id) {
            newcomer::check(roster, member).await;
        }
        member.answered.send_replace(Some(began));
        let (served, config) = (server.take_served(), pool.config());
        let fit = member.health.borrow_mut().answered(served, Instant::now(), &config.health);
        let up = member.is_up();
        if (up || fit) && !pool.journal.acquit(server) {
            // Unconfirmed writes that waited for this probe are settled first.
            tokio::task::yield_now().await;
            self.log_overflow();
        }
        let replay = Replay { roster, member };
        if up {
            let settled = pool.journal.acquit(server)
                // Asking ten times a second would not change a refusal.
                || replay.run().await.is_ok_and(|done| pool.journal.acquit(server) || done.refused);
            if !pool.journal.owes_flush(server) {
                // It is tried again after the next probe.
                let _ = delayed_flush::pass_on(roster, member).await;
            }
            return settled;
        }
        if fit && let Ok(done) = replay.run().await {
            ejection::readmit(roster, member, done.deleted);
            return pool.journal.acquit(server);
        }
        true
    }

    fn log_overflow(&self) {
        let pool = &self.roster.pool;
        let overflow = {
            let mut journal = pool.journal.lock();
            journal.keep_to_limit(Instant::now());
            journal.take_overflow(self.member.server.id)
        };
        let consequence = match overflow {
            None => return,
            Some(Overflow::Flush) => "the server will be flushed before it serves again",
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
