//! Puts the counts of all servers together. A proxy may reach only some of them, so the highest count wins.

use std::{collections::BTreeMap, sync::atomic::Ordering::Relaxed, time::Duration};

use tokio::time::Instant;

use super::post::Post;
use crate::{
    control::roster::Roster,
    pool::fleet::{Camp, Count},
};

/// A server that has not been read for this long has nothing to say.
const RECENT: Duration = Duration::from_millis(2500);
/// A proxy takes itself to be alone only by a count that is this fresh. One that starts reads the notices again
/// after a longer time than this, so it is either counted or hears of what was decided without it.
pub const FRESH: Duration = Duration::from_millis(100);

pub struct Census {
    /// The proxies in each camp, apart from this one.
    pub others: BTreeMap<Camp, u64>,
    /// No proxy that has been running for a second is missing from it.
    pub is_complete: bool,
    /// There is certainly no other proxy.
    pub is_alone: bool,
}

impl Census {
    /// Also tells the workers whether they have company.
    pub fn take(roster: &Roster) -> Self {
        let (pool, fleet, now) = (&roster.pool, &roster.fleet, Instant::now());
        let mut others: BTreeMap<_, _> = fleet.camps().into_iter().map(|camp| (camp, 0)).collect();
        let (mut is_complete, mut is_settled, mut is_read) = (true, true, false);
        let (mut is_fresh, mut unknown) = (false, fleet.camps());
        unknown.retain(|&camp| Some(camp) != fleet.founded.get());
        let current = fleet.board().plan().map(|plan| plan.current.clone());
        for member in roster.all() {
            let counts = member.post.counts.borrow();
            if !counts.values().any(|count| count.age(now) < RECENT) {
                continue;
            }
            // A server that only an edit brings has not been watched for long, and need not be.
            let seat = current.as_ref().zip(member.post.id.get()).and_then(|(it, id)| it.seat(id));
            let seat = seat.filter(|_| member.answers());
            for (camp, most) in &mut others {
                let count = counts.get(camp);
                *most = count.map_or(0, Count::others).max(*most);
                is_complete &= seat.is_none() || count.is_some_and(Count::is_known);
                if count.is_some_and(Count::is_known) {
                    unknown.remove(camp);
                }
                is_settled &= seat.is_none() || count.is_some_and(Count::is_settled);
            }
            is_read |= seat.is_some();
            is_fresh |= counts.values().all(|count| count.age(now) < FRESH);
        }
        if !is_read {
            // Cut off from every server, a proxy can only go by what it last knew.
            is_complete = !pool.has_company();
        }
        let is_nobody = others.values().all(|&count| count == 0);
        // One server that has only just been read again does not give a lone proxy company.
        let is_in_doubt = if is_read { !unknown.is_empty() } else { pool.has_company() };
        if pool.set_company(fleet.is_on.get() && (!is_nobody || is_in_doubt)) {
            fleet.notify();
        }
        // A lone proxy may doubt that it is alone, or count itself twice, and must not forget its failed writes
        // for that. One that reaches any server can leave hints for them.
        let members = roster.all();
        let has_others = |post: &Post| post.counts.borrow().values().any(|it| it.others() > 0);
        pool.journal.lock().relies_on_fleet = pool.has_company()
            && !pool.hints.any_skipped.load(Relaxed)
            && members.iter().all(|member| !member.answers())
            && members.iter().any(|member| has_others(&member.post));
        Self {
            others,
            is_complete,
            is_alone: is_nobody && is_complete && is_settled && (is_fresh || !is_read),
        }
    }

    /// The other proxies in the camps that are `wanted`.
    pub fn count(&self, wanted: impl Fn(&Camp) -> bool) -> u64 {
        self.others.iter().filter(|(camp, _)| wanted(camp)).map(|(_, count)| count).sum()
    }
}
