//! Takes a server out of service, and puts it back.

use tokio::time::Instant;
use tracing::{info, warn};

use super::{member::Member, roster::Roster};
use crate::pool::health::Source;

/// A probe or a request that was sent at `began` has failed. Enough of that ejects the server.
pub fn count_failure(
    roster: &Roster,
    member: &Member,
    source: Source,
    began: Instant,
    cause: &str,
) {
    let (now, config) = (Instant::now(), roster.pool.config());
    let ejected = member.health.borrow_mut().failed(source, began, now, &config.health);
    member.resolve_now.notify_one();
    if ejected {
        announce(roster, member, cause);
    } else if source == Source::Traffic
        && member.is_up()
        && let Some(times) = member.failures_logged.borrow_mut().admit(now.into_std())
    {
        warn!(pool = config.name, server = member.label(), cause, times, "requests failed");
    }
}

/// Ejects a server that answers and yet must not serve.
pub fn keep_out(roster: &Roster, member: &Member, cause: &'static str) {
    let (config, is_news) = (roster.pool.config(), member.is_news(cause));
    if member.is_up() {
        member.health.borrow_mut().eject(Instant::now(), &config.health);
        announce(roster, member, cause);
    } else if is_news {
        warn!(pool = config.name, server = member.label(), cause, "server stays ejected");
    }
}

fn announce(roster: &Roster, member: &Member, cause: &str) {
    roster.publish(|_| {});
    member.server.stats.control().ejections.add(1);
    let (pool, label) = (&roster.pool, member.label());
    warn!(pool = pool.name(), server = label, cause, "server ejected");
    pool.report().history.record(format!("{label} ejected: {cause}"));
}

/// For a server whose stale keys have been `deleted`.
pub fn readmit(roster: &Roster, member: &Member, deleted: usize) {
    member.health.borrow_mut().readmit(Instant::now());
    roster.publish(|_| {});
    let (pool, label) = (&roster.pool, member.label());
    info!(pool = pool.name(), server = label, outdated_keys_deleted = deleted, "server readmitted");
    pool.report().history.record(format!("{label} readmitted"));
}
