//! The lock on one key that all proxies share. It is an item on the first copy that can be reached.
//!
//! Whoever removes the key's copies has it, and so has whoever makes a missing one. Otherwise a refill could bring
//! the item back to the copy that a delete has passed, from the one that it has yet to reach. Nothing else waits
//! for it, so a key that many proxies write does not make them queue.

use std::time::{Duration, SystemTime};

use futures_util::future::try_join_all;
use tokio::time::Instant;

use super::{
    copies::Copies,
    holder::{Fault, Holder},
};
use crate::{
    pool::{
        ServerId,
        fleet::{Id, keys},
    },
    protocol::{Expiry, KeyBuf, StoreVerb},
    request::Transport,
};

/// How often to try again for a lock that another proxy has.
pub(super) const RETRY: Duration = Duration::from_millis(2);

pub(super) struct Lock<'a, T> {
    at: Holder<'a, T>,
    key: KeyBuf,
    /// `None` if the server cannot hold the lock. Every proxy then goes without.
    token: Option<String>,
}

impl<'a, T: Transport> Lock<'a, T> {
    /// Returns `None` if another proxy has it.
    pub async fn try_take(at: Holder<'a, T>) -> Result<Option<Self>, Fault> {
        Self::store(at, StoreVerb::Add).await
    }

    /// Waits for it, and after the timeout takes it from its holder. If that is alive, it finds out and undoes its
    /// work. Returns `None` if there is no item to bring back, so that the proxies that delete one key do not queue.
    pub async fn for_removal(copies: &Copies<'a, T>) -> Result<Option<Self>, Fault> {
        let Some(at) = copies.lock_holder() else { return Ok(None) };
        let deadline = Instant::now() + at.io.pool().config().timeout;
        while Instant::now() < deadline {
            if let Some(lock) = Self::try_take(at).await? {
                return Ok(Some(lock));
            }
            let versions = copies.live.iter().map(|copy| copy.holder.version());
            if try_join_all(versions).await?.iter().all(Option::is_none) {
                return Ok(None);
            }
            at.io.sleep(RETRY).await;
        }
        Self::store(at, StoreVerb::Set).await
    }

    async fn store(at: Holder<'a, T>, verb: StoreVerb) -> Result<Option<Self>, Fault> {
        let (key, token) = (keys::lock(at.key.as_key()), Id(fastrand::u64(..)).to_string());
        let Some(items) = at.items() else { return Ok(Some(Self { at, key, token: None })) };
        // Its holder needs a few answers, and the server's clock may tick at once.
        let life = 4 * at.io.pool().config().timeout + Duration::from_secs(1);
        match items
            .store(verb, &key, token.as_bytes(), Expiry::after(life, SystemTime::now()))
            .await
        {
            Ok(is_taken) => Ok(is_taken.then_some(Self { at, key, token: Some(token) })),
            Err(error) if error.is_final() => Ok(Some(Self { at, key, token: None })),
            Err(error) => Err(at.fault(error)),
        }
    }

    /// Whether no other proxy can have had it since it was taken.
    pub async fn is_intact(&self) -> Result<bool, Fault> {
        let Some(token) = &self.token else { return Ok(true) };
        Ok(self.at.reserved(&self.key).await?.is_some_and(|held| held == token.as_bytes()))
    }

    pub fn is_on(&self, server: ServerId) -> bool {
        self.at.server.id == server
    }

    /// A lock that stays soon expires, so one on a server that has just failed is better dropped than waited for.
    pub async fn release(self) {
        if let Some(items) = self.at.items().filter(|_| self.token.is_some()) {
            let _ = items.delete(&self.key).await;
        }
    }
}
