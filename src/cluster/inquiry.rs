//! Asks servers about themselves: what they can do, what they hold, and whether two are one process.

use std::{convert::Infallible, rc::Rc, sync::Arc, time::Duration};

use tokio::{task::JoinSet, time::timeout};

use super::{Cluster, Error, Server, ServerId, keeper::Keeper};
use crate::protocol::{
    Abilities, Command, Failure, Key, MetaVerb, Order, Stats, StatsGroup, Status,
};

/// Agents give up after a second, so a server that is slower than this counts with its last figures.
const PATIENCE: Duration = Duration::from_millis(400);

impl Cluster {
    /// As of the last connection to it, which is made now if there has been none.
    pub(super) async fn abilities(&self, server: &Server) -> Result<Abilities, Error> {
        if server.profile().is_none() {
            self.order(server, Order::Version).await?;
        }
        Ok(server.profile().ok_or(Failure::Connect)?.abilities)
    }

    /// Nothing, from a server that does not tell.
    pub(super) async fn ask_stats(
        &self,
        server: &Server,
        group: StatsGroup,
    ) -> Result<Stats, Error> {
        if !self.abilities(server).await?.stats {
            return Ok(Stats::default());
        }
        match self.order(server, Order::Stats(group)).await {
            Ok(Some(reply)) => Ok(Stats::parse(&reply.frame)),
            Ok(None) | Err(Error::Refused(_)) => Ok(Stats::default()),
            Err(failure) => Err(failure),
        }
    }

    pub(super) async fn recent_stats(
        &self,
        keeper: &Keeper,
        group: StatsGroup,
    ) -> Result<Arc<Stats>, Error> {
        keeper.figures.get(group, async || self.ask_stats(&keeper.server, group).await).await
    }

    /// Brings the pool's figures up to date: the sums over its servers that are up.
    pub(super) async fn sum_stats(self: &Rc<Self>, group: StatsGroup) {
        let sum = async || {
            let is_up = |keeper: &&Rc<Keeper>| keeper.health.borrow().is_up();
            let keepers: Vec<_> = self.keepers.borrow().values().filter(is_up).cloned().collect();
            let mut asks = JoinSet::new();
            for keeper in &keepers {
                let (cluster, keeper) = (self.clone(), keeper.clone());
                asks.spawn_local(async move { cluster.recent_stats(&keeper, group).await });
            }
            let _ = timeout(PATIENCE, asks.join_all()).await;
            let all: Vec<_> =
                keepers.iter().filter_map(|keeper| keeper.figures.last(group)).collect();
            Ok::<_, Infallible>(Stats::sum(all.iter().map(Arc::as_ref)))
        };
        let Ok(_) = self.pool.figures.get(group, sum).await;
    }

    /// For a process that has just been met. Only one that joins a running pool, by an edit or in the
    /// place of another, needs anything done, so a pool that starts writes nothing.
    pub(super) async fn check_newcomer(&self, keeper: &Keeper) {
        let mut twins = Vec::new();
        if keeper.replaced.take() || !self.pool.topology().formers.is_empty() {
            twins = self.twins_of(&keeper.server).await;
            self.inherit_flush_from_neighbour(keeper).await;
        }
        self.pool.identities().checked(keeper.server.id, &twins);
    }

    /// Those of the servers with the same identity that are the same process.
    async fn twins_of(&self, server: &Server) -> Vec<ServerId> {
        let (lookalikes, mut twins) = (self.pool.identities().lookalikes(server.id), Vec::new());
        for id in lookalikes {
            let Some(other) = self.keepers.borrow().get(&id).cloned() else { continue };
            match self.is_one_process(server, &other.server).await {
                Ok(true) => twins.push(id),
                Ok(false) => {}
                // It may be the other at a new address, with keys that no sweep will reach.
                Err(_) => self.pool.holds_old_keys(server),
            }
        }
        twins
    }

    /// Stores an item on one, and looks for it on the other.
    async fn is_one_process(&self, one: &Server, other: &Server) -> Result<bool, Error> {
        let name = format!("mcring:same:{:016x}", fastrand::u64(..));
        let key = Key::new(name.as_bytes()).ok_or(Failure::Protocol)?;
        self.meta(one, MetaVerb::Set, key, " T60", Some(b"")).await?;
        let found = self.call(other, Command::delete(key).into()).await;
        self.delete(one, key).await?;
        Ok(found?.is_some_and(|reply| reply.as_reply().status() == Status::Done))
    }
}
