//! Opens a list of hints for the workers, or joins one that is open.
//!
//! No hint is left on a list before the notices have it, and have this proxy as a writer. So whoever reads a
//! notice that lacks a list knows that the list had no hint at that time.

use futures_util::future::{join, try_join3};
use tokio::time::timeout;
use tracing::warn;

use crate::{
    control::{
        context::JobContext,
        fleet::{census::Census, sync},
        member::Member,
    },
    pool::{
        ServerId,
        fleet::{
            HintWriter, Id, List, ListState, SPREAD,
            hint_items::{self, Head},
            keys,
        },
    },
    protocol::{Answer, Error, Expiry, Failure, KeyBuf, StoreVerb},
    request::reserved::{Items, LONG},
};

/// Up to this many proxies keep lists of their own, which each can make again from its journal if they are lost.
/// More share theirs, so that the notices do not grow with the fleet.
const SMALL_FLEET: u64 = 8;
/// By then a list is in the notices.
const OPENING: Expiry = Expiry(3);

/// After `Ok` the workers have a list that is not the `spent` one, unless that has just ended too.
pub async fn open_list(
    context: &JobContext,
    missed: ServerId,
    holder: ServerId,
    spent: Option<Id>,
) -> Answer {
    let (missed, holder) =
        context.members.get(missed).zip(context.members.get(holder)).ok_or(Failure::Ejected)?;
    let opener = Opener { context, missed: &missed, holder: &holder };
    let opened = timeout(context.pool.config().timeout, opener.open(spent)).await;
    opened.map_err(|_| Failure::Timeout)?.map(|()| None)
}

/// A list's head. If that is missing, the list is marked as lost.
pub async fn read_head(
    context: &JobContext,
    holder: &Member,
    list: List,
) -> Result<Option<Head>, Error> {
    let item = Items(context, &holder.server).get(&keys::head(list.id)).await?;
    let head = item.and_then(|item| Head::parse(item.value()).ok());
    if head.is_none() {
        context.fleet.advance_list(list, ListState::Lost);
    }
    Ok(head)
}

/// A list that takes hints.
struct OpenList {
    id: Id,
    round: u64,
    /// It has been in the notices for so long that every proxy knows of it.
    is_announced: bool,
}

struct Opener<'a> {
    context: &'a JobContext,
    missed: &'a Member,
    holder: &'a Member,
}

impl Opener<'_> {
    async fn open(&self, spent: Option<Id>) -> Result<(), Error> {
        let Self { context, missed, holder } = *self;
        let (pool, fleet) = (&context.pool, &context.fleet);
        let opening =
            holder.opening_lists.borrow_mut().entry(missed.server.id).or_default().clone();
        let _alone = opening.lock().await;
        match pool.hints.get(missed.server.id, holder.server.id) {
            Some(writer) if Some(writer.list) != spent => return Ok(()),
            Some(writer) => self.retire(&writer).await?,
            None => {}
        }
        let ids = missed.in_fleet.id.get().zip(holder.in_fleet.id.get()).zip(fleet.id());
        let ((missed_id, holder_id), fleet_id) = ids.ok_or(Failure::Ejected)?;
        let (writer, spare) = (Some(fleet.me), pool.topology().spare_id());
        let list = |id| List {
            id,
            missed: missed_id,
            holder: holder_id,
            writer,
            state: ListState::Open,
            spare,
        };
        // Proxies that restart during a long outage leave their lists behind.
        let lists =
            fleet.lists_for(&missed.in_fleet).into_iter().filter(|it| it.holder == holder_id);
        let is_shared =
            pool.report().fleet.size > SMALL_FLEET || lists.count() as u64 >= 2 * SMALL_FLEET;
        let OpenList { id, round, is_announced } = match self.find(holder_id, is_shared).await? {
            Some(found) => found,
            None => {
                let opening = keys::opening(spare.unwrap_or(fleet_id), missed_id, holder_id);
                self.create(is_shared.then_some(opening)).await?
            }
        };
        if fleet.merge_list(list(id)) || !is_announced {
            if !sync::announce(context).await {
                return Err(Failure::Unconfirmed.into());
            }
            // A proxy that is not counted by now will read this list before it serves.
            Census::take(context);
        }
        if fleet.board().list(id).is_some_and(|list| list.state == ListState::Open) {
            pool.hints.open(missed.server.id, holder.server.id, id, round, fleet.random.id());
        }
        Ok(())
    }

    /// Stops writing to a list that is too long, or that a worker has found closed or damaged.
    async fn retire(&self, writer: &HintWriter) -> Result<(), Error> {
        let (pool, fleet) = (&self.context.pool, &self.context.fleet);
        let list = fleet.board().list(writer.list);
        if let Some(list) = list {
            if pool.hints.overflows(writer) {
                if self.missed.warned.is_first("hints overflowed") {
                    warn!(pool = pool.name(), server = self.missed.label(), "hints overflowed");
                }
                self.replace_lost(List { writer: None, state: ListState::Lost, ..list });
                let pages = writer.pages().into_iter().map(keys::page);
                Items(self.context, &self.holder.server).delete_all(pages).await?;
            } else if read_head(self.context, self.holder, list).await?.is_some_and(|it| !it.closed)
            {
                fleet.advance_list(list, ListState::Lost);
            }
        }
        pool.hints.retain(|id| id != writer.list);
        Ok(())
    }

    /// One flush makes up for any number of lost lists, so a long outage keeps only the newest in the notices.
    fn replace_lost(&self, newest: List) {
        let fleet = &self.context.fleet;
        for list in fleet.lists_for(&self.missed.in_fleet) {
            if list.holder == newest.holder && list.state == ListState::Lost && list.id != newest.id
            {
                fleet.advance_list(list, ListState::Closed);
            }
        }
        fleet.merge_list(newest);
    }

    /// A list on the board that takes hints.
    async fn find(&self, holder: Id, is_shared: bool) -> Result<Option<OpenList>, Error> {
        for (list, since) in self.context.fleet.dated_lists_for(&self.missed.in_fleet) {
            if (list.holder, list.state) == (holder, ListState::Open)
                && list.spare == self.context.pool.topology().spare_id()
                && (is_shared || list.writer == Some(self.context.fleet.me))
                && let Some(head) = read_head(self.context, self.holder, list).await?
                && !head.closed
            {
                let is_announced = since.elapsed() > SPREAD;
                return Ok(Some(OpenList { id: list.id, round: head.round, is_announced }));
            }
        }
        Ok(None)
    }

    /// Makes a list. When an outage begins every proxy does that at once, so with an `opening` all but the first
    /// give theirs up.
    async fn create(&self, opening: Option<KeyBuf>) -> Result<OpenList, Error> {
        let (fleet, items) = (&self.context.fleet, Items(self.context, &self.holder.server));
        let id = fleet.random.id();
        let parts = [keys::index(id, 0), keys::size(id), keys::head(id)];
        let ([index, size, head], name) = (&parts, id.to_string());
        try_join3(
            items.store(StoreVerb::Set, index, &hint_items::empty_index(), LONG),
            items.store(StoreVerb::Set, size, b"0", LONG),
            items.store(StoreVerb::Set, head, &Head::default().to_bytes(), LONG),
        )
        .await?;
        let created = OpenList { id, round: 0, is_announced: false };
        let Some(opening) = opening else { return Ok(created) };
        let add = items.store(StoreVerb::Add, &opening, name.as_bytes(), OPENING);
        let (is_first, first) = join(add, items.get(&opening)).await;
        if is_first? {
            return Ok(created);
        }
        let has_ended = |id| fleet.board().list(id).is_some_and(|it| it.state != ListState::Open);
        if let Some(first) = first?.and_then(|item| Id::parse(item.value()))
            && let Some(head) = items.get(&keys::head(first)).await?
            && let Ok(Head { round, closed: false, .. }) = Head::parse(head.value())
            && !has_ended(first)
        {
            items.delete_all(parts).await?;
            return Ok(OpenList { id: first, round, is_announced: false });
        }
        items.store(StoreVerb::Set, &opening, name.as_bytes(), OPENING).await?;
        Ok(created)
    }
}
