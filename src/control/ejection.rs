//! Takes a server out of service, and puts it back.

use tokio::time::Instant;
use tracing::{debug, info, warn};

use super::{context::JobContext, fleet::server::Hold, member::Member};
use crate::pool::health::FailureSource;

/// A probe or a request that was sent at `began` has failed. Enough of that ejects the server.
pub fn count_failure(
    context: &JobContext,
    member: &Member,
    source: FailureSource,
    began: Instant,
    cause: &str,
) {
    let (now, config) = (Instant::now(), context.pool.config());
    let ejected = member.health.borrow_mut().failed(source, began, now, &config.health);
    member.resolve_now.notify_one();
    debug!(pool = config.name, server = member.label(), ?source, cause, "server failed to answer");
    if ejected {
        announce(context, member, cause);
    } else if source == FailureSource::Traffic
        && member.answers()
        && let Some(times) = member.failures_logged.borrow_mut().admit(now.into_std())
    {
        warn!(pool = config.name, server = member.label(), cause, times, "requests failed");
    }
}

/// Ejects a server that answers and yet must not serve.
pub fn keep_out(context: &JobContext, member: &Member, cause: &'static str) {
    let (config, is_news) = (context.pool.config(), member.warned.is_first(cause));
    if member.answers() {
        member.health.borrow_mut().eject(Instant::now(), &config.health);
        announce(context, member, cause);
    } else if is_news {
        member.server.info().set_ejected(cause);
        warn!(pool = config.name, server = member.label(), cause, "server stays ejected");
    }
}

fn announce(context: &JobContext, member: &Member, cause: &str) {
    member.server.info().set_ejected(cause);
    context.publish(|_| {});
    // A spare's server shares its figures with that pool, which counts its own ejection of it.
    member.server.stats.control().ejections.add((!member.server.is_spare()).into());
    let (pool, label) = (&context.pool, member.label());
    warn!(pool = pool.name(), server = label, cause, "server ejected");
    pool.report().history.record(format!("{label} ejected: {cause}"));
}

/// For a server whose stale keys have been `deleted`. It still waits for a replay of the hints against it.
pub fn readmit(context: &JobContext, member: &Member, deleted: usize) {
    member.health.borrow_mut().readmit(Instant::now());
    if member.in_fleet.is_proven() {
        member.in_fleet.hold.set(Some(Hold::Hints { returning: Some(deleted) }));
        release_after_replay(context, member);
    }
}

/// For a server whose address is from a notice, and that has shown that notice itself.
pub fn admit_proven(context: &JobContext, member: &Member) {
    member.in_fleet.hold.set(Some(Hold::Hints { returning: None }));
    release_after_replay(context, member);
}

fn release_after_replay(context: &JobContext, member: &Member) {
    context.fleet.require_replay(&member.in_fleet);
    if context.fleet.clearance(member).will_last() {
        release(context, member);
    } else {
        member.update_ejection();
        context.fleet.notify();
    }
}

pub fn hold_for_hints(context: &JobContext, member: &Member) {
    member.in_fleet.hold.set(Some(Hold::Hints { returning: None }));
    if context.pool.topology().peer(member.server.id).is_some() {
        announce(
            context,
            member,
            "it has missed writes through another proxy, and their hints are overdue",
        );
    }
}

/// For a server that no hint is overdue for.
pub fn release(context: &JobContext, member: &Member) {
    let Some(Hold::Hints { returning }) = member.in_fleet.hold.take() else { return };
    let (pool, label) = (&context.pool, member.label());
    let was_ejected = returning.is_some() || member.server.stats.sum(|stats| &stats.ejections) > 0;
    context.publish(|_| {});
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
