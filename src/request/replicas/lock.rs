//! The locks on one key that all proxies share. Each is an item beside one of its copies.
//!
//! Whoever fills one copy from another locks the earlier of the two, and whoever removes the copies locks all but
//! the last. So the two meet, whichever other servers each can reach. Otherwise a refill could bring the item back
//! to the copy that a delete has passed, from the one that it has yet to reach. Nothing else waits for a lock, so
//! a key that many proxies write does not make them queue.

use std::time::{Duration, SystemTime};

use futures_util::future::{join_all, try_join_all};
use tokio::time::Instant;

use super::{
    copies::Copies,
    key_on_server::{Fault, KeyOnServer},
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
    at: KeyOnServer<'a, T>,
    key: KeyBuf,
    /// `None` if the server cannot hold the lock. Every proxy then goes without.
    token: Option<String>,
}

impl<'a, T: Transport> Lock<'a, T> {
    /// Returns `None` if another proxy has it.
    pub async fn try_take(at: KeyOnServer<'a, T>) -> Result<Option<Self>, Fault> {
        Self::store(at, StoreVerb::Add).await
    }

    /// Waits for it, and after the timeout takes it from its holder. If that is alive, it finds out and undoes its
    /// work. Returns `None` if there is no item to bring back, so that the proxies that delete one key do not queue.
    async fn take(at: KeyOnServer<'a, T>, copies: &Copies<'a, T>) -> Result<Option<Self>, Fault> {
        let deadline = Instant::now() + at.io.pool().config().timeout;
        while Instant::now() < deadline {
            if let Some(lock) = Self::try_take(at).await? {
                return Ok(Some(lock));
            }
            let versions = copies.live.iter().map(|copy| copy.at.version());
            if try_join_all(versions).await?.iter().all(Option::is_none) {
                return Ok(None);
            }
            at.io.sleep(RETRY).await;
        }
        Self::store(at, StoreVerb::Set).await
    }

    async fn store(at: KeyOnServer<'a, T>, verb: StoreVerb) -> Result<Option<Self>, Fault> {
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

/// The locks of a command that removes the item.
pub(super) struct Locks<'a, T>(Vec<Lock<'a, T>>);

impl<'a, T: Transport> Locks<'a, T> {
    pub fn none() -> Self {
        Self(Vec::new())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes those that it still lacks, and returns the faults of the copies that did not answer. The earliest
    /// comes first, so that two proxies do not each get some and wait for the rest.
    pub async fn take(&mut self, copies: &Copies<'a, T>) -> Vec<Fault> {
        let count = copies.live.len().saturating_sub(1).max(1);
        let wanted = Vec::from_iter(copies.live.iter().take(count).map(|copy| copy.at));
        let mut faults = Vec::new();
        for group in [wanted.get(..1), wanted.get(1..)].into_iter().flatten() {
            let lacking = group.iter().filter(|at| !self.0.iter().any(|it| it.is_on(at.server.id)));
            for taken in join_all(lacking.map(|&at| Lock::take(at, copies))).await {
                match taken {
                    Ok(lock) => self.0.extend(lock),
                    Err(fault) => faults.push(fault),
                }
            }
            if self.is_empty() || !faults.is_empty() {
                break;
            }
        }
        faults
    }

    /// For a server that has failed.
    pub fn abandon(&mut self, server: ServerId) {
        self.0.retain(|lock| !lock.is_on(server));
    }

    pub async fn release(&mut self) {
        join_all(self.0.drain(..).map(Lock::release)).await;
    }
}
