//! Gives a copy that has no item the item of another copy.

use futures_util::future::try_join4;

use super::{
    holder::{Fault, Found, Holder, Put},
    lock::Lock,
};
use crate::{
    pool::fleet::keys,
    protocol::Contents,
    request::{Transport, copy::TRIAL_LIFE},
};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Filled {
    Copied,
    /// Another proxy has the lock, or one of the two copies has changed. The caller has to look again.
    Raced,
    /// The source has nothing that this copy can take.
    Nothing,
}

pub(super) struct Fill<'a, T> {
    pub from: Holder<'a, T>,
    pub to: Holder<'a, T>,
    /// Whichever of the two comes first in the layout.
    pub locked_at: Holder<'a, T>,
    /// Whether to copy an item that is about to expire, and so may be a moved copy that is still on trial.
    pub takes_short_lived: bool,
}

impl<T: Transport> Fill<'_, T> {
    pub async fn run(&self) -> Result<Filled, Fault> {
        let Some(lock) = Lock::try_take(self.locked_at).await? else { return Ok(Filled::Raced) };
        let filled = self.copy(&lock).await;
        if !matches!(filled, Err(Fault(failed, _)) if lock.is_on(failed)) {
            lock.release().await;
        }
        filled
    }

    async fn copy(&self, lock: &Lock<'_, T>) -> Result<Filled, Fault> {
        let Self { from, to, .. } = *self;
        let is_lasting =
            |found: &Found| found.life.is_none_or(|life| life.as_secs() >= TRIAL_LIFE as u64);
        let is_wanted =
            |found: &Found| found.can_be_copied && (self.takes_short_lived || is_lasting(found));
        let Some(found) = from.read().await?.filter(is_wanted) else { return Ok(Filled::Nothing) };
        let contents = from.to_store(&found).await?;
        match to.put(&contents, None).await? {
            Put::Stored => {}
            Put::Changed => return Ok(Filled::Raced),
            Put::Refused => return Ok(Filled::Nothing),
        }
        let is_current = self.is_current(&found, lock).await;
        if matches!(is_current, Ok(true)) {
            to.io.pool().report().refill.copied += 1;
            return Ok(Filled::Copied);
        }
        let taken_back = match is_current {
            Err(Fault(failed, _)) if failed == to.server.id => None,
            _ => self.take_back(&contents).await.ok(),
        };
        if taken_back.is_none() {
            to.io.pool().journal.mark_stale(to.server, to.key.as_key(), None);
        }
        is_current.map(|_| Filled::Raced)
    }

    /// A client's write may have replaced the copy by now, and that must stay.
    async fn take_back(&self, copied: &Contents) -> Result<(), Fault> {
        match self.to.read().await? {
            Some(found) if found.contents.is_like(copied) => {
                self.to.delete_version(found.version).await
            }
            _ => Ok(()),
        }
    }

    /// Whatever changes the source after this check also comes after the copy, and finds it.
    async fn is_current(&self, found: &Found, lock: &Lock<'_, T>) -> Result<bool, Fault> {
        let Self { from, to, .. } = *self;
        let (is_unchanged, is_locked, note, flush) = try_join4(
            from.still_has(Some(found.version), &found.contents),
            lock.is_intact(),
            to.note(),
            // A `flush_all` may have emptied the other server, and have yet to reach this one.
            from.reserved(&keys::flush()),
        )
        .await?;
        Ok(is_unchanged
            && is_locked
            && !note.passed.contains(&from.server.name())
            && flush.is_none())
    }
}
