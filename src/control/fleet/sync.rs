//! Keeps one server's notices and this proxy's board alike, and counts this proxy there.
//!
//! In a quiet fleet an exchange is one `get` of a stamp and a counter. It takes the place of a probe.

use std::{rc::Rc, time::Duration};

use futures_util::{StreamExt, future::join, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, timeout};

use super::{counters::Counters, notices::Notices};
use crate::{
    control::{context::JobContext, ejection, member::Member},
    pool::{fleet::Count, health::FailureSource},
    protocol::{Error, Failure, StoreVerb},
    request::ask,
};

/// How often the first servers are read while the fleet is about to switch, so that all proxies do so at once.
pub const BEFORE_A_SWITCH: Duration = Duration::from_millis(100);
const WATCHED_SERVERS: usize = 2;

const REFUSES: &str =
    "server refuses the fleet's notices, so other proxies may not hear of this one";

pub struct NoticeSync<'a> {
    pub context: &'a JobContext,
    pub member: &'a Member,
}

/// Has an exchange with every server that answers, now. Once one has gone well, the others get `patience`, and
/// then wait for their next turn. Returns those that went well.
pub async fn exchange_all(context: &JobContext, patience: Duration) -> Vec<Rc<Member>> {
    let answering = context.members.all().into_iter().filter(|member| member.answers());
    exchange_with(answering, patience).await
}

pub async fn exchange_with(
    members: impl IntoIterator<Item = Rc<Member>>,
    patience: Duration,
) -> Vec<Rc<Member>> {
    // Each server's own job does it, so that no exchange is dropped half way, and one serves many callers.
    let exchange = |member: Rc<Member>| async move {
        let done = member.stop.run_until_cancelled(member.sync.requests.ask()).await;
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
pub async fn announce(context: &JobContext) -> bool {
    let patience = (context.pool.config().timeout / 4).min(Duration::from_millis(100));
    !exchange_all(context, patience).await.is_empty()
}

impl NoticeSync<'_> {
    pub async fn run(self) {
        let Self { context, member } = self;
        let mut changes = context.fleet.subscribe();
        loop {
            let (began, request) = (Instant::now(), member.sync.requests.take());
            // Otherwise its monitor is finding out what is wrong.
            if request.is_some() || member.health.borrow().has_answered_last_probe() {
                let done = self.exchange().await;
                member.sync.requests.finish(request, matches!(done, Ok(true)));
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
                () = member.sync.requests.asked() => {}
                () = becomes_urgent => {}
                () = sleep(pause) => {}
            }
        }
    }

    fn note_trouble(&self, error: Option<Error>, began: Instant) {
        let Self { context, member } = *self;
        match error {
            Some(Error::Failed(failure)) => {
                // Any other failure is quickly repeated by a probe, which can say more of its cause.
                if failure == Failure::Timeout {
                    ejection::count_failure(
                        context,
                        member,
                        FailureSource::Probe,
                        began,
                        &failure.to_string(),
                    );
                }
                member.probe_now.notify_one();
            }
            Some(Error::Refused(_)) => member.warn_once(&context.pool, REFUSES),
            None => {}
        }
    }

    fn is_urgent(&self) -> bool {
        self.context.fleet.board().plan().is_some_and(|plan| plan.next.is_some()) && {
            let topology = self.context.pool.topology();
            let up = topology.present().iter().filter(|peer| peer.is_up);
            up.take(WATCHED_SERVERS).any(|peer| peer.server.id == self.member.server.id)
        }
    }

    fn pause(&self) -> Duration {
        let (fleet, now) = (&self.context.fleet, Instant::now());
        let mut pause = fleet.period();
        if self.is_urgent() {
            pause = pause.min(BEFORE_A_SWITCH);
        }
        pause = fleet.random.jittered(pause);
        // An edit may be waiting only to hear that a proxy has gone.
        let counts = self.member.counts.by_group.borrow();
        let settling = counts
            .values()
            .filter_map(Count::settles_at)
            .chain(fleet.group.settles_at.get())
            .filter(|&at| at > now);
        let is_waiting = fleet.board().has_own_proposal();
        settling.filter(|_| is_waiting).map(|at| at - now).fold(pause, Duration::min)
    }

    /// Returns whether the server has been read, and has all that this proxy has for it.
    pub async fn exchange(&self) -> Result<bool, Error> {
        let Self { context, member } = *self;
        if !context.fleet.is_on.get() {
            return Ok(false);
        }
        let mut copies = member.sync.copies.lock().await;
        let began = Instant::now();
        member.sync.exchanged_at.take();
        ask::abilities(context, &member.server).await?;
        if !member.server.keeps_notices() {
            return Ok(false);
        }
        let (notices, counters) = (Notices { context, member }, Counters { context, member });
        let (read, counted) = join(notices.read(&mut copies), counters.read()).await;
        read.and(counted)?;
        member.sync.exchanged_at.set(Some(began));
        // What is written before a flush that is owed would only be lost.
        let may_write =
            member.in_fleet.is_proven() && !context.pool.journal.owes_flush(&member.server);
        let (written, counted) = match member.in_fleet.id.get().filter(|_| may_write) {
            Some(id) => join(notices.write(&mut copies, id), counters.count_me(id)).await,
            None => (Ok(member.in_fleet.id.get().is_none()), Ok(())),
        };
        let present = copies.values().map(|copy| {
            u64::from(copy.stamp.is_some()) + u64::from(copy.replace != StoreVerb::Add)
        });
        member.own_items.of_sync.set(present.sum::<u64>() + member.counts.items());
        counted.and(written)
    }
}
