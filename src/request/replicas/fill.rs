//! Gives a copy that has no item the item of another copy.

use futures_util::future::{join_all, try_join, try_join4};

use super::{
    key_on_server::{Fault, Found, KeyOnServer, Put, Version},
    lock::Lock,
};
use crate::{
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
    /// A client's `flush_all` is under way, so nothing may be copied.
    Paused,
}

pub(super) struct Fill<'a, T> {
    pub from: KeyOnServer<'a, T>,
    pub to: KeyOnServer<'a, T>,
    /// Whichever of the two comes first in the layout.
    pub locked_at: KeyOnServer<'a, T>,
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
        let (is_flushing, found) = try_join(from.is_flushing(), from.read()).await?;
        if is_flushing {
            return Ok(Filled::Paused);
        }
        let Some(found) = found.filter(is_wanted) else { return Ok(Filled::Nothing) };
        let contents = from.to_store(&found).await?;
        match to.put(&contents, None).await? {
            Put::Stored => {}
            Put::Changed => return Ok(Filled::Raced),
            Put::Refused => return Ok(Filled::Nothing),
        }
        let verdict = self.check(&found, lock).await;
        if matches!(verdict, Ok(Verdict::Current)) {
            to.io.pool().report().refill.copied += 1;
            return Ok(Filled::Copied);
        }
        match verdict {
            Err(Fault(failed, _)) if failed == to.server.id => mark_stale(to),
            _ => take_back(to, &contents, None).await,
        }
        if verdict? == Verdict::Flushing || !lock.is_intact().await? {
            Box::pin(self.take_back_everywhere(&found)).await;
        }
        Ok(Filled::Raced)
    }

    /// Whatever changes the source after this check also comes after the copy, and finds it.
    async fn check(&self, found: &Found, lock: &Lock<'_, T>) -> Result<Verdict, Fault> {
        let Self { from, to, .. } = *self;
        let (is_flushing, is_unchanged, is_locked, note) = try_join4(
            // A `flush_all` may have emptied the other server, and have yet to reach this one. It takes its marker
            // and the item at once, so the marker is read first, and a flush in between shows in the item.
            from.is_flushing(),
            from.still_has(Some(found.version), &found.contents),
            lock.is_intact(),
            to.note(),
        )
        .await?;
        let is_current = is_unchanged && is_locked && !note.passed.contains(&from.server.name());
        Ok(match (is_flushing, is_current) {
            (true, _) => Verdict::Flushing,
            (false, true) => Verdict::Current,
            (false, false) => Verdict::Outdated,
        })
    }

    /// For a copy that took longer than a flush waits. That takes the locks too, so another proxy may have copied it on.
    async fn take_back_everywhere(&self, found: &Found) {
        let Self { from, to, .. } = *self;
        let topology = to.io.pool().topology();
        let places = topology.places(to.key.as_key());
        let others = places.copies().filter(|copy| copy.is_up && copy.server.id != to.server.id);
        let take_back = others.map(|copy| {
            let original = (copy.server.id == from.server.id).then_some(found.version);
            take_back(KeyOnServer { server: copy.server, ..to }, &found.contents, original)
        });
        join_all(take_back).await;
    }
}

#[derive(PartialEq)]
enum Verdict {
    Current,
    Outdated,
    Flushing,
}

/// Deletes the item if it has the contents that were `copied`, unless it is their `original`. A client's write may
/// have replaced it by now, and that must stay.
async fn take_back<T: Transport>(at: KeyOnServer<'_, T>, copied: &Contents, original: Version) {
    let is_copy = |found: &Found| found.contents.is_like(copied) && Some(found.version) != original;
    let deleted = match at.read().await.map(|found| found.filter(is_copy)) {
        Ok(Some(copy)) => at.delete_version(copy.version).await,
        other => other.map(drop),
    };
    if deleted.is_err() {
        mark_stale(at);
    }
}

fn mark_stale<T: Transport>(at: KeyOnServer<'_, T>) {
    at.io.pool().journal.mark_stale(at.server, at.key.as_key(), None);
}
