//! The last resort, for hints that are lost: nobody knows which keys the server has missed, so it is flushed.
//! Nor does anybody know which copies its stand-ins have, so those are found in their listings.
//!
//! Only the proxy that has the server's lease comes here, and so it happens once for the whole fleet.

use std::{rc::Rc, time::Duration};

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tracing::warn;

use crate::{
    control::{
        context::JobContext,
        fleet::server::Hold,
        listing::{self, Obstacle},
        member::Member,
    },
    pool::fleet::{List, ListState, SPREAD, keys},
    protocol::{Error, Expiry, Failure, KeyBuf, StoreVerb},
    request::reserved::Items,
};

/// Between two flushes of servers that are in use, since an emptied cache can take a site down.
const SPACING: Expiry = Expiry(60);
/// Longer than the surest flush takes.
const CLAIM: Expiry = Expiry(6);
/// The longest wait for the lists on a server to be closed, before it is flushed or let go.
pub const DRAIN: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(20);

const NOT_FLUSHED: &str = "hints were lost and flushing is off, so the server may serve old values";

/// For a server that has missed a client's `flush_all`. Any proxy that reaches it then flushes it, which this one
/// might do only much later, or never. Returns false if that cannot be left to others.
pub fn leave_flush_to_fleet(context: &JobContext, member: &Member) -> bool {
    let fleet = &context.fleet;
    let is_possible = context.pool.has_other_proxies()
        && may_flush(context, member)
        && member.server.keeps_notices();
    let Some(missed) = member.in_fleet.id.get().filter(|_| is_possible) else { return false };
    // A flush that is still owed for an earlier one may have begun, so this takes its place.
    for list in fleet.lists_for(&member.in_fleet) {
        if (list.holder, list.state) == (missed, ListState::Lost) {
            fleet.advance_list(list, ListState::Closed);
        }
    }
    fleet.merge_list(List {
        id: fleet.random.id(),
        missed,
        holder: missed,
        writer: None,
        state: ListState::Lost,
        spare: context.pool.topology().spare_id(),
    })
}

/// Whether a server holds lists that are being replayed. Once it takes no more hints, those are soon closed.
pub fn holds_lists_in_use(context: &JobContext, holder: &Member) -> bool {
    let is_in_use = |list: List| {
        (Some(list.holder), list.state) == (holder.in_fleet.id.get(), ListState::Open)
            && context.members.find(list.missed).is_some_and(|missed| missed.is_healthy())
    };
    context.fleet.board().waiting().any(|(list, _)| is_in_use(list))
}

/// Whether the server may be flushed though no client has asked for that.
pub fn may_flush(context: &JobContext, member: &Member) -> bool {
    let topology = context.pool.topology();
    topology.config.journal.flush_on_overflow && !topology.is_shared(&member.server)
}

pub struct LostHints<'a> {
    pub context: &'a JobContext,
    pub member: &'a Member,
}

impl LostHints<'_> {
    /// Deals with those of the server's `lists` that cannot be replayed: the lost and the unswept. Returns whether it
    /// has closed any.
    pub async fn recover(&self, lists: &[(List, Instant)]) -> Result<bool, Error> {
        let (context, fleet) = (self.context, &self.context.fleet);
        let needing = |need| lists.iter().filter(move |(list, _)| list.need() == Some(need));
        let close = |list: List| fleet.advance_list(list, ListState::Closed);
        let mut is_news = false;
        if needing(ListState::Unswept).next().is_some() {
            self.sweep_copies(self.member).await?;
            needing(ListState::Unswept).for_each(|&(list, _)| is_news |= close(list));
        }
        // Its writers have to have heard of the loss, or they could add to the list after the flush. A sole
        // writer also uses that time to leave its hints again.
        let has_spread =
            |since: &Instant| !context.pool.has_other_proxies() || since.elapsed() > 2 * SPREAD;
        let (lost, is_due): (Vec<_>, Vec<_>) =
            needing(ListState::Lost).map(|(list, since)| (*list, has_spread(since))).unzip();
        let Some(first) = lost.first().filter(|_| is_due.contains(&true)) else {
            return Ok(is_news);
        };
        // The flush would lose those lists, and their servers would be flushed in turn.
        let is_young = needing(ListState::Lost).all(|(_, since)| since.elapsed() < DRAIN);
        if (is_young && holds_lists_in_use(context, self.member)) || !self.flush(*first).await? {
            return Ok(is_news);
        }
        for (list, _) in lost.into_iter().zip(is_due).filter(|(_, is_due)| *is_due) {
            let holder = context.members.find(list.holder).filter(|holder| holder.is_healthy());
            let is_swept = match holder {
                Some(holder) => self.sweep_copies(&holder).await.is_ok(),
                None => false,
            };
            if !is_swept {
                let (id, state) = (fleet.random.id(), ListState::Unswept);
                fleet.merge_list(List { id, missed: list.holder, writer: None, state, ..list });
            }
            is_news |= close(list);
        }
        Ok(is_news)
    }

    /// Returns false if it has to wait for an earlier flush to be a minute old, or for another proxy.
    async fn flush(&self, list: List) -> Result<bool, Error> {
        let Self { context, member } = *self;
        let (pool, config) = (&context.pool, context.pool.config());
        if !may_flush(context, member) {
            warn!(pool = config.name, server = member.label(), "{NOT_FLUSHED}");
            return Ok(true);
        }
        let key = keys::flushed(context.fleet.id().ok_or(Failure::Ejected)?);
        let mut servers = context.members.all();
        servers.retain(|other| other.is_healthy() && other.server.keeps_notices());
        // Only a proxy that is alone can tell that nobody has been using a server that it had ejected.
        let is_returning =
            matches!(member.in_fleet.hold.get(), Some(Hold::Hints { returning: Some(_) }));
        // With every server out, there is no cache left to spare.
        let is_any_up = pool.topology().present().iter().any(|peer| peer.is_up);
        let is_in_use = is_any_up && (pool.has_other_proxies() || !is_returning);
        let items = || servers.iter().map(|other| Items(context, &other.server));
        if is_in_use {
            let marks = join_all(items().map(async |items| items.get(&key).await)).await;
            if marks.iter().any(|mark| matches!(mark, Ok(Some(_)))) {
                return Ok(false);
            }
        }
        let is_claimed = self.claim(&servers, &keys::flushing(list.id), CLAIM).await
            && (!is_in_use || self.claim(&servers, &key, SPACING).await);
        if !is_claimed {
            return Ok(false);
        }
        pool.journal.owe_flush(&member.server);
        member.probe_now.notify_one();
        while pool.journal.owes_flush(&member.server) {
            if !member.is_healthy() {
                return Err(Failure::Ejected.into());
            }
            sleep(POLL).await;
        }
        if is_in_use {
            let mark =
                async |items: Items<'_, _>| items.store(StoreVerb::Set, &key, b"", SPACING).await;
            join_all(items().map(mark)).await;
        }
        let cause =
            if list.holder == list.missed { "a flush_all was missed" } else { "hints were lost" };
        warn!(
            pool = config.name,
            server = member.label(),
            "{cause}, so the server is flushed for the whole fleet"
        );
        let mut report = pool.report();
        report.fleet.flushes += 1;
        report.history.record(format!("{} flushed, since {cause}", member.label()));
        Ok(true)
    }

    /// Adds an item to all of `servers` but the one that is to be flushed, or to none.
    async fn claim(&self, servers: &[Rc<Member>], key: &KeyBuf, life: Expiry) -> bool {
        let others = || servers.iter().filter(|other| other.server.id != self.member.server.id);
        let items = || others().map(|other| Items(self.context, &other.server));
        let add = async |items: Items<'_, _>| items.store(StoreVerb::Add, key, b"", life).await;
        let claims = join_all(items().map(add)).await;
        if !claims.iter().any(|claimed| matches!(claimed, Ok(false))) {
            return true;
        }
        // Those that it has won would stand in its own way the next time.
        let won = items().zip(claims).filter(|(_, claimed)| matches!(claimed, Ok(true)));
        join_all(won.map(async |(items, _)| items.delete(key).await)).await;
        false
    }

    /// Deletes the keys that `holder` may have as a stand-in. If it cannot list them, they stay until they expire.
    ///
    /// An edit since the hints were left may have made it the owner of such a key, and nothing tells that old copy from
    /// a current item. So it keeps only the keys that it has had since the oldest layout that it is part of.
    async fn sweep_copies(&self, holder: &Member) -> Result<(), Error> {
        let (context, pool) = (self.context, &self.context.pool);
        let is_copy = |key: &KeyBuf| {
            let topology = pool.topology();
            // Not the next layout: its owners have only stand-in copies so far, which the switch would make current.
            let old = topology.old_layouts.iter().rev().map(|old| &old.layout);
            let oldest_first = old.chain([&topology.layout]);
            let joined = oldest_first.clone().position(|layout| layout.has(holder.server.id));
            let layouts = oldest_first.take(joined.map_or(usize::MAX, |position| position + 1));
            !pool.is_placed(&topology, layouts, key.as_key(), &holder.server)
        };
        // On a shared server such a key may be another application's.
        if pool.topology().is_shared(&holder.server) {
            return Ok(());
        }
        match listing::delete(context, holder, is_copy).await {
            Ok(()) | Err(Obstacle::Unsupported) => Ok(()),
            Err(Obstacle::Busy | Obstacle::Failed) => Err(Failure::Unconfirmed.into()),
        }
    }
}
