//! Rids one server of the keys that it has lost.

use std::{rc::Rc, sync::Arc, time::Duration};

use tokio::{
    task::JoinSet,
    time::{Instant, sleep_until},
};
use tracing::info;

use super::{
    Cluster, Error, Server,
    listing::{Batch, Obstacle},
};
use crate::protocol::KeyBuf;

/// Keys on their way at once.
const IN_FLIGHT: usize = 64;
/// A whole listing is repeated until it shows nothing to do, since it may miss items that change meanwhile.
const PASSES: usize = 3;
const PROGRESS_EVERY: Duration = Duration::from_secs(10);

impl Cluster {
    pub(super) async fn sweep_server(
        self: &Rc<Self>,
        server: &Arc<Server>,
    ) -> Result<(), Obstacle> {
        let mut passes = 0;
        while passes < PASSES {
            if !self.pool.topology().is_up(server) {
                return Err(Obstacle::Failed);
            }
            let Batch { keys, whole } = self
                .list(server, |key| {
                    self.pool.report().sweep.listed += 1;
                    self.has_lost(server, key)
                })
                .await?;
            if keys.is_empty() {
                break;
            }
            passes += usize::from(whole);
            self.sweep_keys(server, keys).await?;
        }
        Ok(())
    }

    /// Stops at the first failure, but never cancels a move half way.
    async fn sweep_keys(
        self: &Rc<Self>,
        server: &Arc<Server>,
        keys: Vec<KeyBuf>,
    ) -> Result<(), Obstacle> {
        let (mut moves, mut started, count) = (JoinSet::new(), 0, keys.len());
        let (mut next_move, mut next_report) = (Instant::now(), Instant::now() + PROGRESS_EVERY);
        for key in keys {
            if moves.len() >= IN_FLIGHT && !matches!(moves.join_next().await, Some(Ok(Ok(())))) {
                break;
            }
            moves.spawn_local(self.clone().sweep_key(server.clone(), key));
            started += 1;
            // Timers are coarse, so a few milliseconds of the rate may be made up at once.
            let now = Instant::now();
            next_move = next_move.max(now - Duration::from_millis(10))
                + Duration::from_secs(1) / self.config().sweep_rate.max(1);
            if next_move > now {
                sleep_until(next_move).await;
            }
            if now >= next_report {
                next_report = now + PROGRESS_EVERY;
                self.log_progress(server, started);
            }
        }
        if !(moves.join_all().await.iter().all(Result::is_ok) && started == count) {
            return Err(Obstacle::Failed);
        }
        self.log_progress(server, started);
        Ok(())
    }

    fn log_progress(&self, server: &Server, keys: usize) {
        let sweep = self.pool.report().sweep;
        let servers_done = format!("{}/{}", sweep.servers_done, sweep.servers);
        info!(
            pool = self.name(),
            server = self.label(server),
            keys,
            servers_done,
            "sweep progress"
        );
    }

    /// Whether `server` will have no claim to `key` once the oldest layout has gone.
    fn has_lost(&self, server: &Server, key: &KeyBuf) -> bool {
        let topology = self.pool.topology();
        let newer = topology.formers.iter().rev().skip(1).map(|former| &former.layout);
        let owns = newer.chain([&topology.layout]).any(|layout| {
            layout.owner(key.as_key()).is_some_and(|owner| self.is_same(owner, server))
        });
        !owns && !self.pool.journal().is_lent(server.id, key.as_key())
    }

    async fn sweep_key(self: Rc<Self>, server: Arc<Server>, key: KeyBuf) -> Result<(), Error> {
        let _turn = self.turns.take(&key, true).await;
        let _pass = self.gate.read().await;
        let places = self.locate(key.as_key()).await;
        if !self.has_lost(&server, &key) {
            return Ok(());
        }
        if places.target.is_some() && places.formers.iter().any(|former| former.id == server.id) {
            match self.relocate(&key, &server, &places).await {
                Ok(moved) => {
                    self.pool.report().sweep.moved += u64::from(moved.is_some());
                    return Ok(());
                }
                // Its new owner has no room for it, and waiting would not make any.
                Err(error) if error.is_final() => {}
                Err(error) => return Err(error),
            }
        }
        // It has nowhere to go, or was never this server's, so nothing says that it is current.
        self.delete(&server, key.as_key()).await
    }
}
