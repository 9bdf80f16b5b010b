//! Sees that every server has a `flush_all` with a delay, also one that joins, restarts or returns later.
//!
//! The time is left with the server, so that it outlives this process. But memcached keeps one flush
//! time, and setting a later one uncovers the items that the last flush only hid. So a server that has
//! been flushed before first reclaims those. Until a server has the time, the proxy keeps it.

use std::{
    rc::Rc,
    sync::atomic::Ordering::SeqCst,
    time::{Duration, SystemTime},
};

use tokio::time::{Instant, sleep};

use super::{Cluster, Error, flush::KEEPS_ITEMS, keeper::Keeper};
use crate::protocol::{Expiry, Failure, Flush, Kind, LastFlush, Order, StatsGroup};

const POLL: Duration = Duration::from_millis(10);

/// A flush that one server has yet to be told of.
#[derive(Clone, Copy, PartialEq)]
pub struct DelayedFlush {
    at: Instant,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    New,
    /// The crawler is reclaiming the items of the flush that has this time on the server's clock.
    Reclaiming(u64),
    /// The server cannot be told, so it is flushed from here when the time comes.
    Kept,
}

impl DelayedFlush {
    /// memcached's own delayed flush comes at least this early.
    pub const SLACK: Duration = Duration::from_secs(1);

    pub fn at(at: Instant) -> Self {
        Self { at, stage: Stage::New }
    }

    /// How soon it needs another step.
    pub fn pause(self) -> Duration {
        match self.stage {
            Stage::Kept => self.left().saturating_sub(Self::SLACK),
            Stage::New | Stage::Reclaiming(_) => 5 * POLL,
        }
    }

    pub fn is_due(self) -> bool {
        self.left() <= Self::SLACK
    }

    fn left(self) -> Duration {
        self.at.saturating_duration_since(Instant::now())
    }
}

impl Cluster {
    /// Returns when the server has been told, or after `timeout` if that is well under way.
    pub(super) async fn delay_flush(&self, keeper: &Keeper, at: Instant) -> Result<(), Error> {
        keeper.delayed_flush.set(Some(DelayedFlush::at(at)));
        keeper.hurry.notify_one();
        let deadline = Instant::now() + self.config().timeout;
        loop {
            match keeper.delayed_flush.get().map(|flush| flush.stage) {
                _ if !keeper.health.borrow().is_up() => return Err(Failure::Ejected.into()),
                None | Some(Stage::Kept) => return Ok(()),
                Some(_) if Instant::now() < deadline => sleep(POLL).await,
                Some(Stage::Reclaiming(_)) => return Ok(()),
                Some(Stage::New) => return Err(Failure::Timeout.into()),
            }
        }
    }

    /// For a server that has just joined or restarted, and so has heard of no flush.
    pub(super) fn inherit_flush(&self, keeper: &Keeper) {
        if let Some(at) = self.flush_at.get().filter(|&at| at > Instant::now()) {
            keeper.delayed_flush.set(Some(DelayedFlush::at(at)));
        }
    }

    /// Turns a flush that the server was never told of into one that it is owed, once it is due.
    pub(super) fn owe_flush_if_due(&self, keeper: &Keeper) {
        let (server, can) = (&keeper.server, keeper.server.profile().map(|known| known.abilities));
        let awaits_first_answer = can.is_none() && !keeper.health.borrow().is_up();
        if awaits_first_answer || !keeper.delayed_flush.get().is_some_and(DelayedFlush::is_due) {
            return;
        }
        keeper.delayed_flush.set(None);
        // A debt that it can never pay would keep it out for good, over a flush that it would have refused.
        let cannot_be_emptied = can.is_some_and(|can| can.flush == Flush::Refused && !can.metadump);
        if cannot_be_emptied && !server.leaving.load(SeqCst) {
            self.warn_once(server, KEEPS_ITEMS);
        } else {
            self.pool.against(server).owe_flush(server.id);
        }
    }

    /// The same as [`Self::inherit_flush`], for a flush that another proxy took: a neighbour has its time.
    pub(super) async fn inherit_flush_from_neighbour(&self, keeper: &Keeper) {
        let is_settled = |other: &&Rc<Keeper>| {
            other.server.id != keeper.server.id
                && other.health.borrow().is_up()
                && self.pool.identities().is_checked(other.server.id)
        };
        let neighbour = self.keepers.borrow().values().find(is_settled).cloned();
        let Some(neighbour) = neighbour.filter(|_| !self.config().shared_servers) else { return };
        let known = self.flush_at.get();
        if let Ok(LastFlush::Pending(left)) = self.last_flush(&neighbour).await
            && self.flush_at.get() == known
        {
            let flush = DelayedFlush::at(Instant::now() + left);
            keeper.delayed_flush.update(|told| told.or(Some(flush)));
        }
    }

    /// Takes one step towards telling the server. Only its own task calls this, between the flushes that
    /// it is owed, so that none comes between a look at its flush time and the setting of another.
    pub(super) async fn pass_on_flush(&self, keeper: &Keeper) -> Result<(), Error> {
        let server = &keeper.server;
        let flush = keeper.delayed_flush.get().filter(|flush| flush.stage != Stage::Kept);
        let Some(flush) = flush else { return Ok(()) };
        let abilities = self.abilities(server).await?;
        keeper.figures.forget();
        let last_flush = self.last_flush(keeper).await?;
        let general = keeper.figures.last(StatsGroup::General);
        let is_crawling = general.and_then(|stats| stats.number("lru_crawler_running")) == Some(1);
        // A client may have sent another flush meanwhile.
        let is_current = || keeper.delayed_flush.get() == Some(flush);
        let stage = match last_flush {
            _ if !is_current() => return Ok(()),
            LastFlush::Past(_) if !abilities.crawler => Some(Stage::Kept),
            LastFlush::Past(_) if is_crawling && flush.stage != Stage::New => return Ok(()),
            LastFlush::Past(time) if flush.stage != Stage::Reclaiming(time) => {
                match self.order(server, Order::Crawl).await {
                    Ok(Some(reply)) if reply.kind == Kind::Ok => Some(Stage::Reclaiming(time)),
                    // Somebody else's crawl may have begun before the flush.
                    Ok(_) => Some(Stage::Reclaiming(0)),
                    Err(Error::Refused(_)) => Some(Stage::Kept),
                    Err(failure) => return Err(failure),
                }
            }
            _ if abilities.flush == Flush::Refused => Some(Stage::Kept),
            _ => {
                let delay = Expiry::after(flush.left(), SystemTime::now());
                match self.order(server, Order::Flush(delay)).await {
                    Ok(_) => None,
                    Err(Error::Refused(_)) => Some(Stage::Kept),
                    Err(failure) => return Err(failure),
                }
            }
        };
        if is_current() {
            keeper.delayed_flush.set(stage.map(|stage| DelayedFlush { stage, ..flush }));
            keeper.figures.forget();
        }
        Ok(())
    }

    /// As of a second ago at most.
    pub(super) async fn last_flush(&self, keeper: &Keeper) -> Result<LastFlush, Error> {
        let settings = self.recent_stats(keeper, StatsGroup::Settings).await?;
        Ok(settings.and(&*self.recent_stats(keeper, StatsGroup::General).await?).last_flush())
    }
}
