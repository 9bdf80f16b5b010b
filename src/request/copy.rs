//! *Copy*: gives the target an item that was read from another server, unless it has one of its own.
//!
//! An item is its value, flags, TTL and CAS number, and two *marks*: whether a client has invalidated it, and
//! whether one has won the right to recache it. One that would lose a mark on the way is not copied.

use std::{
    sync::atomic::Ordering::SeqCst,
    time::{Duration, SystemTime},
};

use futures_util::future::try_join_all;

use super::{Transport, ask, target::store};
use crate::{
    pool::{Places, Role, Server},
    protocol::{
        Abilities, Command, Error, Expiry, Failure, Key, LastFlush, Meta, MetaVerb, Reply, Status,
    },
};

/// In seconds: the life of a copy that has yet to get its marks, should the proxy die just then.
const UNMARKED_LIFE: i32 = 3;
/// In seconds: the life of a copy on trial.
pub(super) const TRIAL_LIFE: i32 = 2;
/// A copy keeps its CAS number. If that is this small, the target could soon give out the same number itself, so
/// it is first made to count past it.
const SMALL_CAS: u64 = 10_000;

/// The CAS numbers of an item and of its copy.
pub struct Copied {
    pub old_cas: u64,
    pub new_cas: Option<u64>,
    /// The life that a copy on trial is to be given.
    pub(super) full_life: Option<Expiry>,
}

pub(super) struct Item<'a> {
    pub key: Key<'a>,
    pub cas: u64,
    value: &'a [u8],
    flags: u64,
    /// `None` if it never expires.
    life: Option<Duration>,
    /// memcached calls it stale, and gives it the flag `X`.
    invalidated: bool,
    /// A client has won the right to recache it.
    claimed: bool,
    /// It was stored under a key in base64, and memcached echoes the key in that form.
    encoded: bool,
}

impl<'a> Item<'a> {
    /// The flags of an `mg` whose reply has the whole item.
    pub const FLAGS: &'static str = " u v f t c";

    pub fn of(key: Key<'a>, reply: &Reply<'a>) -> Result<Self, Failure> {
        let (Some(flags), Some(cas)) = reply.flags_and_cas() else { return Err(Failure::Protocol) };
        Ok(Self {
            key,
            cas,
            value: reply.data(),
            flags,
            life: reply.number(b't').map(Duration::from_secs),
            invalidated: reply.flag(b'X').is_some(),
            claimed: reply.flag(b'Z').is_some(),
            encoded: reply.flag(b'b').is_some(),
        })
    }

    pub fn has_contents_of(&self, other: &Item<'_>) -> bool {
        (self.value, self.flags, self.invalidated) == (other.value, other.flags, other.invalidated)
    }

    fn is_marked(&self) -> bool {
        self.invalidated || self.claimed
    }
}

/// One end of a copy, and what it can do.
#[derive(Clone, Copy)]
pub(super) struct Side<'a> {
    pub server: &'a Server,
    pub can: Abilities,
}

impl<'a> Side<'a> {
    pub async fn of(io: &impl Transport, server: &'a Server) -> Result<Self, Error> {
        Ok(Self { server, can: ask::abilities(io, server).await? })
    }
}

/// `to` is the target of `places`. Returns `None` if that has a value of its own, or has been left with none.
/// A copy `on_trial` has a short life, until the caller gives it more.
pub(super) async fn copy(
    io: &impl Transport,
    item: &Item<'_>,
    from: Side<'_>,
    to: Side<'_>,
    places: &Places<'_>,
    on_trial: bool,
) -> Result<Option<Copied>, Error> {
    let keeps_cas = to.can.meta == Meta::ChosenCas && to.can.cas && from.can.cas;
    let takes_marks = to.can.meta >= Meta::Stable && to.can.cas;
    if item.flags > u32::MAX.into()
        || (item.is_marked() && !takes_marks)
        || (!keeps_cas && has_chosen_cas(io, item, from).await?)
    {
        return Ok(None);
    }
    let is_standing_in = places.serving_role(to.server) == Some(Role::StandIn);
    let cap = is_standing_in.then(|| io.pool().config().journal.stand_in_ttl);
    let expiry = expiry(io, item.life.into_iter().chain(cap).min(), from.server).await?.0;
    let mut cas_flag = String::new();
    if keeps_cas {
        count_past(io, to.server, item.cas).await?;
        cas_flag = format!(" E{}", item.cas);
    }
    let can_be_tried = !item.is_marked() && to.can.meta != Meta::None;
    let full_life =
        (on_trial && can_be_tried && !(1..=TRIAL_LIFE).contains(&expiry)).then_some(Expiry(expiry));
    let life = match full_life {
        Some(_) => TRIAL_LIFE,
        None if item.is_marked() => UNMARKED_LIFE,
        None => expiry,
    };
    let flags = format!("{} c ME F{} T{life}{cas_flag}", item.key.echo_flag(), item.flags);
    let add = Command::meta(MetaVerb::Set, item.key, flags.as_bytes(), Some(item.value));
    let add = if item.encoded && to.can.meta >= Meta::Stable { add.encoded() } else { add };
    let _unmarked = item.is_marked().then(|| io.pool().unmarked_copies.begin());
    let added = store(io, add.into(), places).await?.ok_or(Failure::Protocol)?;
    if added.as_reply().status() != Status::Done {
        return Ok(None);
    }
    let mut new_cas = added.as_reply().number(b'c').filter(|&cas| cas != 0);
    if item.is_marked() {
        let rest = format!(" T{expiry}{cas_flag}");
        new_cas = mark(io, item, to.server, new_cas, keeps_cas, &rest).await?;
        if new_cas.is_none() {
            return ask::delete(io, to.server, item.key).await.map(|_| None);
        }
    }
    Ok(Some(Copied { old_cas: item.cas, new_cas, full_life }))
}

/// Whether a client chose the item's CAS number, and so relies on it. It did if the server has not counted so far.
async fn has_chosen_cas(
    io: &impl Transport,
    item: &Item<'_>,
    from: Side<'_>,
) -> Result<bool, Error> {
    if from.can.meta < Meta::ChosenCas || !from.can.cas {
        return Ok(false);
    }
    match draw_cas(io, from.server, 1).await {
        Err(Error::Refused(_)) => Ok(false),
        reached => Ok(item.cas >= reached?),
    }
}

/// No later than the original would have gone, by its `life` or by a flush that its server awaits.
pub(super) async fn expiry(
    io: &impl Transport,
    life: Option<Duration>,
    from: &Server,
) -> Result<Expiry, Error> {
    let flush = match ask::last_flush(io, from).await? {
        // The figures may be a second old, and a flush takes effect a second early.
        LastFlush::Pending(left) => Some(left.saturating_sub(Duration::from_secs(2))),
        LastFlush::None | LastFlush::Past(_) => None,
    };
    let life = life.into_iter().chain(flush).min();
    Ok(life.map_or(Expiry::NEVER, |life| Expiry::after(life, SystemTime::now())))
}

/// Gives the copy its marks, and with `rest` its full life. Returns its CAS number after that, or `None` if
/// that is not known to have worked.
async fn mark(
    io: &impl Transport,
    item: &Item<'_>,
    server: &Server,
    cas: Option<u64>,
    keeps_cas: bool,
    rest: &str,
) -> Result<Option<u64>, Error> {
    let ask = async |verb, flags: &str| ask::meta(io, server, verb, item.key, flags, None).await;
    let Some(cas) = cas else { return Ok(None) };
    if item.invalidated {
        let marked = ask(MetaVerb::Delete, &format!(" I C{cas}{rest}")).await?;
        if marked.as_reply().status() != Status::Done {
            return Ok(None);
        }
    }
    // Any `mg` claims an invalidated item, and so only `me` can tell its number without doing so.
    let (verb, flags) = match (item.claimed, item.invalidated) {
        (false, _) if keeps_cas => return Ok(Some(cas)),
        (false, _) if !item.key.is_text() => return Ok(None),
        (false, _) => (MetaVerb::Debug, String::new()),
        (true, true) => (MetaVerb::Get, " u c".to_owned()),
        (true, false) => (MetaVerb::Get, format!(" u c R60{rest}")),
    };
    let found = ask(verb, &flags).await?;
    let is_ours = |now: &u64| item.invalidated || *now == cas;
    Ok(found.as_reply().flags_and_cas().1.filter(is_ours))
}

/// The server's next write of the key must not get the number that a client has just read.
async fn count_past(io: &impl Transport, server: &Server, cas: u64) -> Result<(), Error> {
    let is_past = || cas > SMALL_CAS || server.cas.reached.load(SeqCst) >= cas;
    if is_past() {
        return Ok(());
    }
    let _alone = server.cas.advancing.lock().await;
    if !is_past() {
        let mut reached = draw_cas(io, server, 1).await?;
        if reached < cas {
            reached = draw_cas(io, server, cas - reached).await?;
        }
        server.cas.reached.store(reached, SeqCst);
    }
    Ok(())
}

/// Has `server` give out `count` CAS numbers, and returns the highest.
async fn draw_cas(io: &impl Transport, server: &Server, count: u64) -> Result<u64, Error> {
    let key = Key::new(b"mcring:cas").ok_or(Failure::Protocol)?;
    let draw = |_| ask::meta(io, server, MetaVerb::Set, key, " c T-1", Some(b""));
    let drawn = try_join_all((0..count).map(draw)).await?;
    ask::delete(io, server, key).await?;
    let numbers = drawn.iter().filter_map(|reply| reply.as_reply().number(b'c'));
    Ok(numbers.max().ok_or(Failure::Protocol)?)
}
