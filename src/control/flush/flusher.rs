//! Empties one server.
//!
//! memcached's own flush is not to be taken at its word. It may be refused, and from 1.6.25 it passes
//! over items that were read in the same second. So a server counts as flushed only when one of the ways
//! here has worked.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use super::pending::PendingFlush;
use crate::{
    control::{
        context::JobContext,
        ejection,
        fleet::sync::NoticeSync,
        listing::{self, Obstacle},
        member::Member,
    },
    pool::fleet::keys,
    protocol::{
        Error, Expiry, Failure, Flush, LastFlush, OwnedReply, ServerCommand, StatsGroup, StoreVerb,
    },
    request::{ask, reserved::Items},
};

/// How often to look again at a server's clock, or for a crawler that is busy.
const POLL: Duration = Duration::from_millis(20);
/// memcached's clock ticks in seconds, and it finishes with a read within one.
const TICK: Duration = Duration::from_millis(1100);
/// The longest that a client's flush spends on the items that it passed over, whatever `timeout` is.
const CLEAN_UP: Duration = Duration::from_secs(2);
/// Longer than a client's flush takes, and not so long that one whose proxy dies holds up refills and moves.
const PAUSE: Expiry = Expiry(4);

const EMPTIED_BY_KEY: &str = "server refuses flush_all, so its keys are deleted one by one";
const MAY_BE_OLD: &str = "server refuses flush_all, so it may serve old values";
const STAYS_OUT: &str = "it holds old values, and can neither be flushed nor list its keys; \
    restart it (for a proxy, flush its servers and restart mcring), \
    or accept them with journal.flush_on_overflow = false";

/// Deletes what a quick flush of these servers has passed over. Whatever else is listed was written while the client
/// still waited, and may go too.
///
/// Such an item may have been copied to any other server since. In that case all of them are listed, and only
/// once no more can be copied.
pub async fn delete_passed_over(context: &JobContext, flushed: &[Flusher<'_>]) {
    let can = |flusher: &Flusher<'_>| flusher.member.server.abilities();
    let listable = flushed.iter().filter(|it| can(it).is_some_and(|can| can.metadump));
    let leaky = listable.clone().filter(|it| can(it).is_some_and(|can| can.flush == Flush::Leaky));
    let clean_up = async {
        let are_empty = join_all(leaky.clone().map(Flusher::is_empty)).await;
        let unclean = leaky.clone().zip(are_empty).filter(|(_, it)| matches!(it, Ok(false)));
        let mut unclean: Vec<_> = unclean.map(|(flusher, _)| flusher).collect();
        if !unclean.is_empty() && may_be_copying(context) {
            unclean = listable.collect();
            join_all(unclean.iter().map(|flusher| flusher.pause_copying(true))).await;
        }
        let delete_listed = async |flusher: &Flusher<'_>| {
            while let Err(Obstacle::Busy) = flusher.delete_listed().await {
                sleep(POLL).await;
            }
        };
        join_all(unclean.into_iter().map(delete_listed)).await;
    };
    if leaky.clone().next().is_some() {
        let _ = timeout(context.pool.config().timeout.min(CLEAN_UP), clean_up).await;
        join_all(flushed.iter().map(|flusher| flusher.pause_copying(false))).await;
    }
}

/// Whether a refill, or another proxy's move, may take an item from one server to another.
pub fn may_be_copying(context: &JobContext) -> bool {
    let topology = context.pool.topology();
    topology.layout.placement.replicas() > 1
        || (context.pool.has_other_proxies() && topology.layouts().nth(1).is_some())
}

pub struct Flusher<'a> {
    pub context: &'a JobContext,
    pub member: &'a Member,
}

impl Flusher<'_> {
    /// For a client that waits, and that then has [`delete_passed_over`] run. The sure way would lose every write for
    /// a second.
    pub async fn flush_quickly(&self) -> Result<(), Error> {
        self.flush(Expiry(0)).await
    }

    /// Keeps every proxy from copying this server's items to one that has been flushed already. A flush ends that.
    pub async fn pause_copying(&self, is_paused: bool) {
        let Self { context, member } = *self;
        if may_be_copying(context) && member.is_healthy() && member.server.keeps_notices() {
            let (items, key) = (Items(context, &member.server), keys::flush());
            // A server that fails here fails its flush too.
            let _ = match is_paused {
                true => items.store(StoreVerb::Set, &key, b"", PAUSE).await.map(drop),
                false => items.delete(&key).await,
            };
        }
    }

    pub async fn flush_if_owed(&self) -> Result<(), Error> {
        let Self { context, member } = *self;
        let (pool, server) = (&context.pool, &member.server);
        let Some(owed) = pool.journal.lock().owed_flush(server.id) else { return Ok(()) };
        let abilities = ask::abilities(context, server).await?;
        let flushed = match abilities.flush {
            Flush::Refused => Err(Error::Refused(OwnedReply::flush_not_allowed())),
            flush => self.flush_surely(flush).await,
        };
        if let Err(Error::Refused(_)) = flushed {
            if abilities.metadump {
                member.warn_once(pool, EMPTIED_BY_KEY);
                // A listing may miss an item that changes its place in the meantime.
                for _ in 0..2 {
                    self.delete_listed().await.map_err(|_| Failure::Unconfirmed)?;
                }
            } else if abilities.proxy || !self.has_only_notices().await? {
                if pool.config().journal.flush_on_overflow {
                    ejection::keep_out(context, member, STAYS_OUT);
                    return flushed;
                }
                warn!(pool = pool.name(), server = member.label(), "{MAY_BE_OLD}");
            }
        } else {
            flushed?;
        }
        pool.journal.lock().flushed(server.id, owed);
        Ok(())
    }

    async fn flush_surely(&self, flush: Flush) -> Result<(), Error> {
        let Self { context, member } = *self;
        // This flush cancels a delayed one, whoever asked for that.
        member.server.stats_cache.forget();
        if let LastFlush::Pending(left) = ask::last_flush(context, &member.server).await? {
            let again = PendingFlush::at(Instant::now() + left);
            member.pending_flush.update(|told| told.or(Some(again)));
        }
        self.flush(Expiry(0)).await?;
        if flush == Flush::Leaky && !self.is_empty().await? {
            // This hides all that is touched until the server's clock next ticks, so no read can save an
            // item. One that was read just before may still be marked as used after the tick, which the
            // last flush catches. Sent before the tick, that would uncover the others again.
            self.flush(Expiry(1)).await?;
            let flushed_at = self.stat("uptime").await?;
            sleep(TICK).await;
            while flushed_at.is_some() && self.stat("uptime").await? == flushed_at {
                sleep(POLL).await;
            }
            self.flush(Expiry(0)).await?;
        }
        Ok(())
    }

    async fn flush(&self, delay: Expiry) -> Result<(), Error> {
        ask::command(self.context, &self.member.server, ServerCommand::Flush(delay)).await.map(drop)
    }

    async fn stat(&self, name: &str) -> Result<Option<u64>, Error> {
        Ok(ask::stats(self.context, &self.member.server, StatsGroup::General).await?.number(name))
    }

    async fn is_empty(&self) -> Result<bool, Error> {
        Ok(self.stat("curr_items").await? == Some(0))
    }

    async fn has_only_notices(&self) -> Result<bool, Error> {
        let Self { context, member } = *self;
        // Other proxies may have been using it since its restart.
        member.own_items.of_sync.set(0);
        NoticeSync { context, member }.exchange().await?;
        Ok(self.stat("curr_items").await?.is_some_and(|all| all <= member.own_items.count()))
    }

    /// Deletes every key that the server lists.
    async fn delete_listed(&self) -> Result<(), Obstacle> {
        listing::delete(self.context, self.member, |_| true).await
    }
}
