//! Empties servers: for a client's `flush_all`, and where the journal owes one a flush.
//!
//! memcached's own flush is not to be taken at its word. It may be refused, and from 1.6.25 it passes
//! over items that were read in the same second. So a server counts as flushed only when one of the ways
//! here has worked.

use std::{
    rc::Rc,
    sync::atomic::Ordering::SeqCst,
    time::{Duration, SystemTime},
};

use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use super::{
    Answer, Cluster, Error, delayed_flush::DelayedFlush, keeper::Keeper, listing::Obstacle,
};
use crate::protocol::{
    Command, Expiry, Failure, Flush, KeyBuf, LastFlush, Order, OwnedReply, StatsGroup,
};

/// How often to look again at a server's clock, or for a crawler that is busy.
const POLL: Duration = Duration::from_millis(20);
/// memcached's clock ticks in seconds, and it finishes with a read within one.
const TICK: Duration = Duration::from_millis(1100);
/// The longest that a client's flush spends on the items that it passed over, whatever `timeout` is.
const CLEAN_UP: Duration = Duration::from_secs(2);
/// The deletes that are on their way at once.
const BATCH: usize = 250;

pub(super) const KEEPS_ITEMS: &str = "server refuses flush_all, so it keeps its items";
const EMPTIED_BY_KEY: &str = "server refuses flush_all, so its keys are deleted one by one";
const MAY_BE_OLD: &str = "server refuses flush_all, so it may serve old values";
const STAYS_OUT: &str = "it holds old values, and can neither be flushed nor list its keys; \
    restart it (for a proxy, flush its servers and restart mcring), \
    or accept them with journal.flush_on_overflow = false";

impl Cluster {
    /// A client's `flush_all`. It has succeeded only if it has on every server of the present layout.
    pub(super) async fn flush(self: &Rc<Self>, delay: Expiry) -> Answer {
        // No item may be on its way between two servers.
        let _closed = self.gate.write().await;
        let left = delay.remaining(SystemTime::now()).filter(|&left| left > DelayedFlush::SLACK);
        let at = left.map(|left| Instant::now() + left);
        self.flush_at.set(at);
        let keepers: Vec<_> = self.keepers.borrow().values().cloned().collect();
        let flushes = keepers.into_iter().map(|keeper| {
            let (cluster, id) = (self.clone(), keeper.server.id);
            (id, tokio::task::spawn_local(async move { cluster.flush_one(&keeper, at).await }))
        });
        let mut verdicts = Vec::new();
        for (id, flush) in flushes.collect::<Vec<_>>() {
            let verdict = flush.await.unwrap_or(Err(Failure::Closed.into()));
            verdicts.extend(self.pool.topology().layout.has(id).then_some(verdict));
        }
        self.pool.figures.forget();
        verdicts.into_iter().reduce(Result::and).unwrap_or(Err(Failure::Ejected.into()))?;
        Ok(Some(OwnedReply::ok()))
    }

    /// A server that could have been flushed, and was not, is flushed before it serves again.
    async fn flush_one(&self, keeper: &Keeper, at: Option<Instant>) -> Result<(), Error> {
        let server = &keeper.server;
        self.owe_flush_if_due(keeper);
        let was_due = keeper.delayed_flush.take().filter(|flush| flush.is_due());
        let kept = || DelayedFlush::at(at.unwrap_or_else(Instant::now));
        keeper.figures.forget();
        let is_up = keeper.health.borrow().is_up();
        let abilities = match (is_up, server.profile()) {
            (true, _) => self.abilities(server).await,
            (false, Some(profile)) => Ok(profile.abilities),
            // Whether it can be flushed shows when it first answers.
            (false, None) => {
                keeper.delayed_flush.set(was_due.or(Some(kept())));
                return Err(Failure::Ejected.into());
            }
        };
        if abilities.as_ref().is_ok_and(|abilities| abilities.flush == Flush::Refused) {
            if server.leaving.load(SeqCst) {
                // The client does not hear of this refusal, so the items must be put out of reach.
                keeper.delayed_flush.set(Some(kept()));
                self.owe_flush_if_due(keeper);
                keeper.hurry.notify_one();
            } else {
                self.warn_once(server, KEEPS_ITEMS);
            }
            let refusal = Error::Refused(OwnedReply::flush_not_allowed());
            return Err(if is_up { refusal } else { Failure::Ejected.into() });
        }
        if let Some(at) = at {
            return self.delay_flush(keeper, at).await;
        }
        let flushed = async {
            let abilities = abilities?;
            if !is_up {
                return Err(Failure::Ejected.into());
            }
            self.order(server, Order::Flush(Expiry(0))).await?;
            if abilities.flush == Flush::Leaky && abilities.metadump {
                let _ = timeout(self.config().timeout.min(CLEAN_UP), self.clean_up(keeper)).await;
            }
            Ok(())
        }
        .await;
        if let Err(Error::Failed(_)) = flushed {
            self.pool.against(server).owe_flush(server.id);
        }
        flushed
    }

    /// Deletes what a flush has just passed over. Whatever else is listed was written while the client
    /// still waited, and may go too. The sure way would lose every write for a second.
    async fn clean_up(&self, keeper: &Keeper) {
        if matches!(self.is_empty(keeper).await, Ok(false)) {
            while let Err(Obstacle::Busy) = self.delete_listed(keeper).await {
                sleep(POLL).await;
            }
        }
    }

    pub(super) async fn flush_if_owed(&self, keeper: &Keeper) -> Result<(), Error> {
        let server = &keeper.server;
        let Some(owed) = self.pool.journal().owed_flush(server.id) else { return Ok(()) };
        let abilities = self.abilities(server).await?;
        let flushed = match abilities.flush {
            Flush::Refused => Err(Error::Refused(OwnedReply::flush_not_allowed())),
            flush => self.flush_surely(keeper, flush).await,
        };
        if let Err(Error::Refused(_)) = flushed {
            if abilities.metadump {
                self.warn_once(server, EMPTIED_BY_KEY);
                // A listing may miss an item that changes its place in the meantime.
                for _ in 0..2 {
                    self.delete_listed(keeper).await.map_err(|_| Failure::Unconfirmed)?;
                }
            } else if abilities.proxy || !self.is_empty(keeper).await? {
                if self.config().journal.flush_on_overflow {
                    self.keep_out(keeper, STAYS_OUT);
                    return flushed;
                }
                warn!(pool = self.name(), server = *keeper.label.borrow(), "{MAY_BE_OLD}");
            }
        } else {
            flushed?;
        }
        self.pool.journal().flushed(server.id, owed);
        Ok(())
    }

    async fn flush_surely(&self, keeper: &Keeper, flush: Flush) -> Result<(), Error> {
        let server = &keeper.server;
        // This flush cancels a delayed one, whoever asked for that.
        keeper.figures.forget();
        if let LastFlush::Pending(left) = self.last_flush(keeper).await? {
            keeper
                .delayed_flush
                .update(|told| told.or(Some(DelayedFlush::at(Instant::now() + left))));
        }
        self.order(server, Order::Flush(Expiry(0))).await?;
        if flush == Flush::Leaky && !self.is_empty(keeper).await? {
            // This hides all that is touched until the server's clock next ticks, so no read can save an
            // item. One that was read just before may still be marked as used after the tick, which the
            // last flush catches. Sent before the tick, that would uncover the others again.
            self.order(server, Order::Flush(Expiry(1))).await?;
            let uptime = async || {
                Ok::<_, Error>(self.ask_stats(server, StatsGroup::General).await?.number("uptime"))
            };
            let flushed_at = uptime().await?;
            sleep(TICK).await;
            while flushed_at.is_some() && uptime().await? == flushed_at {
                sleep(POLL).await;
            }
            self.order(server, Order::Flush(Expiry(0))).await?;
        }
        Ok(())
    }

    async fn is_empty(&self, keeper: &Keeper) -> Result<bool, Error> {
        let stats = self.ask_stats(&keeper.server, StatsGroup::General).await?;
        Ok(stats.number("curr_items") == Some(0))
    }

    /// Deletes every key that the server lists.
    async fn delete_listed(&self, keeper: &Keeper) -> Result<(), Obstacle> {
        loop {
            let batch = self.list(&keeper.server, |_| true).await?;
            for keys in batch.keys.chunks(BATCH) {
                let delete =
                    |key: &KeyBuf| self.call(&keeper.server, Command::delete(key.as_key()).into());
                for deleted in keys.iter().map(delete).collect::<Vec<_>>() {
                    deleted.await.map_err(|_| Obstacle::Failed)?;
                }
            }
            if batch.whole {
                return Ok(());
            }
        }
    }
}
