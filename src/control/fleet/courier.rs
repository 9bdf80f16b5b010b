//! Keeps one server's notices and this proxy's board alike, and counts this proxy there.
//!
//! In a quiet fleet an exchange is one `get` of a stamp and a counter. It takes the place of a probe.

use std::{rc::Rc, time::Duration};

use futures_util::{StreamExt, future::join, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, timeout};

use super::{counters::Counters, notices::Notices};
use crate::{
    control::{ejection, member::Member, roster::Roster},
    pool::{fleet::Count, health::Source},
    protocol::{Error, Failure, StoreVerb},
    request::ask,
};

/// How often the first servers are read while the fleet is about to switch, so that all proxies do so at once.
pub const BEFORE_A_SWITCH: Duration = Duration::from_millis(100);
const WATCHED_SERVERS: usize = 2;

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

    /// Returns whether the server has been read, and has all that this proxy has for it.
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
        let (notices, counters) = (Notices { roster, member }, Counters { roster, member });
        let (read, counted) = join(notices.read(&mut copies), counters.read()).await;
        read.and(counted)?;
        member.post.heard.set(Some(began));
        // What is written before a flush that is owed would only be lost.
        let may_write = member.post.is_proven() && !roster.pool.journal.owes_flush(&member.server);
        let (written, counted) = match member.post.id.get().filter(|_| may_write) {
            Some(id) => join(notices.write(&mut copies, id), counters.count_me(id)).await,
            None => (Ok(member.post.id.get().is_none()), Ok(())),
        };
        let present = copies.values().map(|copy| {
            u64::from(copy.stamp.is_some()) + u64::from(copy.replace != StoreVerb::Add)
        });
        let counters = member.post.counts.borrow().values().filter(|count| count.exists()).count();
        member.post.items.set(present.sum::<u64>() + counters as u64);
        counted.and(written)
    }
}
