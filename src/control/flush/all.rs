//! A client's `flush_all`. It has succeeded only if it has on every server of the present layout. A server
//! that could have been flushed, and was not, is flushed before it serves again.

use std::{
    rc::Rc,
    sync::atomic::Ordering::SeqCst,
    time::{Duration, SystemTime},
};

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::{
    delayed::{self, KEEPS_ITEMS},
    flusher::{Flusher, delete_passed_over, may_be_copying},
    pending::PendingFlush,
};
use crate::{
    control::{
        context::JobContext,
        fleet::{hints::loss, sync},
        member::Member,
    },
    protocol::{Answer, Error, Expiry, Failure, Flush, OwnedReply},
    request::ask,
};

/// How long other proxies get to store the copies that they have read. One that landed after the flush could be read,
/// and copied on, before its maker had taken it back.
const LAST_COPIES: Duration = Duration::from_millis(300);

pub async fn flush_all(context: &JobContext, delay: Expiry) -> Answer {
    let pool = &context.pool;
    let time_left =
        || delay.remaining(SystemTime::now()).filter(|&left| left > PendingFlush::SLACK);
    let pause_copying = async || {
        let pause =
            async |member: &Rc<Member>| Flusher { context, member }.pause_copying(true).await;
        join_all(context.members.all().iter().map(pause)).await
    };
    if time_left().is_none() && pool.has_other_proxies() && may_be_copying(context) {
        pause_copying().await;
        sleep(LAST_COPIES).await;
    }
    if time_left().is_none() {
        pool.backlog.note_flush();
    }
    // No item may be on its way between two servers.
    let closed = pool.gate.write().await;
    let at = time_left().map(|left| Instant::now() + left);
    context.flush_at.set(at);
    match at {
        Some(at) => pool.invalidations.expect_flush(pool.name(), at.into_std()),
        None => drop(pause_copying().await),
    }
    let members = context.members.all();
    let verdicts = join_all(members.iter().map(|member| flush_one(context, member, at))).await;
    let flushed = members.iter().zip(&verdicts).filter(|(_, it)| at.is_none() && it.is_ok());
    let flushed: Vec<_> = flushed.map(|(member, _)| Flusher { context, member }).collect();
    delete_passed_over(context, &flushed).await;
    pool.invalidations.invalidate_all();
    drop(closed);
    // The notices have gone too, and this proxy may be the only one that knows of hints for a server that is out.
    sync::announce(context).await;
    pool.stats_cache.forget();
    let layout = pool.topology().layout.clone();
    let counted = members.iter().zip(verdicts).filter(|(member, _)| layout.has(member.server.id));
    counted.map(|(_, verdict)| verdict).reduce(Result::and).ok_or(Failure::Ejected)??;
    Ok(Some(OwnedReply::ok()))
}

async fn flush_one(
    context: &JobContext,
    member: &Member,
    at: Option<Instant>,
) -> Result<(), Error> {
    let (pool, server) = (&context.pool, &member.server);
    delayed::owe_if_due(pool, member);
    let was_due = member.pending_flush.take().filter(|flush| flush.is_due());
    let kept = || PendingFlush::at(at.unwrap_or_else(Instant::now));
    server.stats_cache.forget();
    let is_up = member.is_healthy();
    let abilities = match (is_up, server.profile()) {
        (true, _) => ask::abilities(context, server).await,
        (false, Some(profile)) => Ok(profile.abilities),
        // Whether it can be flushed shows when it first answers.
        (false, None) => {
            member.pending_flush.set(was_due.or(Some(kept())));
            return Err(Failure::Ejected.into());
        }
    };
    if abilities.as_ref().is_ok_and(|abilities| abilities.flush == Flush::Refused) {
        if server.not_in_file.load(SeqCst) {
            // The client does not hear of this refusal, so the items must be put out of reach.
            member.pending_flush.set(Some(kept()));
            delayed::owe_if_due(pool, member);
            member.probe_now.notify_one();
        } else {
            member.warn_once(pool, KEEPS_ITEMS);
        }
        let refusal = Error::Refused(OwnedReply::flush_not_allowed());
        return Err(if is_up { refusal } else { Failure::Ejected.into() });
    }
    if let Some(at) = at {
        return delayed::begin(pool, member, at).await;
    }
    let flushed = match abilities {
        Ok(_) if is_up => Flusher { context, member }.flush_quickly().await,
        Ok(_) => Err(Failure::Ejected.into()),
        Err(error) => Err(error),
    };
    if matches!(flushed, Err(Error::Failed(_))) && !loss::leave_flush_to_fleet(context, member) {
        pool.journal.owe_flush(server);
    }
    flushed
}
