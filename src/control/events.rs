//! Acts on what workers and connections report.

use std::{
    convert::Infallible,
    rc::Rc,
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, SeqCst},
    },
    time::Duration,
};

use futures_util::future::join_all;
use tokio::{
    io::{self, AsyncWriteExt},
    sync::mpsc,
    task::spawn_local,
    time::{Instant, sleep, timeout},
};
use tracing::{debug, info, warn};

use super::{
    context::JobContext,
    ejection,
    fleet::{hints::opener::open_list, rollout::Rollout},
    flush::{all::flush_all, delayed},
    job::start_until,
    member::Member,
};
use crate::{
    net::Connection,
    pool::{ConnectionLoss, Event, ServerId, health::FailureSource},
    protocol::{Stats, StatsGroup},
    request::ask,
};

/// Agents give up after a second, so a server that is slower than this counts with its last figures.
const STATS_PATIENCE: Duration = Duration::from_millis(400);
/// How long a failed connection may stay silent while its server answers on others. By then it is taken to
/// have been forgotten on the way, and is reset.
const LINGER: Duration = Duration::from_secs(5);

pub struct Events {
    pub context: Rc<JobContext>,
    pub rollout: Rc<Rollout>,
}

impl Events {
    pub async fn run(self, mut inbox: mpsc::UnboundedReceiver<Event>) {
        while let Some(event) = inbox.recv().await {
            let context = self.context.clone();
            match event {
                Event::Flush(delay, done) => {
                    spawn_local(async move { done.send(flush_all(&context, delay).await) });
                }
                Event::Stats(group, done) => {
                    spawn_local(async move {
                        sum_stats(&context, group).await;
                        done.send(Ok(None))
                    });
                }
                Event::OpenList { missed, holder, spent, done } => {
                    spawn_local(async move {
                        done.send(open_list(&context, missed, holder, spent).await)
                    });
                }
                Event::CatchUp(done) => {
                    let rollout = self.rollout.clone();
                    spawn_local(async move {
                        rollout.catch_up().await;
                        drop(done);
                    });
                }
                Event::Lost(loss) => self.lost(loss),
                Event::Met { server, replaced } => self.met(server, replaced),
                Event::Refused(server, words) => self.refused(server, &words),
            }
        }
    }

    fn lost(&self, ConnectionLoss { server, cause, began, lingering }: ConnectionLoss) {
        let Some(member) = self.context.members.get(server.id) else { return };
        let (pool, has_writes) = (&self.context.pool, lingering.is_some());
        debug!(
            pool = pool.name(),
            server = member.label(),
            cause,
            has_writes,
            "connection to a server ended"
        );
        if let Some(began) = began {
            ejection::count_failure(
                &self.context,
                &member,
                FailureSource::Traffic,
                began.into(),
                &cause,
            );
            if member.answers() {
                member.probe_now.notify_one();
            }
        }
        if let Some((connection, guard)) = lingering {
            let (since, answered) = (Some(Instant::now()), member.answered.subscribe());
            let answering =
                async move || drop(answered.clone().wait_for(|&sent| sent >= since).await);
            start_until(&member.stop, async move {
                outlast(connection, answering).await;
                drop(guard);
            });
        }
    }

    /// A connection has found a new process, or one that says something new of itself.
    fn met(&self, server: ServerId, replaced: bool) {
        let (pool, Some(member)) = (&self.context.pool, self.context.members.get(server)) else {
            return;
        };
        let (server, label) = (&member.server, member.label());
        let Some(profile) = server.profile() else { return };
        if replaced {
            let version = &profile.version;
            info!(pool = pool.name(), server = label, version, "server is a new process");
            pool.report().history.record(format!("{label} is a new process, version {version}"));
            server.refusals_logged.store(0, Relaxed);
            server.stats_cache.forget();
            server.cas.reached.store(0, SeqCst);
            member.replacement.is_unchecked.set(true);
            member.replacement.at.set(Some(Instant::now()));
            delayed::inherit(&self.context, &member);
            // Behind a load balancer, connections to the one before may still be open.
            self.context.reconnect(&member);
        }
        for limit in profile.abilities.limits() {
            member.warn_once(pool, limit);
        }
        if replaced || pool.journal.owes_flush(server) {
            member.probe_now.notify_one();
        }
    }

    fn refused(&self, server: ServerId, reply: &str) {
        let Some(member) = self.context.members.get(server) else { return };
        let version = member.server.profile().map(|profile| profile.version.clone());
        warn!(
            pool = self.context.pool.name(),
            server = member.label(),
            version,
            reply,
            "server refused a request; further such refusals are only counted"
        );
    }
}

/// Returns when nothing that was sent on `connection` can still take effect. A server closes its side
/// only after it has run all that it read, so the end of the stream is the proof. `answering` waits
/// for a good probe, in case it was a relay that closed.
async fn outlast(mut connection: Box<dyn Connection>, answering: impl AsyncFn()) {
    let ended = async {
        // An error ends the connection as surely as a close does.
        let _ = connection.shutdown().await;
        let _ = io::copy(&mut connection, &mut io::sink()).await;
    };
    let forgotten = async {
        answering().await;
        sleep(LINGER).await;
    };
    tokio::select! {
        biased;
        () = ended => {}
        () = forgotten => {}
    }
    drop(connection);
    answering().await;
}

/// Brings the pool's figures up to date: the sums over its servers that are up.
async fn sum_stats(context: &JobContext, group: StatsGroup) {
    let sum = async || {
        let members: Vec<_> =
            context.members.all().into_iter().filter(|member| member.is_up()).collect();
        let ask =
            async |member: &Rc<Member>| ask::recent_stats(context, &member.server, group).await;
        let _ = timeout(STATS_PATIENCE, join_all(members.iter().map(ask))).await;
        let last = |member: &Rc<Member>| {
            Some((member.server.stats_cache.last(group)?, member.own_items.count()))
        };
        let (all, own): (Vec<_>, Vec<_>) = members.iter().filter_map(last).unzip();
        let own = own.into_iter().sum();
        Ok::<_, Infallible>(Stats::sum(all.iter().map(Arc::as_ref)).less("curr_items", own))
    };
    let Ok(_) = context.pool.stats_cache.get(group, sum).await;
}
