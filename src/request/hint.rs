//! *Hint*: leaves a key where the fleet will find it, because a server has missed a write to it.
//!
//! The key is appended to a page of the list's open round, and the list's head is read after that, in the same
//! batch. If the round is still open then, its replay has yet to begin, and will find the key. If it is not,
//! the key is left again in the next round.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use futures_util::future::{join, join3};

use super::{
    Transport,
    reserved::{Item, Items, LONG},
};
use crate::{
    pool::{
        Event, Server,
        fleet::{
            HintWriter, Reservation,
            hint_items::{self, Head},
            keys,
        },
    },
    protocol::{Error, Expiry, Failure, KeyBuf, StoreVerb},
};

/// A round lasts a quarter of a second at least, so only a list that keeps being lost uses these up.
const ATTEMPTS: usize = 8;

/// The life of an item that warns of a missed write. By the end of it the write's hint has been replayed, or no proxy
/// serves from the server that missed it.
pub(super) const UNTIL_REPLAYED: Expiry = Expiry(4);

pub struct Hint<'a> {
    pub key: &'a KeyBuf,
    pub missed: &'a Server,
    pub holder: &'a Server,
}

/// A hint that has its place on a page, and is one round trip from being left.
pub struct Ready<'a> {
    hint: Hint<'a>,
    writer: Arc<HintWriter>,
    pub reservation: Reservation,
}

impl<'a> Hint<'a> {
    pub async fn leave(self, io: &impl Transport) -> Result<(), Error> {
        self.prepare(io).await?.send(io).await.map(drop)
    }

    /// Nearly always this has nothing to wait for.
    pub async fn prepare(self, io: &impl Transport) -> Result<Ready<'a>, Error> {
        let pool = io.pool();
        if let Some(writer) = pool.hints.get(self.missed.id, self.holder.id)
            && !pool.hints.overflows(&writer)
            && let Ok(reservation) = writer.reserve(self.key, pool.has_other_proxies())
        {
            return Ok(Ready { hint: self, writer, reservation });
        }
        Box::pin(self.make_room(io)).await
    }

    async fn make_room(self, io: &impl Transport) -> Result<Ready<'a>, Error> {
        let pool = io.pool();
        for _ in 0..ATTEMPTS {
            let Some(writer) = pool.hints.get(self.missed.id, self.holder.id) else {
                self.renew_list(io, None).await?;
                continue;
            };
            if pool.hints.overflows(&writer) {
                self.renew_list(io, Some(&writer)).await?;
                continue;
            }
            let alone = writer.opening_page.lock().await;
            let mut reservation = writer.reserve(self.key, pool.has_other_proxies());
            if let Err(round) = reservation {
                self.add_page(io, &writer, round).await?;
                reservation = writer.reserve(self.key, pool.has_other_proxies());
            }
            drop(alone);
            if let Ok(reservation) = reservation {
                return Ok(Ready { hint: self, writer, reservation });
            }
        }
        Err(Failure::Unconfirmed.into())
    }

    async fn add_page(
        &self,
        io: &impl Transport,
        writer: &HintWriter,
        round: u64,
    ) -> Result<(), Error> {
        let (items, page) = (Items(io, self.holder), writer.name_page());
        let (key, empty) = (keys::page(page), hint_items::empty_page());
        let (index, entry) = (keys::index(writer.list, round), hint_items::index_entry(page));
        let (made, listed, head) = join3(
            items.store(StoreVerb::Set, &key, &empty, LONG),
            items.store(StoreVerb::Append, &index, &entry, LONG),
            items.get(&writer.head),
        )
        .await;
        let (_, is_listed) = (made?, listed?);
        if !is_listed {
            items.delete(&key).await?;
        }
        match self.is_open(io, writer, round, head?).await? {
            true if is_listed => writer.add_page(round, page),
            true => self.renew_list(io, Some(writer)).await?,
            false => {}
        }
        Ok(())
    }

    /// Whether `head` shows that `round` is still open. If not, the next attempt finds the one that is.
    async fn is_open(
        &self,
        io: &impl Transport,
        writer: &HintWriter,
        round: u64,
        head: Option<Item>,
    ) -> Result<bool, Error> {
        match head.map(|head| Head::parse(head.value())) {
            Some(Ok(head)) if !head.closed && head.round >= round => {
                writer.follow(head.round);
                Ok(head.round == round)
            }
            _ => Box::pin(self.renew_list(io, Some(writer))).await.map(|()| false),
        }
    }

    /// Has a list opened and announced, in place of one that is `spent`.
    async fn renew_list(
        &self,
        io: &impl Transport,
        spent: Option<&HintWriter>,
    ) -> Result<(), Error> {
        let (missed, holder, spent) = (self.missed.id, self.holder.id, spent.map(|old| old.list));
        io.pool().ask(|done| Event::OpenList { missed, holder, spent, done }).await.map(drop)
    }
}

impl Ready<'_> {
    /// Returns whether the hint went to the round that was reserved for it. If not, a replay has come between.
    pub async fn send(mut self, io: &impl Transport) -> Result<bool, Error> {
        for attempt in 0..ATTEMPTS {
            if self.try_once(io).await? {
                return Ok(attempt == 0);
            }
            self = Box::pin(self.hint.make_room(io)).await?;
        }
        Err(Failure::Unconfirmed.into())
    }

    async fn try_once(&self, io: &impl Transport) -> Result<bool, Error> {
        let Self { hint, writer, reservation } = self;
        let items = Items(io, hint.holder);
        let append = async {
            let Some(page) = reservation.page else { return Ok::<_, Error>(true) };
            let entry = hint_items::page_entry(hint.key.as_key());
            let is_appended =
                items.store(StoreVerb::Append, &keys::page(page), &entry, LONG).await?;
            if is_appended {
                writer.appended(reservation.round, hint.key);
                io.pool().hints.left.fetch_add(1, Relaxed);
            } else {
                writer.end_page(page);
            }
            Ok(is_appended)
        };
        let (appended, head) = join(append, items.get(&writer.head)).await;
        let is_appended = appended?;
        Ok(hint.is_open(io, writer, reservation.round, head?).await? && is_appended)
    }
}

/// Records that a server has `missed` a write, in the journal and by a hint on `holder`.
pub(super) async fn record_missed_write(
    io: &impl Transport,
    key: &KeyBuf,
    missed: &Server,
    holder: Option<&Server>,
) -> Result<(), Error> {
    let pool = io.pool();
    pool.journal.mark_stale(missed, key.as_key(), None);
    let Some(holder) = holder.filter(|to| pool.config().fleet.is_on() && to.keeps_notices()) else {
        return Ok(());
    };
    match Box::pin(Hint { key, missed, holder }.leave(io)).await {
        Ok(()) => pool.journal.lock().hinted(missed.id, key.as_key()),
        // An edit has just taken it out of every layout.
        Err(_) if missed.is_gone() => {}
        Err(error) => fail_unless_alone(io, error)?,
    }
    Ok(())
}

/// A write that has no hint is not acknowledged, since other proxies would go on reading the old value. The
/// exception is a lone proxy whose server has no room for hints: it has its journal, and tries again later.
pub(super) fn fail_unless_alone(io: &impl Transport, error: Error) -> Result<(), Error> {
    match error {
        Error::Refused(_) if !io.pool().has_other_proxies() => {
            io.pool().hints.any_skipped.store(true, Relaxed);
            Ok(())
        }
        Error::Refused(_) => Err(Failure::Unconfirmed.into()),
        failure => Err(failure),
    }
}
