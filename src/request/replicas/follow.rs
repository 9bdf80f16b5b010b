//! Brings one of the other copies into line, after a command has changed the first.

use futures_util::future::try_join;
use tokio::time::Instant;

use super::{
    fill::{Fill, Filled},
    key_on_server::{Fault, KeyOnServer, Put, Version},
    lock::RETRY,
};
use crate::{
    protocol::{Contents, Expiry, Failure},
    request::Transport,
};

/// After this many compare-and-swaps in a row have lost to others, the follower has a value at least as new as
/// this proxy's. The second winner read the version of the first, which was stored after this proxy had changed the
/// first copy. It read the first copy after that. So however many proxies write one key, none has to keep trying.
const CONFLICTS: usize = 2;

pub(super) struct Follower<'a, T> {
    pub first: KeyOnServer<'a, T>,
    pub at: KeyOnServer<'a, T>,
    /// Its version before the command ran.
    pub seen: Version,
}

impl<T: Transport> Follower<'_, T> {
    /// The command has stored `contents`. `written` is their version, if this copy had none to compare.
    pub async fn store(&self, contents: &Contents, written: Version) -> Result<(), Fault> {
        if self.try_put(contents, self.seen, written).await? {
            return Ok(());
        }
        Box::pin(self.catch_up()).await
    }

    pub async fn touch(&self, expiry: Expiry) -> Result<(), Fault> {
        if self.seen.is_some() && self.at.touch(expiry).await? {
            return Ok(());
        }
        Box::pin(self.catch_up()).await
    }

    /// Only the first copy knows what the command has left.
    pub async fn copy(&self) -> Result<(), Fault> {
        if self.seen.is_some() && self.try_replace(self.seen).await? {
            return Ok(());
        }
        self.catch_up().await
    }

    /// Fails the first copy if another proxy cannot reach that, and has let a later one decide.
    pub async fn check_first_decides(&self) -> Result<(), Fault> {
        let is_passed = self.at.note().await?.passed.contains(&self.first.server.name());
        if is_passed { Err(self.first.fault(Failure::Unconfirmed)) } else { Ok(()) }
    }

    /// Gives it whatever the first copy has by now, or else leaves it with nothing.
    async fn catch_up(&self) -> Result<(), Fault> {
        let Self { first, at, .. } = *self;
        let (mut conflicts, deadline) = (0, Instant::now() + first.io.pool().config().timeout);
        while Instant::now() < deadline {
            let (version, ()) = try_join(at.version(), self.check_first_decides()).await?;
            match version {
                Some(1..) if conflicts == CONFLICTS => return Ok(()),
                Some(_) if self.try_replace(version).await? => return Ok(()),
                Some(_) => conflicts += 1,
                None => {
                    conflicts = 0;
                    let fill =
                        Fill { from: first, to: at, locked_at: first, takes_short_lived: true };
                    match Box::pin(fill.run()).await? {
                        Filled::Copied => return Ok(()),
                        Filled::Raced => first.io.sleep(RETRY).await,
                        Filled::Nothing | Filled::Paused => break,
                    }
                }
            }
        }
        at.delete().await
    }

    /// Replaces the version that was `seen` with the first copy's item. Returns false if it has to be tried again.
    async fn try_replace(&self, seen: Version) -> Result<bool, Fault> {
        let Some(found) = self.first.read().await?.filter(|found| found.can_be_copied) else {
            return self.at.delete().await.map(|()| true);
        };
        self.try_put(&self.first.to_store(&found).await?, seen, Some(found.version)).await
    }

    /// Returns false if it has to be tried again. `source` is the version of `contents` on the first copy.
    async fn try_put(
        &self,
        contents: &Contents,
        seen: Version,
        source: Version,
    ) -> Result<bool, Fault> {
        match self.at.put(contents, seen).await? {
            Put::Stored if matches!(seen, Some(1..)) => Ok(true),
            // Nothing was compared, so a later write or delete may have been here first.
            Put::Stored => Box::pin(self.first.still_has(source, contents)).await,
            Put::Changed => Ok(false),
            Put::Refused => Box::pin(self.at.delete()).await.map(|()| true),
        }
    }
}
