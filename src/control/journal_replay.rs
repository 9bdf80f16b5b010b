//! Makes a server fit to serve again, by deleting what the journal has against it.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep_until};
use tracing::debug;

use super::{context::JobContext, flush::flusher::Flusher, member::Member};
use crate::{
    pool::KeyState,
    protocol::{Error, KeyBuf},
    request::delete_if_stale,
};

/// At most this many deletes in this time: 50,000 a second.
const BATCH: usize = 250;
const PACE: Duration = Duration::from_millis(5);
/// Each pass takes the keys written during the one before. Whatever the last leaves stays in the
/// journal, where it is not served, so that no stream of writes can keep a server out.
const PASSES: usize = 3;

pub struct JournalReplay<'a> {
    pub context: &'a JobContext,
    pub member: &'a Member,
}

#[derive(Default)]
pub struct Replayed {
    pub deleted: usize,
    /// Some deletes were refused. Their keys stay in the journal, and hold up no others.
    pub refused: bool,
}

impl JournalReplay<'_> {
    /// Unconfirmed keys are left.
    pub async fn run(&self) -> Result<Replayed, Error> {
        let mut done = Replayed::default();
        for _ in 0..PASSES {
            Flusher { context: self.context, member: self.member }.flush_if_owed().await?;
            let before = done.deleted;
            self.pass(&mut done).await?;
            if done.deleted - before < BATCH {
                break;
            }
        }
        if let keys @ 1.. = done.deleted {
            let (pool, server) = (self.context.pool.name(), self.member.label());
            debug!(pool, server, keys, "stale keys deleted");
        }
        Ok(done)
    }

    async fn pass(&self, done: &mut Replayed) -> Result<(), Error> {
        let (pool, server) = (&self.context.pool, &self.member.server);
        let delete = async |key: &KeyBuf| {
            let _locked = pool.key_locks.lock(key).await;
            let state = delete_if_stale(self.context, server, key.as_key()).await?;
            if matches!(state, KeyState::Stale(_)) {
                self.context.note_gap(self.member, key);
            }
            Ok(state)
        };
        // New keys may keep appearing ahead of the cursor, so a pass has a length too.
        let batches = 1 + 2 * pool.journal_size().0 / BATCH;
        let mut cursor = None::<KeyBuf>;
        for _ in 0..batches {
            let next_batch = Instant::now() + PACE;
            let keys = pool.journal.lock().stale_keys(server.id, cursor.as_ref(), BATCH);
            cursor = keys.last().cloned();
            for result in join_all(keys.iter().map(delete)).await {
                match result {
                    Err(Error::Refused(_)) => done.refused = true,
                    result => done.deleted += usize::from(matches!(result?, KeyState::Stale(_))),
                }
            }
            if keys.len() < BATCH {
                break;
            }
            sleep_until(next_batch).await;
        }
        Ok(())
    }
}
