//! Replays one list of hints once: ends its open round, and deletes each key of that round.
//!
//! Nothing is taken off the list before its keys are deleted, so the next proxy can carry on from anywhere.

use futures_util::future::try_join_all;
use tracing::warn;

use crate::{
    control::{context::JobContext, environment::Safeguard, member::Member},
    pool::{
        Server,
        fleet::{
            Flaw, List,
            hint_items::{self, Head},
            keys,
        },
    },
    protocol::{Command, Error, Failure, KeyBuf, StoreVerb},
    request::{
        ask,
        reserved::{Item, Items, LONG},
    },
};

/// The pages that are read at once.
const PAGES: usize = 64;
/// The keys that are deleted at once.
const BATCH: usize = 250;

pub struct ListReplay<'a> {
    pub context: &'a JobContext,
    pub missed: &'a Member,
    pub holder: &'a Member,
    pub list: List,
}

pub enum Outcome {
    Replayed { keys: usize, is_closed: bool },
    Lost,
}

impl ListReplay<'_> {
    /// With `close`, no round follows.
    pub async fn run(&self, close: bool) -> Result<Outcome, Error> {
        let id = self.list.id;
        let Some((head, item)) = self.head().await? else { return Ok(Outcome::Lost) };
        let mut ended = head;
        if !head.closed {
            ended = Head { round: head.round + 1, closed: close, ..head };
            if !close {
                let (index, empty) = (keys::index(id, ended.round), hint_items::empty_index());
                self.items().store(StoreVerb::Add, &index, &empty, LONG).await?;
            }
            self.replace_head(&item, ended).await?;
        }
        let (mut keys, mut used) = (0, Vec::new());
        for round in ended.replayed..ended.round {
            match self.replay_round(round, &mut used).await? {
                Some(count) => keys += count,
                // Another proxy may have replayed it just now, and cleared it away.
                None if self.head().await?.is_some_and(|(head, _)| head.replayed > round) => {}
                None => return Ok(Outcome::Lost),
            }
        }
        let Some((head, item)) = self.head().await? else { return Ok(Outcome::Lost) };
        if head.replayed < ended.round {
            self.replace_head(&item, Head { replayed: ended.round, ..head }).await?;
        }
        if ended.closed {
            used.push(keys::size(id));
        } else {
            self.items().store(StoreVerb::Set, &keys::size(id), b"0", LONG).await?;
        }
        self.items().delete_all(used).await?;
        Ok(Outcome::Replayed { keys, is_closed: ended.closed })
    }

    fn items(&self) -> Items<'_, JobContext> {
        Items(self.context, &self.holder.server)
    }

    async fn head(&self) -> Result<Option<(Head, Item)>, Error> {
        let item = self.items().gets(&keys::head(self.list.id)).await?;
        Ok(self.parse(item.as_ref(), Head::parse).zip(item))
    }

    async fn replace_head(&self, old: &Item, new: Head) -> Result<(), Error> {
        let (key, verb) = (keys::head(self.list.id), Item::replacing(Some(old)));
        let is_stored = self.items().store(verb, &key, &new.to_bytes(), LONG).await?;
        is_stored.then_some(()).ok_or(Failure::Unconfirmed.into())
    }

    fn parse<T>(&self, item: Option<&Item>, parse: fn(&[u8]) -> Result<T, Flaw>) -> Option<T> {
        let warn = |flaw: &Flaw| {
            if self.context.warned.is_first("unusable hints") {
                let (pool, server) = (self.context.pool.name(), self.holder.label());
                warn!(pool, server, cause = %flaw, "a list of hints is unusable, and counts as lost");
            }
        };
        parse(item?.value()).inspect_err(warn).ok()
    }

    /// Returns how many keys it had, or `None` if a part of it is missing. Its items are added to `used`.
    async fn replay_round(
        &self,
        round: u64,
        used: &mut Vec<KeyBuf>,
    ) -> Result<Option<usize>, Error> {
        let (items, index) = (self.items(), keys::index(self.list.id, round));
        let pages = self.parse(items.get(&index).await?.as_ref(), hint_items::parse_index);
        let Some(pages) = pages else { return Ok(None) };
        let (pages, mut count): (Vec<_>, _) = (pages.into_iter().map(keys::page).collect(), 0);
        for some in pages.chunks(PAGES) {
            // A large fleet leaves many pages with a few keys each, which must not cost a round trip each.
            let mut keys = Vec::new();
            for page in try_join_all(some.iter().map(|page| items.get(page))).await? {
                let Some(more) = self.parse(page.as_ref(), hint_items::parse_page) else {
                    return Ok(None);
                };
                keys.extend(more);
            }
            for keys in
                keys.chunks(BATCH).filter(|_| self.context.environment.has(Safeguard::HintReplay))
            {
                try_join_all(keys.iter().map(|key| self.delete(key))).await?;
            }
            count += keys.len();
        }
        used.extend(pages.into_iter().chain([index]));
        Ok(Some(count))
    }

    /// The server that missed the write comes first. In a handover its old value may have been moved on since, so
    /// the key then goes from its other places too, as it does from the stand-in.
    ///
    /// If the write reached another of the key's copies, the copies keep it. They have had a note since, which has
    /// kept the old value from them.
    async fn delete(&self, owned: &KeyBuf) -> Result<(), Error> {
        let (context, key) = (self.context, owned.as_key());
        let delete = async |server: &Server| {
            // A key that a server cannot be asked about cannot be served from it either.
            if ask::abilities(context, server).await?.knows(&Command::delete(key)) {
                ask::delete(context, server, key).await?;
            }
            Ok::<_, Error>(())
        };
        delete(&self.missed.server).await?;
        let topology = context.pool.topology();
        let places = topology.places(key);
        let is_copy =
            |member: &Member| places.copies().any(|copy| copy.server.id == member.server.id);
        let is_kept = is_copy(self.missed) && is_copy(self.holder);
        let mut others = Vec::from_iter((!is_kept).then(|| self.holder.server.clone()));
        for place in places.iter().filter(|place| place.is_up && !(is_kept && place.role.is_copy()))
        {
            if ![self.missed.server.id, self.holder.server.id].contains(&place.server.id) {
                others.push(place.server.clone());
            }
        }
        if is_kept {
            context.note_gap(self.missed, owned);
        }
        drop(places);
        drop(topology);
        try_join_all(others.iter().map(|server| delete(server))).await.map(drop)
    }
}
