//! Moves one item from an old owner to the server that has its key now.
//!
//! In this process the mover has the key to itself. Other proxies may be writing, so the item is added
//! rather than set, its old copy is deleted only if unchanged, and otherwise the add is taken back.
//!
//! An item is its value, flags, TTL and CAS number, its mark as stale, and whether a client has won the
//! right to refill it. One that would lose a mark on the way is dropped instead.

use std::time::{Duration, SystemTime};

use super::{Cluster, Error, Server, journal::Standing, topology::Places};
use crate::protocol::{
    Abilities, Command, Expiry, Failure, Key, KeyBuf, LastFlush, Meta, MetaVerb, OwnedReply, Reply,
    Status,
};

/// How often to start again when another proxy rewrites the old copy.
const ATTEMPTS: usize = 3;
/// In seconds: the life of a copy that has yet to get its marks, should the mover die just then.
const UNMARKED_LIFE: i32 = 3;
/// A server soon gives out a CAS number up to this one, so it is made to count past one that it is handed.
const SMALL_CAS: u64 = 10_000;

/// An item's CAS number before and after its move.
pub struct Moved {
    pub old_cas: u64,
    pub new_cas: Option<u64>,
}

struct Item<'a> {
    value: &'a [u8],
    flags: u64,
    /// `None` if it never expires.
    life: Option<Duration>,
    cas: u64,
    stale: bool,
    /// A client has won the right to refill it.
    claimed: bool,
    /// It was stored under a key in base64, and memcached echoes the key in that form.
    encoded: bool,
}

impl<'a> Item<'a> {
    fn of(reply: &Reply<'a>) -> Result<Self, Failure> {
        let (Some(flags), Some(cas)) = reply.flags_and_cas() else { return Err(Failure::Protocol) };
        Ok(Self {
            value: reply.data(),
            flags,
            life: reply.number(b't').map(Duration::from_secs),
            cas,
            stale: reply.flag(b'X').is_some(),
            claimed: reply.flag(b'Z').is_some(),
            encoded: reply.flag(b'b').is_some(),
        })
    }

    fn is_marked(&self) -> bool {
        self.stale || self.claimed
    }
}

/// One key's way from an old owner to its target.
struct Move<'a> {
    cluster: &'a Cluster,
    key: &'a KeyBuf,
    places: &'a Places,
    from: &'a Server,
    to: &'a Server,
    /// What `from` and `to` can do.
    source: Abilities,
    target: Abilities,
}

impl Cluster {
    /// After `Ok`, `from` has no copy that could be served. Returns `None` if no item was moved.
    pub(super) async fn relocate(
        &self,
        key: &KeyBuf,
        from: &Server,
        places: &Places,
    ) -> Result<Option<Moved>, Error> {
        let to = places.target.as_ref().ok_or(Failure::Ejected)?;
        if !self.pool.topology().is_up(from) {
            return Err(Failure::Ejected.into());
        }
        if self.delete_if_stale(from, key.as_key()).await? != Standing::Clean {
            return Ok(None);
        }
        let (source, target) = (self.abilities(from).await?, self.abilities(to).await?);
        if source.meta == Meta::None {
            // It does not tell how long an item has left.
            return self.delete(from, key.as_key()).await.map(|()| None);
        }
        Move { cluster: self, key, places, from, to, source, target }.run().await
    }

    pub(super) fn meta(
        &self,
        server: &Server,
        verb: MetaVerb,
        key: Key<'_>,
        flags: &str,
        value: Option<&[u8]>,
    ) -> impl Future<Output = Result<OwnedReply, Error>> + use<> {
        let flags = [key.echo_flag(), flags].concat();
        let answer = self.call(server, Command::meta(verb, key, flags.as_bytes(), value).into());
        async { Ok(answer.await?.ok_or(Failure::Protocol)?) }
    }

    /// Has `server` give out `count` CAS numbers, and returns the last.
    async fn draw_cas(&self, server: &Server, count: u64) -> Result<u64, Error> {
        let key = Key::new(b"mcring:cas").ok_or(Failure::Protocol)?;
        let draw = |_| self.meta(server, MetaVerb::Set, key, " c T-1", Some(b""));
        let mut last = None;
        for drawn in (0..count).map(draw).collect::<Vec<_>>() {
            last = drawn.await?.as_reply().number(b'c');
        }
        self.delete(server, key).await?;
        Ok(last.ok_or(Failure::Protocol)?)
    }
}

impl Move<'_> {
    async fn run(&self) -> Result<Option<Moved>, Error> {
        for _ in 0..ATTEMPTS {
            let found = self.ask(self.from, MetaVerb::Get, " u v f t c").await?;
            let reply = found.as_reply();
            if reply.status() == Status::Absent {
                return Ok(None);
            }
            match self.carry(&Item::of(&reply)?).await {
                Ok(Some(moved)) => return Ok(moved),
                Ok(None) => {}
                Err(error) => {
                    // This read has won the right to refill it, which no client now could.
                    if reply.wins_refill() {
                        self.cluster.pool.mark_stale(self.from, self.key.as_key(), None);
                    }
                    return Err(error);
                }
            }
        }
        Err(Failure::Unconfirmed.into())
    }

    /// Returns `None` if the old copy has changed meanwhile, and so is not the item any more.
    async fn carry(&self, item: &Item<'_>) -> Result<Option<Option<Moved>>, Error> {
        let copy = if self.can_carry(item).await? { self.add(item).await? } else { None };
        let removed = self.remove_if_unchanged(item).await;
        // It goes even if it has changed since, as an `append` would have kept the old value in it.
        if copy.is_some()
            && !matches!(removed, Ok(true))
            && self.cluster.delete(self.to, self.key.as_key()).await.is_err()
        {
            self.cluster.pool.mark_stale(self.to, self.key.as_key(), None);
        }
        Ok(removed?.then_some(copy))
    }

    async fn can_carry(&self, item: &Item<'_>) -> Result<bool, Error> {
        let takes_marks = self.target.meta >= Meta::Stable && self.target.cas;
        if item.flags > u32::MAX.into() || (item.is_marked() && !takes_marks) {
            return Ok(false);
        }
        if self.source.meta < Meta::ChosenCas || !self.source.cas || self.keeps_cas() {
            return Ok(true);
        }
        // A number that the server has not reached was chosen by a client, and means something to it.
        match self.cluster.draw_cas(self.from, 1).await {
            Err(Error::Refused(_)) => Ok(true),
            reached => Ok(item.cas < reached?),
        }
    }

    fn keeps_cas(&self) -> bool {
        self.target.meta == Meta::ChosenCas && self.target.cas && self.source.cas
    }

    /// Returns `None` if the target has a value of its own, or has been left with none.
    async fn add(&self, item: &Item<'_>) -> Result<Option<Moved>, Error> {
        let Self { cluster, key, to, .. } = *self;
        let expiry = self.expiry(item).await?.0;
        let mut cas_flag = String::new();
        if self.keeps_cas() {
            self.count_past(item.cas).await?;
            cas_flag = format!(" E{}", item.cas);
        }
        let life = if item.is_marked() { UNMARKED_LIFE } else { expiry };
        let echo = key.as_key().echo_flag();
        let flags = format!("{echo} c ME F{} T{life}{cas_flag}", item.flags);
        let add = Command::meta(MetaVerb::Set, key.as_key(), flags.as_bytes(), Some(item.value));
        let add =
            if item.encoded && self.target.meta >= Meta::Stable { add.encoded() } else { add };
        cluster.make_clean(to, key.as_key()).await?;
        let added = cluster.call(to, add.into()).await;
        cluster.account(key, self.places, !matches!(added, Err(Error::Failed(_))));
        let added = added?.ok_or(Failure::Protocol)?;
        if added.as_reply().status() != Status::Done {
            return Ok(None);
        }
        let mut new_cas = added.as_reply().number(b'c').filter(|&cas| cas != 0);
        if item.is_marked() {
            new_cas = self.mark(item, new_cas, &format!(" T{expiry}{cas_flag}")).await?;
            if new_cas.is_none() {
                return cluster.delete(to, key.as_key()).await.map(|()| None);
            }
        }
        Ok(Some(Moved { old_cas: item.cas, new_cas }))
    }

    /// No later than the old copy would have gone, by its TTL or by a flush that its server awaits.
    async fn expiry(&self, item: &Item<'_>) -> Result<Expiry, Error> {
        let keeper = self.cluster.keeper(self.from).ok_or(Failure::Ejected)?;
        let flush = match self.cluster.last_flush(&keeper).await? {
            // The figures may be a second old, and a flush takes effect a second early.
            LastFlush::Pending(left) => Some(left.saturating_sub(Duration::from_secs(2))),
            LastFlush::None | LastFlush::Past(_) => None,
        };
        let stand_in_ttl = self.cluster.config().journal.stand_in_ttl;
        let cap = (!self.places.is_owner(self.to)).then_some(stand_in_ttl);
        let life = [item.life, flush, cap].into_iter().flatten().min();
        Ok(life.map_or(Expiry::NEVER, |life| Expiry::after(life, SystemTime::now())))
    }

    /// The target's next write of the key must not get the number that a client has just read.
    async fn count_past(&self, cas: u64) -> Result<(), Error> {
        let Some(keeper) = self.cluster.keeper(self.to).filter(|_| cas <= SMALL_CAS) else {
            return Ok(());
        };
        let _alone = keeper.drawing_cas.lock().await;
        if keeper.cas_reached.get() < cas {
            let mut reached = self.cluster.draw_cas(self.to, 1).await?;
            if reached < cas {
                reached = self.cluster.draw_cas(self.to, cas - reached).await?;
            }
            keeper.cas_reached.set(reached);
        }
        Ok(())
    }

    /// Gives the copy its marks, and with `rest` its full life. Returns its CAS number after that, or
    /// `None` if that is not known to have worked.
    async fn mark(
        &self,
        item: &Item<'_>,
        cas: Option<u64>,
        rest: &str,
    ) -> Result<Option<u64>, Error> {
        let Some(cas) = cas else { return Ok(None) };
        if item.stale {
            let marked = self.ask(self.to, MetaVerb::Delete, &format!(" I C{cas}{rest}")).await?;
            if marked.as_reply().status() != Status::Done {
                return Ok(None);
            }
        }
        // Any `mg` claims a stale item, and so only `me` can tell its number without doing so.
        let (verb, flags) = match (item.claimed, item.stale) {
            (false, _) if self.keeps_cas() => return Ok(Some(cas)),
            (false, _) if !self.key.as_key().is_text() => return Ok(None),
            (false, _) => (MetaVerb::Debug, String::new()),
            (true, true) => (MetaVerb::Get, " u c".to_owned()),
            (true, false) => (MetaVerb::Get, format!(" u c R60{rest}")),
        };
        let found = self.ask(self.to, verb, &flags).await?;
        let reply = found.as_reply();
        let is_ours = |now: &u64| item.stale || *now == cas;
        Ok(reply.flags_and_cas().1.filter(is_ours))
    }

    async fn remove_if_unchanged(&self, item: &Item<'_>) -> Result<bool, Error> {
        if self.source.cas {
            let removed = self.ask(self.from, MetaVerb::Delete, &format!(" C{}", item.cas)).await?;
            return Ok(removed.as_reply().status() == Status::Done);
        }
        // With no number to compare, it is read and expired in one step. A newer value is then lost.
        let taken = self.ask(self.from, MetaVerb::Get, " u v f c T-1").await?;
        let is_same = |last: Item<'_>| {
            (last.value, last.flags, last.stale) == (item.value, item.flags, item.stale)
        };
        Ok(Item::of(&taken.as_reply()).is_ok_and(is_same))
    }

    async fn ask(&self, server: &Server, verb: MetaVerb, flags: &str) -> Result<OwnedReply, Error> {
        self.cluster.meta(server, verb, self.key.as_key(), flags, None).await
    }
}
