//! Takes a server out of service, and puts it back.

use tokio::time::Instant;
use tracing::{debug, info, warn};

use super::{fleet::post::Hold, member::Member, roster::Roster};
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
    debug!(pool = config.name, server = member.label(), ?source, cause, "server failed to answer");
    if ejected {
        announce(roster, member, cause);
    } else if source == Source::Traffic
        && member.answers()
        && let Some(times) = member.failures_logged.borrow_mut().admit(now.into_std())
    {
        warn!(pool = config.name, server = member.label(), cause, times, "requests failed");
    }
}

/// Ejects a server that answers and yet must not serve.
pub fn keep_out(roster: &Roster, member: &Member, cause: &'static str) {
    let (config, is_news) = (roster.pool.config(), member.is_news(cause));
    if member.answers() {
        member.health.borrow_mut().eject(Instant::now(), &config.health);
        announce(roster, member, cause);
    } else if is_news {
        member.server.info().set_ejected(cause);
        warn!(pool = config.name, server = member.label(), cause, "server stays ejected");
    }
}

fn announce(roster: &Roster, member: &Member, cause: &str) {
    member.server.info().set_ejected(cause);
    roster.publish(|_| {});
    // A spare's server shares its figures with that pool, which counts its own ejection of it.
    member.server.stats.control().ejections.add((!member.server.is_spare).into());
    let (pool, label) = (&roster.pool, member.label());
    warn!(pool = pool.name(), server = label, cause, "server ejected");
    pool.report().history.record(format!("{label} ejected: {cause}"));
}

/// For a server whose stale keys have been `deleted`. It still waits for a replay of the hints against it.
pub fn readmit(roster: &Roster, member: &Member, deleted: usize) {
    member.health.borrow_mut().readmit(Instant::now());
    if member.post.is_proven() {
        member.post.hold.set(Some(Hold::Hints { returning: Some(deleted) }));
        release_after_replay(roster, member);
    }
}

/// For a server whose address is from a notice, and that has shown that notice itself.
pub fn admit_proven(roster: &Roster, member: &Member) {
    member.post.hold.set(Some(Hold::Hints { returning: None }));
    release_after_replay(roster, member);
}

fn release_after_replay(roster: &Roster, member: &Member) {
    roster.fleet.require_replay(&member.post);
    if roster.fleet.clearance(&member.post, &member.server).will_last() {
        release(roster, member);
    } else {
        member.update_ejection();
        roster.fleet.notify();
    }
}

pub fn hold_for_hints(roster: &Roster, member: &Member) {
    member.post.hold.set(Some(Hold::Hints { returning: None }));
    if roster.pool.topology().peer(member.server.id).is_some() {
        announce(
            roster,
            member,
            "it has missed writes through another proxy, and their hints are overdue",
        );
    }
}

/// For a server that no hint is overdue for.
pub fn release(roster: &Roster, member: &Member) {
    let Some(Hold::Hints { returning }) = member.post.hold.take() else { return };
    let (pool, label) = (&roster.pool, member.label());
    let was_ejected = returning.is_some() || member.server.stats.sum(|stats| &stats.ejections) > 0;
    roster.publish(|_| {});
    if member.is_up() && was_ejected {
        let deleted = returning.unwrap_or(0);
        info!(
            pool = pool.name(),
            server = label,
            outdated_keys_deleted = deleted,
            "server readmitted"
        );
        pool.report().history.record(format!("{label} readmitted"));
    }
}
