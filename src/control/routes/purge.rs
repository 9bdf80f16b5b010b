//! Deletes what earlier routes have left in a pool, before new routes send those keys there again.
//!
//! It is put off until then, since other clients of that pool may have a use for the items.

use std::{cell::Cell, collections::BTreeMap, rc::Rc, time::Duration};

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::local_pools::{LocalPool, LocalPools};
use crate::{
    config::{Leg, Legs, PrefixMap, RouteTable},
    control::{
        fleet::hints::loss,
        listing::{self, Obstacle},
        member::Member,
    },
    pool::fleet::RoutePlan,
    protocol::KeyBuf,
};

/// How soon to look again at a server that is busy.
const RETRY: Duration = Duration::from_millis(100);
/// A sweep or a refill may take an item to a server that is done, so all are listed until none has any.
const PASSES: usize = 4;
/// By now a proxy that has died is no longer counted.
const RECOUNT: Duration = Duration::from_secs(6);

const NOT_PURGED: &str = "keys return to a pool in which they cannot be found, or told from other users' keys; \
    if that pool has been out of the file since they left, it may serve old values";

/// The purge of one pool.
pub struct Purge {
    pool: LocalPool,
    home: LocalPool,
    /// For each of the listener's keys, the items that it is coming back to.
    returning: Rc<PrefixMap<Vec<Leg>>>,
    /// What the pool's keys may have lost from their fronts.
    stripped: Vec<String>,
    has_other_users: bool,
}

impl Purge {
    /// Those that `table` needs, by the listener of `home`.
    pub fn all(
        home: &LocalPool,
        local_pools: &LocalPools,
        plan: &RoutePlan,
        table: &RouteTable,
    ) -> Vec<Self> {
        let returning = Rc::new(plan.left.overlay(table, |left, legs| -> Vec<Leg> {
            left.iter().filter(|leg| legs.has(leg)).cloned().collect()
        }));
        let staying = plan.left.overlay(table, |left, legs| -> Vec<Leg> {
            legs.iter().filter(|leg| !left.contains(leg)).cloned().collect()
        });
        let mut pools = BTreeMap::<&str, Vec<String>>::new();
        for (prefix, legs) in returning.iter() {
            for leg in legs {
                let stripped = prefix.get(..leg.strip).map(str::to_owned);
                pools.entry(&leg.pool).or_default().extend(stripped);
            }
        }
        let purge = |(name, mut stripped): (&str, Vec<String>)| {
            let pool = local_pools.get(name)?;
            stripped.sort();
            stripped.dedup();
            let has_other_users = has_other_users(pool, home, local_pools, &staying);
            let (pool, home, returning) = (pool.clone(), home.clone(), returning.clone());
            Some(Self { pool, home, returning, stripped, has_other_users })
        };
        pools.into_iter().filter_map(purge).collect()
    }

    pub async fn run(mut self) {
        // Discovery may have yet to name any server.
        let mut topology = self.pool.pool().subscribe();
        let _ = topology.wait_for(|topology| !topology.present().is_empty()).await;
        self.spare_other_users().await;
        if self.stripped.is_empty() {
            return;
        }
        let (context, mut deleted) = (&self.pool.context, 0);
        for _ in 0..PASSES {
            let members = context.members.all();
            let found: usize =
                join_all(members.iter().map(|it| self.purge(it))).await.into_iter().sum();
            deleted += found;
            if found == 0 {
                break;
            }
        }
        if deleted > 0 {
            info!(
                pool = self.pool.config.name,
                keys = deleted,
                "deleted the items that earlier routes had left"
            );
            context
                .pool
                .report()
                .history
                .record(format!("{deleted} keys of earlier routes deleted"));
        }
    }

    /// With its prefix gone, one route's key looks like any other of the pool's. So those are left where they are,
    /// unless that route is all that uses the pool.
    async fn spare_other_users(&mut self) {
        let (count, may_be_swept) = (self.stripped.len(), self.pool.may_be_swept());
        let strips = may_be_swept && self.stripped.iter().any(|prefix| !prefix.is_empty());
        let is_exclusive = strips && !self.has_other_users && !self.serves_other_listeners().await;
        self.stripped.retain(|prefix| may_be_swept && (prefix.is_empty() || is_exclusive));
        if self.stripped.len() < count {
            info!(pool = self.pool.config.name, "{NOT_PURGED}");
        }
    }

    /// Whether more proxies serve the pool than have this listener, as those of another region would.
    async fn serves_other_listeners(&self) -> bool {
        let size = |pool: &LocalPool| pool.pool().report().fleet.size.max(1);
        let until_alike = async {
            while size(&self.pool) > size(&self.home) {
                sleep(RETRY).await;
            }
        };
        timeout(RECOUNT, until_alike).await.is_err()
    }

    /// Returns how many keys it has found on the server.
    async fn purge(&self, member: &Member) -> usize {
        let (context, found) = (&*self.pool.context, Cell::new(0));
        let is_old = |key: &KeyBuf| {
            let is_old = self.is_returning(key);
            found.update(|count| count + usize::from(is_old));
            is_old
        };
        while !(member.server.is_gone() || context.pool.journal.owes_flush(&member.server)) {
            let outcome = match member.is_healthy() {
                true => listing::delete(context, member, is_old).await,
                false => Err(Obstacle::Unsupported),
            };
            match outcome {
                Ok(()) => break,
                Err(Obstacle::Busy | Obstacle::Failed) => sleep(RETRY).await,
                Err(Obstacle::Unsupported) => {
                    self.give_up(member);
                    break;
                }
            }
        }
        found.get()
    }

    fn give_up(&self, member: &Member) {
        let (context, pool, server) = (&*self.pool.context, &self.pool.config.name, member.label());
        if !loss::may_flush(context, member) {
            return warn!(
                pool,
                server,
                "server cannot list its keys and flushing is off, so it may serve old values"
            );
        }
        warn!(
            pool,
            server, "server cannot list the keys of earlier routes now, so it will be flushed"
        );
        if !loss::leave_flush_to_fleet(context, member) {
            context.pool.journal.owe_flush(&member.server);
        }
        member.probe_now.notify_one();
    }

    fn is_returning(&self, stored: &KeyBuf) -> bool {
        self.stripped.iter().any(|prefix| {
            let legs = self.returning.get(&[prefix.as_bytes(), stored.as_key().bytes()].concat());
            legs.iter().any(|leg| leg.strip == prefix.len() && leg.pool == self.pool.config.name)
        })
    }
}

/// Whether anything in the file uses `pool`, beside the keys that return to it. The listener of `home` has those
/// other legs.
fn has_other_users(
    pool: &LocalPool,
    home: &LocalPool,
    local_pools: &LocalPools,
    others: &PrefixMap<Vec<Leg>>,
) -> bool {
    let name = &pool.config.name;
    let uses = |user: &LocalPool| {
        let config = &user.config;
        let table = user.table.as_deref().filter(|_| config.name != home.config.name);
        let mut links = config.mirror.iter().map(|mirror| &mirror.to).chain(&config.spare);
        let mut legs = table.into_iter().flat_map(PrefixMap::values).flat_map(Legs::iter);
        links.any(|link| link.pool == *name) || legs.any(|leg| leg.pool == *name)
    };
    pool.config.listen.is_some()
        || others.values().flatten().any(|leg| leg.pool == *name)
        || local_pools.in_file().any(uses)
}
