//! Tells the log what work a pool leaves undone when it stops, and what will become of it.

use tracing::{info, warn};

use super::{context::JobContext, member::Member};
use crate::pool::fleet::ListState;

/// `has_procedures` if some were still running.
pub fn log(context: &JobContext, has_procedures: bool) {
    let (pool, topology) = (&context.pool, context.pool.topology());
    let undone = |work: Work| work.log(&topology.config.name, None);
    if let Some(oldest) = topology.old_layouts.last() {
        let leaving =
            context.members.own().into_iter().filter(|it| !topology.layout.has(it.server.id));
        let leaving =
            leaving.map(|member| member.server.address.to_string()).collect::<Vec<_>>().join(", ");
        let keep =
            if leaving.is_empty() { leaving } else { format!(", so keep {leaving} running") };
        undone(match oldest.number {
            Some(_) => Work::Passed(format!(
                "a handover is not finished; another proxy of the fleet, or the next to start, carries on{keep}"
            )),
            None => Work::Lost(
                "a handover is not finished, and no fleet knows of it; keys that have not moved will miss, \
                 and their old copies stay"
                    .into(),
            ),
        });
    }
    if has_procedures {
        undone(Work::Lost(
            "some requests still wait for a server; other proxies may fail to update their keys for a few seconds"
                .into(),
        ));
    }
    if let bytes @ 1.. = pool.backlog.bytes() {
        undone(Work::Lost(format!(
            "{bytes} bytes of writes from other pools have not been made here, so this pool may keep old values of their keys"
        )));
    }
    for member in context.members.all() {
        for work in of_server(context, &member) {
            work.log(&topology.config.name, Some(&member.label()));
        }
    }
}

enum Work {
    /// Another proxy will do it.
    Passed(String),
    /// Nobody will.
    Lost(String),
}

impl Work {
    fn log(&self, pool: &str, server: Option<&str>) {
        match self {
            Self::Passed(work) => info!(pool, server, "left undone: {work}"),
            Self::Lost(work) => warn!(pool, server, "left undone: {work}"),
        }
    }
}

fn of_server(context: &JobContext, member: &Member) -> impl Iterator<Item = Work> + use<> {
    let (pool, server) = (&context.pool, &member.server);
    let (stale, unhinted) = pool.journal.lock().stale_count(server.id);
    let hints = pool.report().fleet.hints_waiting.get(&server.id).copied().unwrap_or(0);
    let hinted = hints.max((stale - unhinted) as u64);
    let is_left_to_flush =
        context.fleet.lists_for(&member.in_fleet).iter().any(|list| list.state == ListState::Lost);
    let owes_flush = pool.journal.owes_flush(server) && !is_left_to_flush;
    let is_refilling = member.gaps.is_taken.get();
    let work = [
        is_left_to_flush.then(|| {
            Work::Passed(
                "this server has missed a flush_all, or more writes than its hints tell of; \
                 a proxy of the fleet that reaches it flushes it, unless flushing is off"
                    .into(),
            )
        }),
        (hinted > 0 && !is_left_to_flush).then(|| {
            Work::Passed(format!(
                "{hinted} hints wait for this server; any proxy of the fleet that reaches it replays them"
            ))
        }),
        (unhinted > 0).then(|| {
            Work::Lost(match pool.config().fleet.is_on() {
                // A write with no hint has been answered with an error.
                true => format!("{unhinted} keys whose writes failed may keep their earlier values on this server"),
                false => format!(
                    "this server has missed writes to {unhinted} keys; \
                     flush it before it serves again, or it may serve old values"
                ),
            })
        }),
        owes_flush.then(|| {
            Work::Lost("this server is owed a flush; flush it before it serves again, or it may serve old values".into())
        }),
        member.pending_flush.get().map(|flush| {
            Work::Lost(format!(
                "this server has not been told of a flush_all that is due in {} s; flush it then",
                flush.left().as_secs()
            ))
        }),
        is_refilling.then(|| {
            Work::Passed("this server's refill is not finished; another proxy, or the next to start, takes it up".into())
        }),
    ];
    work.into_iter().flatten()
}
