//! While any table of routes waits, finds out which tables the other proxies have in their files.

use std::{collections::BTreeMap, time::Duration};

use tokio::time::Instant;

use super::{
    decision::{HEARD, Others},
    exchange::Exchange,
    local_pools::LocalPools,
};
use crate::pool::fleet::{Id, RoutePlan};

const EVERY: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Poll {
    began: Option<Instant>,
    /// What others claimed then. `None` if no server answered.
    held: Option<Vec<Id>>,
    /// Since when each proposal has had no proxy.
    deserted: BTreeMap<Id, Instant>,
}

impl Poll {
    /// Also says that this proxy has the table `own`, and which proposals it could not follow. It takes the proposals that
    /// nobody has out of the plan.
    pub async fn run_if_due(
        &mut self,
        exchange: &Exchange,
        plan: &mut RoutePlan,
        own: Id,
        local_pools: &LocalPools,
        has_other_proxies: bool,
    ) {
        let began = Instant::now();
        if plan.proposals.is_empty() {
            return *self = Self::default();
        }
        if self.began.is_some_and(|last| began < last + EVERY) {
            return;
        }
        let tables = plan.proposals.iter().chain([&plan.current]).map(|routes| routes.id);
        let others: Vec<_> = tables.filter(|&id| id != own).collect();
        let out_of_reach =
            plan.proposals.iter().filter(|proposal| !local_pools.can_answer(&proposal.table));
        let claims: Vec<_> = out_of_reach.map(|proposal| veto(proposal.id)).chain([own]).collect();
        let held = exchange.poll(&claims, &[&others[..], &[veto(own)]].concat()).await;
        let is_deserted =
            |id: &Id| held.as_ref().map_or(!has_other_proxies, |held| !held.contains(id));
        let since = |id: Id| (id, self.deserted.get(&id).copied().unwrap_or(began));
        let deserted: BTreeMap<_, _> = others.into_iter().filter(is_deserted).map(since).collect();
        for (&table, _) in deserted.iter().filter(|(_, since)| began >= **since + HEARD) {
            plan.drop_proposal(table);
        }
        *self = Self { began: Some(began), held, deserted };
    }

    /// How they stand to a switch from the table that is `current` to this proxy's `own`.
    pub fn others(&self, current: Id, own: Id) -> Others {
        match self.began.zip(self.held.as_ref()) {
            Some((_, held)) if held.contains(&current) => {
                Others::Opposed { can_follow: !held.contains(&veto(own)) }
            }
            Some((began, _)) => Others::AgreedAt(began),
            None => Others::Unknown,
        }
    }
}

/// The claim of a proxy that lacks a pool which would answer under `table`.
fn veto(table: Id) -> Id {
    Id::of(format!("veto {table}"))
}
