//! Sees that every server has a `flush_all` with a delay, also one that joins, restarts or returns later.
//!
//! The time is left with the server, so that it outlives this process. But memcached keeps one flush
//! time, and setting a later one uncovers the items that the last flush only hid. So a server that has
//! been flushed before first reclaims those. Until a server has the time, the proxy keeps it.

use std::{
    rc::Rc,
    sync::atomic::Ordering::SeqCst,
    time::{Duration, SystemTime},
};

use tokio::time::{Instant, sleep};

use super::pending::{PendingFlush, Stage};
use crate::{
    control::{context::JobContext, member::Member},
    pool::Pool,
    protocol::{Error, Expiry, Failure, Flush, Kind, LastFlush, ServerCommand, StatsGroup},
    request::ask,
};

const POLL: Duration = Duration::from_millis(10);

pub const KEEPS_ITEMS: &str = "server refuses flush_all, so it keeps its items";

/// Returns when the server has been told, or after `timeout` if that is well under way.
pub async fn begin(pool: &Pool, member: &Member, at: Instant) -> Result<(), Error> {
    member.pending_flush.set(Some(PendingFlush::at(at)));
    member.probe_now.notify_one();
    let deadline = Instant::now() + pool.config().timeout;
    loop {
        match member.pending_flush.get().map(|flush| flush.stage) {
            _ if !member.is_healthy() => return Err(Failure::Ejected.into()),
            None | Some(Stage::Kept) => return Ok(()),
            Some(_) if Instant::now() < deadline => sleep(POLL).await,
            Some(Stage::Reclaiming(_)) => return Ok(()),
            Some(Stage::New) => return Err(Failure::Timeout.into()),
        }
    }
}

/// For a server that has just joined or restarted, and so has heard of no flush.
pub fn inherit(context: &JobContext, member: &Member) {
    if let Some(at) = context.flush_at.get().filter(|&at| at > Instant::now()) {
        member.pending_flush.set(Some(PendingFlush::at(at)));
    }
}

/// The same as [`inherit`], for a flush that another proxy took: another server has its time.
pub async fn inherit_from_another_server(context: &JobContext, member: &Member) {
    let is_settled = |other: &Rc<Member>| {
        other.server.id != member.server.id
            && other.is_up()
            && context.pool.identities().is_checked(other.server.id)
    };
    let settled = context.members.own().into_iter().find(is_settled);
    let Some(settled) = settled.filter(|_| !context.pool.config().shared_servers) else {
        return;
    };
    let known = context.flush_at.get();
    if let Ok(LastFlush::Pending(left)) = ask::last_flush(context, &settled.server).await
        && context.flush_at.get() == known
    {
        let flush = PendingFlush::at(Instant::now() + left);
        member.pending_flush.update(|told| told.or(Some(flush)));
    }
}

/// Turns a flush that the server was never told of into one that it is owed, once it is due.
pub fn owe_if_due(pool: &Pool, member: &Member) {
    let (server, can) = (&member.server, member.server.profile().map(|known| known.abilities));
    let awaits_first_answer = can.is_none() && !member.is_healthy();
    if awaits_first_answer || !member.pending_flush.get().is_some_and(PendingFlush::is_due) {
        return;
    }
    member.pending_flush.set(None);
    // A server that can be neither flushed nor listed would stay ejected for good if it were owed a flush. It
    // would have refused the client's flush anyway.
    let cannot_be_emptied = can.is_some_and(|can| can.flush == Flush::Refused && !can.metadump);
    if cannot_be_emptied && !server.not_in_file.load(SeqCst) {
        member.warn_once(pool, KEEPS_ITEMS);
    } else {
        pool.journal.owe_flush(server);
    }
}

/// Takes one step towards telling the server. Only its monitor calls this, between the flushes that it is
/// owed, so that none comes between a look at its flush time and the setting of another.
pub async fn pass_on(context: &JobContext, member: &Member) -> Result<(), Error> {
    let server = &member.server;
    let flush = member.pending_flush.get().filter(|flush| flush.stage != Stage::Kept);
    let Some(flush) = flush else { return Ok(()) };
    let abilities = ask::abilities(context, server).await?;
    server.stats_cache.forget();
    let last_flush = ask::last_flush(context, server).await?;
    let general = server.stats_cache.last(StatsGroup::General);
    let is_crawling = general.and_then(|stats| stats.number("lru_crawler_running")) == Some(1);
    // A client may have sent another flush meanwhile.
    let is_current = || member.pending_flush.get() == Some(flush);
    let stage = match last_flush {
        _ if !is_current() => return Ok(()),
        LastFlush::Past(_) if !abilities.crawler => Some(Stage::Kept),
        LastFlush::Past(_) if is_crawling && flush.stage != Stage::New => return Ok(()),
        LastFlush::Past(time) if flush.stage != Stage::Reclaiming(time) => {
            match ask::command(context, server, ServerCommand::Crawl).await {
                Ok(Some(reply)) if reply.kind == Kind::Ok => Some(Stage::Reclaiming(time)),
                // Somebody else's crawl may have begun before the flush.
                Ok(_) => Some(Stage::Reclaiming(0)),
                Err(Error::Refused(_)) => Some(Stage::Kept),
                Err(failure) => return Err(failure),
            }
        }
        _ if abilities.flush == Flush::Refused => Some(Stage::Kept),
        _ => {
            let delay = Expiry::after(flush.left(), SystemTime::now());
            match ask::command(context, server, ServerCommand::Flush(delay)).await {
                Ok(_) => None,
                Err(Error::Refused(_)) => Some(Stage::Kept),
                Err(failure) => return Err(failure),
            }
        }
    };
    if is_current() {
        member.pending_flush.set(stage.map(|stage| PendingFlush { stage, ..flush }));
        server.stats_cache.forget();
    }
    Ok(())
}
