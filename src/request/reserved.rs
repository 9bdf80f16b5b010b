//! Reads and writes the items that proxies keep on the servers, by commands that every memcached knows.
//!
//! Each of these sends its request when it is first polled, so those that are joined leave in one batch, and
//! reach the server in that order.

use futures_util::future::try_join_all;

use super::Transport;
use crate::{
    pool::Server,
    protocol::{
        Error, Expiry, Failure, KeyBuf, Op, OwnedCommand, OwnedReply, Refusal, ServerRequest,
        Status, StoreVerb,
    },
};

/// The life of an item that is deleted when it is done with. It is the longest that needs no wall clock.
pub const LONG: Expiry = Expiry(30 * 24 * 60 * 60);

pub struct Item(OwnedReply);

impl Item {
    pub fn value(&self) -> &[u8] {
        self.0.as_reply().data()
    }

    pub fn number(&self) -> Option<u64> {
        str::from_utf8(self.value()).ok()?.trim_ascii_end().parse().ok()
    }

    /// What stores another value only if this one is still there, as far as the server can tell.
    pub fn replacing(item: Option<&Self>) -> StoreVerb {
        match item.map(|item| item.0.as_reply().flags_and_cas().1) {
            None => StoreVerb::Add,
            Some(Some(cas @ 1..)) => StoreVerb::Cas(cas),
            Some(_) => StoreVerb::Set,
        }
    }
}

/// The reserved items of one server.
pub struct Items<'a, T>(pub &'a T, pub &'a Server);

impl<T: Transport> Items<'_, T> {
    pub async fn get(&self, key: &KeyBuf) -> Result<Option<Item>, Error> {
        Ok(self.ask(key, Op::Get { cas: false }, None).await?.map(Item))
    }

    /// With its CAS number, for an item that is to be replaced.
    pub async fn gets(&self, key: &KeyBuf) -> Result<Option<Item>, Error> {
        Ok(self.ask(key, Op::Get { cas: true }, None).await?.map(Item))
    }

    /// Awaits a `read` of an item that can be made anew. One that is too large for this proxy ends the connection
    /// each time, so it is deleted.
    pub async fn or_discard(
        &self,
        key: &KeyBuf,
        read: impl Future<Output = Result<Option<Item>, Error>>,
    ) -> Result<Option<Item>, Error> {
        match read.await {
            Err(Error::Failed(Failure::Protocol)) if !self.1.is_from_notice() => {
                self.delete(key).await.map(|()| None)
            }
            item => item,
        }
    }

    /// Returns whether it was stored.
    pub async fn store(
        &self,
        verb: StoreVerb,
        key: &KeyBuf,
        value: &[u8],
        expiry: Expiry,
    ) -> Result<bool, Error> {
        Ok(self.ask(key, Op::Store { verb, flags: 0, expiry }, Some(value)).await?.is_some())
    }

    /// Returns the new value, if there is such a counter.
    pub async fn count(&self, key: &KeyBuf, change: i64) -> Result<Option<u64>, Error> {
        let by = change.unsigned_abs();
        let op = if change < 0 { Op::Decrement(by) } else { Op::Increment(by) };
        let reply = match self.ask(key, op, None).await {
            // Somebody has stored text there, which says nothing against the server.
            Err(Error::Refused(reply)) if Refusal::of(&reply.as_reply()) == Refusal::Invalid => {
                None
            }
            answer => answer?,
        };
        Ok(reply.and_then(|reply| str::from_utf8(&reply.frame).ok()?.trim_ascii().parse().ok()))
    }

    pub async fn touch(&self, key: &KeyBuf, expiry: Expiry) -> Result<(), Error> {
        self.ask(key, Op::Touch(expiry), None).await.map(drop)
    }

    pub async fn delete(&self, key: &KeyBuf) -> Result<(), Error> {
        self.ask(key, Op::Delete, None).await.map(drop)
    }

    pub async fn delete_all(&self, keys: impl IntoIterator<Item = KeyBuf>) -> Result<(), Error> {
        let keys: Vec<_> = keys.into_iter().collect();
        try_join_all(keys.iter().map(|key| self.delete(key))).await.map(drop)
    }

    /// The reply, if the command found or did what it asked for.
    async fn ask(
        &self,
        key: &KeyBuf,
        op: Op,
        value: Option<&[u8]>,
    ) -> Result<Option<OwnedReply>, Error> {
        let command = OwnedCommand::own(key, op, value);
        let reply = self.0.send(self.1, ServerRequest::ForKey(command)).await?;
        Ok(reply.filter(|reply| reply.as_reply().status() == Status::Done))
    }
}
