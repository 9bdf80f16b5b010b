//! Keeps one server's notices and this proxy's board alike, and counts this proxy there.
//!
//! In a quiet fleet an exchange is one `get` of a stamp and a counter. It takes the place of a probe.

use std::{collections::BTreeMap, rc::Rc, time::Duration};

use futures_util::{
    StreamExt,
    future::{join, join3, try_join_all},
    stream::FuturesUnordered,
};
use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use super::post::Copy;
use crate::{
    control::{ejection, member::Member, roster::Roster},
    pool::{
        fleet::{Camp, Count, Flaw, Id, Notice, keys},
        health::Source,
    },
    protocol::{Error, Expiry, Failure, KeyBuf, StoreVerb},
    request::{
        ask,
        reserved::{Item, Items, LONG},
    },
};

/// How often the first servers are read while the fleet is about to switch, so that all proxies do so at once.
pub const BEFORE_A_SWITCH: Duration = Duration::from_millis(100);
const WATCHED_SERVERS: usize = 2;
/// A notice is read this often whatever its stamp says. That keeps it from being evicted, and shows if it has been.
const READ_IN_FULL: Duration = Duration::from_secs(10);
/// Another proxy that overwrites a notice first has usually had the same news.
const WRITE_ATTEMPTS: usize = 4;

const REFUSES: &str =
    "server refuses the fleet's notices, so other proxies may not hear of this one";

pub struct Courier<'a> {
    pub roster: &'a Roster,
    pub member: &'a Member,
}

/// Has an exchange with every server that answers, now. Once one has gone well, the others get `patience`, and
/// then wait for their next turn. Returns those that went well.
pub async fn exchange_all(roster: &Roster, patience: Duration) -> Vec<Rc<Member>> {
    let answering = roster.all().into_iter().filter(|member| member.answers());
    exchange_with(answering, patience).await
}

pub async fn exchange_with(
    members: impl IntoIterator<Item = Rc<Member>>,
    patience: Duration,
) -> Vec<Rc<Member>> {
    // Each server's own courier does it, so that no exchange is dropped half way, and one serves many callers.
    let exchange = |member: Rc<Member>| async move {
        let done = member.stop.run_until_cancelled(member.post.errands.ask()).await;
        (done == Some(true)).then_some(member)
    };
    let mut exchanges: FuturesUnordered<_> = members.into_iter().map(exchange).collect();
    let mut done = Vec::new();
    while done.is_empty() {
        let Some(member) = exchanges.next().await else { return done };
        done.extend(member);
    }
    let rest = async {
        while let Some(member) = exchanges.next().await {
            done.extend(member);
        }
    };
    let _ = timeout(patience, rest).await;
    done
}

/// Writes the board's news to the servers, without waiting long for one that is slow.
pub async fn announce(roster: &Roster) -> bool {
    let patience = (roster.pool.config().timeout / 4).min(Duration::from_millis(100));
    !exchange_all(roster, patience).await.is_empty()
}

impl Courier<'_> {
    pub async fn run(self) {
        let Self { roster, member } = self;
        let mut changes = roster.fleet.subscribe();
        loop {
            let (began, errand) = (Instant::now(), member.post.errands.take());
            // Otherwise its monitor is finding out what is wrong.
            if errand.is_some() || member.health.borrow().is_beyond_doubt() {
                let done = self.exchange().await;
                member.post.errands.finish(errand, matches!(done, Ok(true)));
                self.note_trouble(done.err(), began);
            }
            let was_urgent = self.is_urgent();
            let becomes_urgent = async {
                while was_urgent || !self.is_urgent() {
                    changes.changed().await;
                }
            };
            // A server that is slow to answer is not read without a break.
            let pause = self.pause().saturating_sub(began.elapsed()).max(Duration::from_millis(1));
            tokio::select! {
                biased;
                () = member.post.errands.asked() => {}
                () = becomes_urgent => {}
                () = sleep(pause) => {}
            }
        }
    }

    fn note_trouble(&self, error: Option<Error>, began: Instant) {
        let Self { roster, member } = *self;
        match error {
            Some(Error::Failed(failure)) => {
                // Any other failure is quickly repeated by a probe, which can say more of its cause.
                if failure == Failure::Timeout {
                    ejection::count_failure(
                        roster,
                        member,
                        Source::Probe,
                        began,
                        &failure.to_string(),
                    );
                }
                member.probe_now.notify_one();
            }
            Some(Error::Refused(_)) => member.warn_once(&roster.pool, REFUSES),
            None => {}
        }
    }

    fn is_urgent(&self) -> bool {
        self.roster.fleet.board().plan().is_some_and(|plan| plan.next.is_some()) && {
            let topology = self.roster.pool.topology();
            let up = topology.present().iter().filter(|peer| peer.is_up);
            up.take(WATCHED_SERVERS).any(|peer| peer.server.id == self.member.server.id)
        }
    }

    fn pause(&self) -> Duration {
        let (fleet, now) = (&self.roster.fleet, Instant::now());
        let mut pause = fleet.period();
        if self.is_urgent() {
            pause = pause.min(BEFORE_A_SWITCH);
        }
        pause = fleet.jittered(pause);
        // An edit may be waiting only to hear that a proxy has gone.
        let counts = self.member.post.counts.borrow();
        let settling = counts
            .values()
            .filter_map(Count::settles_at)
            .chain(fleet.settles_at.get())
            .filter(|&at| at > now);
        let is_waiting = fleet.board().has_own_wish();
        settling.filter(|_| is_waiting).map(|at| at - now).fold(pause, Duration::min)
    }

    /// Returns whether the server has been read, and has all that this proxy may write to it.
    pub async fn exchange(&self) -> Result<bool, Error> {
        let Self { roster, member } = *self;
        if !roster.fleet.is_on.get() {
            return Ok(false);
        }
        let mut copies = member.post.copies.lock().await;
        let began = Instant::now();
        member.post.heard.take();
        ask::abilities(roster, &member.server).await?;
        if !member.server.keeps_notices() {
            return Ok(false);
        }
        let (notices, counts) = join(self.read_notices(&mut copies), self.read_counts()).await;
        notices.and(counts)?;
        member.post.heard.set(Some(began));
        // What is written before a flush that is owed would only be lost.
        let may_write = member.post.is_proven() && !roster.pool.journal.owes_flush(&member.server);
        let (written, counted) = match member.post.id.get().filter(|_| may_write) {
            Some(id) => join(self.write_notices(&mut copies, id), self.count_me(id)).await,
            None => (Ok(true), Ok(())),
        };
        let present = copies.values().map(|copy| {
            u64::from(copy.stamp.is_some()) + u64::from(copy.replace != StoreVerb::Add)
        });
        let counters = member.post.counts.borrow().values().filter(|count| count.exists()).count();
        member.post.items.set(present.sum::<u64>() + counters as u64);
        counted.and(written)
    }

    fn items(&self) -> Items<'_, Roster> {
        Items(self.roster, &self.member.server)
    }

    async fn read_notices(&self, copies: &mut BTreeMap<Id, Copy>) -> Result<(), Error> {
        let (channels, began) = (self.roster.fleet.channels(&self.member.post), Instant::now());
        copies.retain(|channel, _| channels.contains(channel));
        let stamp = async |&channel: &Id| {
            let stamp = self.items().get(&keys::stamp(channel)).await?;
            Ok::<_, Error>((
                channel,
                stamp.map(|stamp| stamp.value().iter().copied().take(32).collect()),
            ))
        };
        for (channel, stamp) in try_join_all(channels.iter().map(stamp)).await? {
            match copies.get_mut(&channel) {
                Some(copy) if copy.stamp == stamp && began < copy.read_at + READ_IN_FULL => {
                    copy.checked_at = began;
                }
                _ => {
                    let item = self.read_notice(&keys::notice(channel)).await?;
                    self.take_in(copies, channel, stamp, item, began);
                }
            }
        }
        Ok(())
    }

    async fn read_notice(&self, key: &KeyBuf) -> Result<Option<Item>, Error> {
        match self.items().gets(key).await {
            // The connection has ended over an item that this proxy has no room for.
            Err(Error::Failed(Failure::Protocol)) if self.member.post.is_proven() => {
                self.warn_of(Flaw::TooLarge);
                self.items().delete(key).await.map(|()| None)
            }
            item => item,
        }
    }

    fn take_in(
        &self,
        copies: &mut BTreeMap<Id, Copy>,
        channel: Id,
        stamp: Option<Vec<u8>>,
        item: Option<Item>,
        began: Instant,
    ) {
        let (fleet, post) = (&self.roster.fleet, &self.member.post);
        let parsed = item.as_ref().map(|item| Notice::parse(item.value()));
        let notice = parsed.and_then(|notice| notice.inspect_err(|&flaw| self.warn_of(flaw)).ok());
        if let Some(notice) = &notice {
            post.said_id.set(Some(notice.server));
            let is_ours =
                Some(notice.plan.fleet) == fleet.id() && Some(notice.server) == post.id.get();
            if is_ours && !post.is_proven() {
                ejection::admit_proven(self.roster, self.member);
            }
            if post.is_proven() {
                let before = copies.get(&channel).map(|copy| copy.checked_at);
                fleet.update(|board| board.learn(notice, before, Instant::now()));
            }
        }
        let replace = Item::replacing(item.as_ref());
        copies.insert(channel, Copy { stamp, notice, replace, read_at: began, checked_at: began });
    }

    fn warn_of(&self, flaw: Flaw) {
        if self.roster.is_news("unusable notice") {
            let (pool, server) = (self.roster.pool.name(), self.member.label());
            warn!(pool, server, cause = %flaw, "a notice of the fleet's is unusable, and is replaced");
        }
    }

    async fn write_notices(&self, copies: &mut BTreeMap<Id, Copy>, id: Id) -> Result<bool, Error> {
        let fleet = &self.roster.fleet;
        let is_behind = |copy: &Copy| match (&copy.notice, &copy.stamp) {
            (Some(notice), Some(_)) => fleet.board().is_news_to(notice),
            _ => true,
        };
        for _ in 0..WRITE_ATTEMPTS {
            let behind = copies.iter().filter(|(_, copy)| is_behind(copy));
            let behind: Vec<_> = behind.map(|(&channel, copy)| (channel, copy.replace)).collect();
            if behind.is_empty() {
                return Ok(true);
            }
            for (channel, replace) in behind {
                let Some(notice) = fleet.board().notice_for(id) else { return Ok(true) };
                let (key, notice, items) = (keys::notice(channel), notice.to_bytes(), self.items());
                let (stamp, began) = (fleet.random().to_string().into_bytes(), Instant::now());
                // The stamp follows the notice, so whoever sees the one then finds the other.
                let (stored, stamped, item) = join3(
                    items.store(replace, &key, &notice, LONG),
                    items.store(StoreVerb::Set, &keys::stamp(channel), &stamp, LONG),
                    items.gets(&key),
                )
                .await;
                self.take_in(copies, channel, stamped?.then_some(stamp), item?, began);
                stored?;
            }
        }
        Ok(!copies.values().any(is_behind))
    }

    async fn read_counts(&self) -> Result<(), Error> {
        let (fleet, post) = (&self.roster.fleet, &self.member.post);
        let Some(id) = post.id.get() else { return Ok(()) };
        let mut camps = fleet.camps();
        post.counts.borrow_mut().retain(|camp, count| camps.contains(camp) || count.has_me());
        camps.extend(post.counts.borrow().keys());
        let read = async |camp: Camp| {
            let (key, began) = (keys::count(camp, id), Instant::now());
            let item = self.items().get(&key).await?;
            let mut value =
                item.as_ref().and_then(Item::number).filter(|&value| Count::is_sound(value));
            // Everybody counts again in the next one.
            if (post.is_miscounted.get() || value.is_none()) && item.is_some() && post.is_proven() {
                self.items().delete(&key).await?;
                value = None;
            }
            let new = || Count::new(fleet.founded.get() == Some(camp), began);
            post.counts.borrow_mut().entry(camp).or_insert_with(new).read(value, began);
            Ok(())
        };
        try_join_all(camps.into_iter().map(read)).await.map(|_| post.is_miscounted.set(false))
    }

    /// Adds this proxy to its camp's counter, and takes it out of any other.
    async fn count_me(&self, id: Id) -> Result<(), Error> {
        let (fleet, counts, items) = (&self.roster.fleet, &self.member.post.counts, self.items());
        // One server may be on the roster under two addresses.
        let is_first = self.roster.find(id).is_some_and(|it| it.server.id == self.member.server.id);
        let mine = fleet.camp.get().filter(|_| is_first);
        let camps: Vec<_> =
            counts.borrow().iter().map(|(&camp, it)| (camp, it.has_me(), it.exists())).collect();
        for (camp, has_me, exists) in camps {
            let (key, belongs) = (keys::count(camp, id), Some(camp) == mine);
            if has_me == belongs {
                let renew = |count: &mut Count| count.take_renewal(Instant::now());
                if counts.borrow_mut().get_mut(&camp).is_some_and(renew) {
                    items.touch(&key, Expiry(Count::LIFE)).await?;
                }
                continue;
            }
            if has_me && mine.is_some() && fleet.settles_at.get() > Some(Instant::now()) {
                continue;
            }
            let create = async {
                let empty = Count::empty(fleet.random().0 as u32).to_string();
                if exists {
                    Ok(true)
                } else {
                    items.store(StoreVerb::Add, &key, empty.as_bytes(), Expiry(Count::LIFE)).await
                }
            };
            let (created, value) =
                join(create, items.count(&key, if belongs { 1 } else { -1 })).await;
            // A change that has failed may have been made all the same.
            self.member.post.is_miscounted.set(matches!(value, Err(Error::Failed(_))));
            created?;
            if let (Some(value), Some(count)) = (value?, counts.borrow_mut().get_mut(&camp)) {
                count.changed(value, belongs, Instant::now());
            }
        }
        Ok(())
    }
}
