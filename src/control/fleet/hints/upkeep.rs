//! Looks after the hints that this proxy has for one server.
//!
//! While it is a list's only writer, its journal has all that the list has. So if the list is lost it can leave
//! the hints again, which spares the server a flush, and if it is alone it needs no replay.

use std::{collections::BTreeMap, rc::Rc, sync::atomic::Ordering::Relaxed, time::Duration};

use futures_util::future::{join, join_all};
use tokio::time::{Instant, sleep};

use super::opener::read_head;
use crate::{
    control::{context::JobContext, fleet::sync, member::Member},
    pool::fleet::{Id, List, ListState, OVERDUE, READ_EVERY, hint_items::Head, keys},
    protocol::{Error, Failure, KeyBuf, StoreVerb},
    request::{
        Hint,
        reserved::{Items, LONG},
    },
};

const BATCH: usize = 250;
/// How soon it looks again at a list that it is about to withdraw.
const SOON: Duration = Duration::from_millis(100);

/// Stand-in copies that did not fit in the journal still have their hints, and a replay deletes them. Once no
/// list waits on their server, it need not be kept from standing in, nor be flushed at an edit.
pub fn account_for_unlisted_copies(context: &JobContext) {
    let (pool, fleet) = (&context.pool, &context.fleet);
    let servers = pool.journal.lock().with_unlisted(Instant::now());
    for member in servers.into_iter().filter_map(|id| context.members.get(id)) {
        let (server, id) = (&member.server, member.in_fleet.id.get());
        let held: Vec<_> = fleet
            .board()
            .waiting()
            .map(|(list, _)| list)
            .filter(|list| Some(list.holder) == id)
            .collect();
        if held.is_empty() && server.keeps_notices() && !pool.hints.any_skipped.load(Relaxed) {
            pool.journal.lock().forget_unlisted(server.id);
        }
        held.iter().for_each(|list| fleet.rely_on_hints(list.missed));
    }
}

pub struct HintUpkeep<'a> {
    pub context: &'a JobContext,
    pub member: &'a Member,
}

impl HintUpkeep<'_> {
    pub async fn run(self) {
        join(self.keep_hints(), self.report_sizes()).await;
    }

    async fn keep_hints(&self) {
        let (fleet, mut left_again) = (&self.context.fleet, BTreeMap::new());
        let mut hinted_at = Instant::now();
        loop {
            self.until_needed().await;
            let lists = fleet.lists_for(&self.member.in_fleet);
            left_again.retain(|id, _| lists.iter().any(|list| list.id == *id));
            let mut is_news = false;
            for list in lists.into_iter().filter(|list| list.writer == Some(fleet.me)) {
                is_news |= self.withdraw_if_due(list, &mut left_again).await;
            }
            if is_news {
                sync::announce(self.context).await;
            }
            // The journal's replay is quicker for a server that is up. What fails here is tried again.
            if !self.member.is_up() {
                self.hint_failed_writes_again(&mut hinted_at);
                let _ = self.hint_the_rest().await;
            }
            sleep(SOON).await;
        }
    }

    /// With replicas, a write that has failed on one copy is acknowledged by another. Should the network deliver it
    /// after all, other proxies could read it in place of a newer one until this proxy reached the server again.
    fn hint_failed_writes_again(&self, last: &mut Instant) {
        let pool = &self.context.pool;
        if last.elapsed() >= READ_EVERY && pool.has_other_proxies() && pool.config().copies() > 1 {
            pool.journal.lock().unhint_failed(self.member.server.id);
            *last = Instant::now();
        }
    }

    async fn until_needed(&self) {
        let (fleet, member) = (&self.context.fleet, self.member);
        let mut changes = fleet.subscribe();
        while !fleet.is_on.get() || (member.is_up() && fleet.lists_for(&member.in_fleet).is_empty())
        {
            self.context.pool.report().fleet.hints_waiting.remove(&member.server.id);
            changes.changed().await;
        }
    }

    /// Leaves hints for the stale keys that have none, such as those of writes that failed.
    async fn hint_the_rest(&self) -> Result<(), Error> {
        let (pool, missed) = (&self.context.pool, &*self.member.server);
        let leave = async |key: &KeyBuf| {
            let holder = {
                let topology = pool.topology();
                let up =
                    topology.present().iter().filter(|peer| peer.is_up).map(|peer| &peer.server);
                let mut holders = topology.target(key.as_key()).into_iter().chain(up);
                holders.find(|holder| holder.keeps_notices() && holder.id != missed.id).cloned()
            };
            let holder = &*holder.ok_or(Failure::Ejected)?;
            Hint { key, missed, holder }.leave(self.context).await?;
            pool.journal.lock().hinted(missed.id, key.as_key());
            Ok::<_, Error>(())
        };
        loop {
            let keys = pool.journal.lock().unhinted(missed.id, BATCH);
            join_all(keys.iter().map(leave)).await.into_iter().collect::<Result<(), _>>()?;
            if keys.len() < BATCH {
                return Ok(());
            }
        }
    }

    /// Returns whether it has withdrawn the list. `left_again` has the lists whose hints are being left again,
    /// each with when that was done.
    async fn withdraw_if_due(
        &self,
        list: List,
        left_again: &mut BTreeMap<Id, Option<Instant>>,
    ) -> bool {
        let is_done = match self.holder_of(list).filter(|_| list.state == ListState::Open) {
            Some(holder) => {
                left_again.remove(&list.id);
                self.is_covered_by_journal(list, &holder) && self.close(list, &holder).await.is_ok()
            }
            None => self.leave_again(list, left_again),
        };
        // The board may have changed during the wait.
        is_done
            && self.context.fleet.board().list(list.id).is_some_and(|now| now.writer == list.writer)
            && self.context.fleet.advance_list(list, ListState::Withdrawn)
    }

    /// Whether this proxy is alone, and its journal's replay has already deleted every key of the list.
    fn is_covered_by_journal(&self, list: List, holder: &Member) -> bool {
        self.context.fleet.is_private(&list) && self.member.is_up() && {
            let journal = self.context.pool.journal.lock();
            journal.is_clean(self.member.server.id)
                && journal.is_clean(holder.server.id)
                && !journal.with_unlisted(Instant::now()).contains(&holder.server.id)
        }
    }

    /// Has the hints of a list that is lost, or out of reach, left again from the journal. Returns whether that is done,
    /// so that the list can go.
    fn leave_again(&self, list: List, left_again: &mut BTreeMap<Id, Option<Instant>>) -> bool {
        let (pool, server) = (&self.context.pool, self.member.server.id);
        let mut journal = pool.journal.lock();
        let done_at = left_again.entry(list.id).or_insert_with(|| {
            journal.unhint(server);
            None
        });
        let has_all = journal.unhinted(server, 1).is_empty()
            && journal.dropped(server).is_none()
            && journal.owed_flush(server).is_none();
        // Other proxies take those hints for new ones, and would serve their old values until they
        // are overdue. So this list keeps the server out for that long.
        has_all
            && (done_at.get_or_insert_with(Instant::now).elapsed() >= OVERDUE
                || !pool.has_other_proxies())
    }

    /// Deletes the list's items, apart from a head that says that it is closed. A server that was away may still
    /// have the list as open in its notice, and a missing head would then count as a loss.
    async fn close(&self, list: List, holder: &Member) -> Result<(), Error> {
        let (items, writer) =
            (Items(self.context, &holder.server), self.context.pool.hints.of_list(list.id));
        let Head { round, .. } = read_head(self.context, holder, list).await?.unwrap_or_default();
        let closed = Head { round, replayed: round, closed: true };
        items.store(StoreVerb::Set, &keys::head(list.id), &closed.to_bytes(), LONG).await?;
        let pages = writer.iter().flat_map(|writer| writer.pages()).map(keys::page);
        items.delete_all(pages.chain([keys::index(list.id, round), keys::size(list.id)])).await
    }

    fn holder_of(&self, list: List) -> Option<Rc<Member>> {
        self.context.members.find(list.holder).filter(|holder| holder.is_healthy())
    }

    /// Tells operators how many hints wait. It also finds lists that are lost while their writers may still be
    /// there to leave them again.
    async fn report_sizes(&self) {
        let (pool, fleet) = (&self.context.pool, &self.context.fleet);
        let size = async |list: List| {
            let holder = self.holder_of(list).filter(|_| list.state == ListState::Open)?;
            let (items, key) = (Items(self.context, &holder.server), keys::size(list.id));
            let added = pool.hints.of_list(list.id).map_or(0, |writer| writer.take_unreported());
            let size = async {
                match added {
                    0 => items.get(&key).await.ok()??.number(),
                    _ => items.count(&key, added.cast_signed()).await.ok()?,
                }
            };
            join(size, read_head(self.context, &holder, list)).await.0
        };
        loop {
            self.until_needed().await;
            let sizes =
                join_all(fleet.lists_for(&self.member.in_fleet).into_iter().map(size)).await;
            // A list that cannot be read has at least one.
            let waiting =
                sizes.into_iter().map(|size| size.unwrap_or(1)).fold(0, u64::saturating_add);
            pool.report().fleet.hints_waiting.insert(self.member.server.id, waiting);
            sleep(fleet.random.jittered(fleet.period())).await;
        }
    }
}
