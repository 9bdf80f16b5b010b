//! Makes a server fit to serve again, by deleting what the journal has against it.

use std::{rc::Rc, sync::Arc, time::Duration};

use tokio::{
    task::JoinSet,
    time::{Instant, sleep, sleep_until},
};

use super::{Cluster, Error, Server, journal::Standing, keeper::Keeper};
use crate::protocol::{Command, Failure, Key, KeyBuf};

/// At most this many deletes in this time: 50,000 a second.
const BATCH: usize = 250;
const PACE: Duration = Duration::from_millis(5);
/// Each pass takes the keys written during the one before. Whatever the last leaves stays in the
/// journal, where it is not served, so that no stream of writes can keep a server out.
const PASSES: usize = 3;
/// How often a write looks again at a key that it may not touch yet.
const RETRY: Duration = Duration::from_millis(5);

#[derive(Default)]
pub struct Repaired {
    pub deleted: usize,
    /// Some deletes were refused. Their keys stay in the journal, and hold up no others.
    pub refused: bool,
}

impl Cluster {
    /// Keys behind a fence are left.
    pub(super) async fn repair(self: &Rc<Self>, keeper: &Keeper) -> Result<Repaired, Error> {
        let mut repaired = Repaired::default();
        for _ in 0..PASSES {
            self.flush_if_owed(keeper).await?;
            let before = repaired.deleted;
            self.repair_pass(&keeper.server, &mut repaired).await?;
            if repaired.deleted - before < BATCH {
                break;
            }
        }
        Ok(repaired)
    }

    async fn repair_pass(
        self: &Rc<Self>,
        server: &Arc<Server>,
        repaired: &mut Repaired,
    ) -> Result<(), Error> {
        // New keys may keep appearing ahead of the cursor, so a pass has a length too.
        let batches = 1 + 2 * self.pool.journal_size().0 / BATCH;
        let mut cursor = None::<KeyBuf>;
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
                match result {
                    Err(Error::Refused(_)) => repaired.refused = true,
                    result => {
                        repaired.deleted += usize::from(matches!(result?, Standing::Stale(_)))
                    }
                }
            }
            if last_batch {
                break;
            }
            sleep_until(next_batch).await;
        }
        Ok(())
    }

    /// Returns how the key stood before. The caller has the key to itself.
    pub(super) async fn delete_if_stale(
        &self,
        server: &Server,
        key: Key<'_>,
    ) -> Result<Standing, Error> {
        let standing = self.pool.journal().standing(server.id, key);
        if let Standing::Stale(stamp) = standing {
            self.delete(server, key).await?;
            self.pool.journal().deleted(server.id, key, stamp);
        }
        Ok(standing)
    }

    /// After `Ok`, the key is certainly gone.
    pub(super) async fn delete(&self, server: &Server, key: Key<'_>) -> Result<(), Error> {
        self.call(server, Command::delete(key).into()).await.map(drop)
    }

    /// Makes it safe to write `key` on `server`, waiting up to the timeout for a fence or a flush.
    pub(super) async fn make_clean(&self, server: &Server, key: Key<'_>) -> Result<(), Error> {
        let mut deadline = None;
        while self.pool.is_stale(server, key) {
            if self.delete_if_stale(server, key).await? == Standing::Blocked {
                let deadline =
                    *deadline.get_or_insert_with(|| Instant::now() + self.config().timeout);
                if Instant::now() >= deadline || !self.pool.topology().is_up(server) {
                    return Err(Failure::Unconfirmed.into());
                }
                sleep(RETRY).await;
            }
        }
        Ok(())
    }
}
