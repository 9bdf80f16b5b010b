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
    delayed_flush::{self, KEEPS_ITEMS},
    fleet::{courier, loss},
    flush::{Flusher, delete_passed_over, may_be_copying},
    member::Member,
    pending_flush::PendingFlush,
    roster::Roster,
};
use crate::{
    protocol::{Answer, Error, Expiry, Failure, Flush, OwnedReply},
    request::ask,
};

/// How long other proxies get to store the copies that they have read. One that landed after the flush could be read,
/// and copied on, before its maker had taken it back.
const LAST_COPIES: Duration = Duration::from_millis(300);

pub async fn flush_all(roster: &Roster, delay: Expiry) -> Answer {
    let pool = &roster.pool;
    let time_left =
        || delay.remaining(SystemTime::now()).filter(|&left| left > PendingFlush::SLACK);
    let pause_copying = async || {
        let pause =
            async |member: &Rc<Member>| Flusher { roster, member }.pause_copying(true).await;
        join_all(roster.all().iter().map(pause)).await
    };
    if time_left().is_none() && pool.has_company() && may_be_copying(roster) {
        pause_copying().await;
        sleep(LAST_COPIES).await;
    }
    if time_left().is_none() {
        pool.backlog.note_flush();
    }
    // No item may be on its way between two servers.
    let closed = pool.gate.write().await;
    let at = time_left().map(|left| Instant::now() + left);
    roster.flush_at.set(at);
    match at {
        Some(at) => pool.invalidations.expect_flush(pool.name(), at.into_std()),
        None => drop(pause_copying().await),
    }
    let members = roster.all();
    let verdicts = join_all(members.iter().map(|member| flush_one(roster, member, at))).await;
    let flushed = members.iter().zip(&verdicts).filter(|(_, it)| at.is_none() && it.is_ok());
    let flushed: Vec<_> = flushed.map(|(member, _)| Flusher { roster, member }).collect();
    delete_passed_over(roster, &flushed).await;
    pool.invalidations.invalidate_all();
    drop(closed);
    // The notices have gone too, and this proxy may be the only one that knows of hints for a server that is out.
    courier::announce(roster).await;
    pool.figures.forget();
    let layout = pool.topology().layout.clone();
    let counted = members.iter().zip(verdicts).filter(|(member, _)| layout.has(member.server.id));
    counted.map(|(_, verdict)| verdict).reduce(Result::and).ok_or(Failure::Ejected)??;
    Ok(Some(OwnedReply::ok()))
}

async fn flush_one(roster: &Roster, member: &Member, at: Option<Instant>) -> Result<(), Error> {
    let (pool, server) = (&roster.pool, &member.server);
    delayed_flush::owe_if_due(pool, member);
    let was_due = member.pending_flush.take().filter(|flush| flush.is_due());
    let kept = || PendingFlush::at(at.unwrap_or_else(Instant::now));
    server.figures.forget();
    let is_up = member.is_healthy();
    let abilities = match (is_up, server.profile()) {
        (true, _) => ask::abilities(roster, server).await,
        (false, Some(profile)) => Ok(profile.abilities),
        // Whether it can be flushed shows when it first answers.
        (false, None) => {
            member.pending_flush.set(was_due.or(Some(kept())));
            return Err(Failure::Ejected.into());
        }
    };
    if abilities.as_ref().is_ok_and(|abilities| abilities.flush == Flush::Refused) {
        if server.leaving.load(SeqCst) {
            // The client does not hear of this refusal, so the items must be put out of reach.
            member.pending_flush.set(Some(kept()));
            delayed_flush::owe_if_due(pool, member);
            member.probe_now.notify_one();
        } else {
            member.warn_once(pool, KEEPS_ITEMS);
        }
        let refusal = Error::Refused(OwnedReply::flush_not_allowed());
        return Err(if is_up { refusal } else { Failure::Ejected.into() });
    }
    if let Some(at) = at {
        return delayed_flush::begin(pool, member, at).await;
    }
    let flushed = match abilities {
        Ok(_) if is_up => Flusher { roster, member }.flush_quickly().await,
        Ok(_) => Err(Failure::Ejected.into()),
        Err(error) => Err(error),
    };
    if matches!(flushed, Err(Error::Failed(_))) && !loss::leave_flush_to_fleet(roster, member) {
        pool.journal.owe_flush(server);
    }
    flushed
}
