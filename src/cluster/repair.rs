//! Makes a server fit to serve again, by deleting what the journal has against it.

use std::{
    rc::Rc,
    sync::Arc,
    time::{Duration, SystemTime},
};

use tokio::{
    task::JoinSet,
    time::{Instant, sleep, sleep_until},
};

use super::{Cluster, Server, journal::Standing};
use crate::protocol::{Command, Expiry, Failure, Key, KeyBuf, Kind, Order};

/// At most this many deletes in this time: 50,000 a second.
const BATCH: usize = 250;
const PACE: Duration = Duration::from_millis(5);
/// Each pass takes the keys written during the one before. Whatever the last leaves stays in the
/// journal, where it is not served, so that no stream of writes can keep a server out.
const PASSES: usize = 3;
/// How often a write looks again at a key that it may not touch yet.
const RETRY: Duration = Duration::from_millis(5);

impl Cluster {
    /// Returns how many keys it deleted. Those behind a fence are left.
    pub(super) async fn repair(self: &Rc<Self>, server: &Arc<Server>) -> Result<usize, Failure> {
        let mut total = 0;
        for _ in 0..PASSES {
            self.flush_if_owed(server).await?;
            let deleted = self.repair_pass(server).await?;
            total += deleted;
            if deleted < BATCH {
                break;
            }
        }
        Ok(total)
    }

    async fn repair_pass(self: &Rc<Self>, server: &Arc<Server>) -> Result<usize, Failure> {
        // New keys may keep appearing ahead of the cursor, so a pass has a length too.
        let batches = 1 + 2 * self.pool.journal_size().0 / BATCH;
        let (mut cursor, mut deleted) = (None::<KeyBuf>, 0);
        for _ in 0..batches {
            let next_batch = Instant::now() + PACE;
            let keys = self.pool.journal().stale_keys(server.id, cursor.as_ref(), BATCH);
            let last_batch = keys.len() < BATCH;
            cursor = keys.last().cloned();
            let mut deletes = JoinSet::new();
            for key in keys {
                let (cluster, server) = (self.clone(), server.clone());
                deletes.spawn_local(async move {
                    let _turn = cluster.turns.take(&key, true).await;
                    cluster.delete_if_stale(&server, key.as_key()).await
                });
            }
            for result in deletes.join_all().await {
                deleted += usize::from(matches!(result?, Standing::Stale(_)));
            }
            if last_batch {
                break;
            }
            sleep_until(next_batch).await;
        }
        Ok(deleted)
    }

    async fn flush_if_owed(&self, server: &Server) -> Result<(), Failure> {
        let Some(owed) = self.pool.journal().owed_flush(server.id) else { return Ok(()) };
        let later = owed.again_at.and_then(|at| at.checked_duration_since(Instant::now()));
        for delay in [Some(Expiry(0)), later.map(|left| Expiry::after(left, SystemTime::now()))]
            .into_iter()
            .flatten()
        {
            let reply = self.order(server, Order::Flush(delay)).await?;
            // Keeping it out for ever would be the only other answer to a server started with -F.
            if reply.is_none_or(|reply| reply.kind != Kind::Ok) {
                let server = self.label(server);
                tracing::warn!(
                    pool = self.name(),
                    server,
                    "server refuses flush_all, so it may serve old values"
                );
                break;
            }
        }
        self.pool.journal().flushed(server.id, owed);
        Ok(())
    }

    /// Returns how the key stood before. The caller has the key to itself.
    pub(super) async fn delete_if_stale(
        &self,
        server: &Server,
        key: Key<'_>,
    ) -> Result<Standing, Failure> {
        let standing = self.pool.journal().standing(server.id, key);
        if let Standing::Stale(stamp) = standing {
            self.delete(server, key).await?;
            self.pool.journal().deleted(server.id, key, stamp);
        }
        Ok(standing)
    }

    /// After `Ok`, the key is certainly gone.
    pub(super) async fn delete(&self, server: &Server, key: Key<'_>) -> Result<(), Failure> {
        match self.call(server, Command::delete(key).into()).await? {
            Some(reply) if reply.kind == Kind::ServerError => Err(Failure::Unconfirmed),
            _ => Ok(()),
        }
    }

    /// Makes it safe to write `key` on `server`, waiting up to the timeout for a fence or a flush.
    pub(super) async fn make_clean(&self, server: &Server, key: Key<'_>) -> Result<(), Failure> {
        let mut deadline = None;
        while self.pool.is_stale(server, key) {
            if self.delete_if_stale(server, key).await? == Standing::Blocked {
                let deadline =
                    *deadline.get_or_insert_with(|| Instant::now() + self.config().timeout);
                if Instant::now() >= deadline || !self.pool.topology().is_up(server) {
                    return Err(Failure::Unconfirmed);
                }
                sleep(RETRY).await;
            }
        }
        Ok(())
    }
}
