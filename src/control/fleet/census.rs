//! Puts the counts of all servers together. A proxy may reach only some of them, so the highest count wins.

use std::{collections::BTreeMap, sync::atomic::Ordering::Relaxed, time::Duration};

use tokio::time::Instant;

use crate::{
    control::context::JobContext,
    pool::fleet::{Count, ProxyGroup},
};

/// A server that has not been read for this long has nothing to say.
const RECENT: Duration = Duration::from_millis(2500);
/// A proxy takes itself to be alone only by a count that is this fresh. One that starts reads the notices again
/// after a longer time than this, so it is either counted or hears of what was decided without it.
pub const FRESH: Duration = Duration::from_millis(100);

pub struct Census {
    /// The proxies in each group, apart from this one.
    pub others: BTreeMap<ProxyGroup, u64>,
    /// No proxy that has been running for a second is missing from it.
    pub is_complete: bool,
    /// There is certainly no other proxy.
    pub is_alone: bool,
}

impl Census {
    /// Also tells the workers whether there are other proxies.
    pub fn take(context: &JobContext) -> Self {
        let (pool, fleet, now) = (&context.pool, &context.fleet, Instant::now());
        let mut others: BTreeMap<_, _> =
            fleet.groups().into_iter().map(|group| (group, 0)).collect();
        let (mut is_complete, mut is_settled, mut is_read) = (true, true, false);
        let (mut is_fresh, mut unknown) = (false, fleet.groups());
        unknown.retain(|&group| Some(group) != fleet.group.founded.get());
        let current = fleet.board().plan().map(|plan| plan.current.clone());
        for member in context.members.all() {
            let counts = member.counts.by_group.borrow();
            if !counts.values().any(|count| count.age(now) < RECENT) {
                continue;
            }
            // A server that only an edit brings has not been watched for long, and need not be.
            let entry =
                current.as_ref().zip(member.in_fleet.id.get()).and_then(|(it, id)| it.server(id));
            let entry = entry.filter(|_| member.answers());
            for (group, most) in &mut others {
                let count = counts.get(group);
                *most = count.map_or(0, Count::others).max(*most);
                is_complete &= entry.is_none() || count.is_some_and(Count::is_known);
                if count.is_some_and(Count::is_known) {
                    unknown.remove(group);
                }
                is_settled &= entry.is_none() || count.is_some_and(Count::is_settled);
            }
            is_read |= entry.is_some();
            is_fresh |= counts.values().all(|count| count.age(now) < FRESH);
        }
        if !is_read {
            // Cut off from every server, a proxy can only go by what it last knew.
            is_complete = !pool.has_other_proxies();
        }
        let is_nobody = others.values().all(|&count| count == 0);
        // One server that has only just been read again does not make a lone proxy think that there are others.
        let is_uncertain = if is_read { !unknown.is_empty() } else { pool.has_other_proxies() };
        if pool.set_has_other_proxies(fleet.is_on.get() && (!is_nobody || is_uncertain)) {
            fleet.notify();
        }
        // The journal may forget failed writes only if this proxy is cut off from every server, and has really
        // counted others, who keep the servers clean. `has_other_proxies` does not show that, since a lone proxy may
        // be unsure, or count itself twice. A proxy that reaches any server can leave hints instead.
        let members = context.members.all();

        pool.journal.lock().relies_on_fleet = pool.has_other_proxies()
            && !pool.hints.any_skipped.load(Relaxed)
            && members.iter().all(|member| !member.answers())
            && members.iter().any(|member| member.counts.has_other_proxies());
        Self {
            others,
            is_complete,
            is_alone: is_nobody && is_complete && is_settled && (is_fresh || !is_read),
        }
    }

    /// The other proxies in the groups that are `wanted`.
    pub fn count(&self, wanted: impl Fn(&ProxyGroup) -> bool) -> u64 {
        self.others.iter().filter(|(group, _)| wanted(group)).map(|(_, count)| count).sum()
    }
}
