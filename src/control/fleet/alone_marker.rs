//! Lets the only proxy of a pool with replicas write to the copies without checks, and has the next proxy wait
//! until that has stopped.
//!
//! The lone proxy keeps an item on the servers. It relies on that only once the item has been there for so long that
//! any proxy which started without seeing it has been counted.

use std::{ops::Range, time::Duration};

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::{
    control::{context::JobContext, environment::Safeguard, member::Member},
    pool::fleet::{READ_EVERY, SPREAD, keys},
    protocol::{Error, Expiry, KeyBuf, StoreVerb},
    request::reserved::Items,
};

const LIFE: Expiry = Expiry(3);
/// What is certain of that life, as a server's clock may tick at once.
const TERM: Duration = Duration::from_millis(1800);
const POLL: Duration = Duration::from_millis(50);

pub struct AloneMarker<'a> {
    pub context: &'a JobContext,
}

impl AloneMarker<'_> {
    pub async fn run(self) {
        let JobContext { pool, fleet, environment, .. } = self.context;
        if !environment.has(Safeguard::CopyChecks) {
            return pool.sole_proxy.extend_to(Instant::now() + Duration::from_hours(1));
        }
        let mut changes = fleet.subscribe();
        loop {
            while !self.is_alone() {
                changes.changed().await;
            }
            // The time for which the item is known to be there without a break.
            let mut shown = None::<Range<Instant>>;
            while self.is_alone() {
                let began = Instant::now();
                let stored = self.show(true).await;
                let unbroken = shown.filter(|shown| Instant::now() < shown.end);
                let since = unbroken.map_or_else(Instant::now, |shown| shown.start);
                let is_stored = !stored.is_empty() && stored.iter().all(Result::is_ok);
                shown = is_stored.then_some(since..began + TERM);
                if shown.is_some() && since.elapsed() > SPREAD && self.is_alone() {
                    pool.sole_proxy.extend_to(began + TERM);
                }
                let joined = async {
                    while self.is_alone() {
                        changes.changed().await;
                    }
                };
                let _ = timeout(fleet.random.jittered(READ_EVERY * 3 / 4), joined).await;
            }
            pool.sole_proxy.end();
            self.show(false).await;
        }
    }

    /// For a proxy that has been counted, and has yet to serve.
    pub async fn outwait_another(&self) {
        let is_shown = async || {
            let found = self
                .on_each(async |member, key| Items(self.context, &member.server).get(key).await)
                .await;
            found.iter().any(|item| matches!(item, Ok(Some(_))))
        };
        let gone = async {
            while self.context.pool.has_other_proxies() && is_shown().await {
                sleep(POLL).await;
            }
        };
        // By then it has counted this proxy, or has stopped relying on its marker.
        let _ = timeout(SPREAD + TERM, gone).await;
    }

    async fn show(&self, is_alone: bool) -> Vec<Result<(), Error>> {
        self.on_each(async |member, key| {
            let items = Items(self.context, &member.server);
            member.own_items.has_alone_marker.set(is_alone);
            match is_alone {
                true => items.store(StoreVerb::Set, key, b"", LIFE).await.map(drop),
                false => items.delete(key).await,
            }
        })
        .await
    }

    fn is_alone(&self) -> bool {
        let JobContext { pool, fleet, .. } = self.context;
        fleet.group.current.get().is_some()
            && !pool.has_other_proxies()
            && pool.config().copies() > 1
    }

    async fn on_each<T>(
        &self,
        ask: impl AsyncFn(&Member, &KeyBuf) -> Result<T, Error>,
    ) -> Vec<Result<T, Error>> {
        let Some(key) = self.context.fleet.id().map(keys::alone) else { return Vec::new() };
        let mut members = self.context.members.all();
        members.retain(|it| {
            it.is_up() && it.health.borrow().has_answered_last_probe() && it.server.keeps_notices()
        });
        join_all(members.iter().map(|member| ask(member, &key))).await
    }
}
