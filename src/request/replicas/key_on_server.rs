//! One key on one server: the requests that the other files here are made of.

use std::time::Duration;

use futures_util::FutureExt;

use crate::{
    pool::{
        Server, ServerId,
        fleet::{Note, keys},
    },
    protocol::{
        Answer, Command, Contents, Effect, Error, Expiry, Failure, KeyBuf, Meta, MetaVerb, Op,
        OwnedCommand, OwnedReply, ServerRequest, Status, StoreVerb,
    },
    request::{Transport, ask, copy, reserved::Items},
};

const INVALIDATED_FOR: Expiry = Expiry(60);

/// A server that has let a procedure down, and how.
pub(super) struct Fault(pub ServerId, pub Error);

/// A CAS number, or `None` if there is no item. A server that runs with `-C` calls every version 0.
pub(super) type Version = Option<u64>;

/// An item as it was read.
pub(super) struct Found {
    pub version: u64,
    pub contents: Contents,
    /// What it has left at least, since servers' clocks tick at different moments. `None` if it never expires.
    pub life: Option<Duration>,
    /// It has no marks, which two servers could each give to a client, and is known to have some life left.
    pub can_be_copied: bool,
}

pub(super) struct KeyOnServer<'a, T> {
    pub io: &'a T,
    pub server: &'a Server,
    pub key: &'a KeyBuf,
}

impl<T> Clone for KeyOnServer<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for KeyOnServer<'_, T> {}

impl<'a, T: Transport> KeyOnServer<'a, T> {
    pub fn fault(self, error: impl Into<Error>) -> Fault {
        Fault(self.server.id, error.into())
    }

    /// `None` on a server that would spread such items over servers of its own.
    pub fn items(self) -> Option<Items<'a, T>> {
        self.server.keeps_notices().then_some(Items(self.io, self.server))
    }

    /// A refusal that settles the matter is an answer, and no fault.
    pub fn send(self, command: OwnedCommand) -> impl Future<Output = Result<Answer, Fault>> {
        self.io.send(self.server, ServerRequest::ForKey(command)).map(move |answer| match answer {
            Err(error) if !error.is_final() => Err(self.fault(error)),
            answer => Ok(answer),
        })
    }

    /// Unlike `mg`, `me` neither takes the right to recache an item nor counts as a use of it.
    pub async fn version(self) -> Result<Version, Fault> {
        let can = ask::abilities(self.io, self.server).await.map_err(|error| self.fault(error))?;
        if can.meta == Meta::None || can.proxy || !self.key.as_key().is_text() {
            return Ok(Box::pin(self.read()).await?.map(|found| found.version));
        }
        let debug = Op::Meta {
            verb: MetaVerb::Debug,
            base64: false,
            effect: Effect::Read,
            any_form: false,
        };
        let found = self.find(OwnedCommand::own(self.key, debug, None)).await?;
        Ok(found.map(|found| found.as_reply().flags_and_cas().1.unwrap_or(0)))
    }

    pub async fn read(self) -> Result<Option<Found>, Fault> {
        let can = ask::abilities(self.io, self.server).await.map_err(|error| self.fault(error))?;
        let (key, knows_meta) = (self.key.as_key(), can.meta != Meta::None);
        let flags = [key.echo_flag(), copy::Item::FLAGS].concat();
        let read = match knows_meta {
            false if key.is_text() => OwnedCommand::own(self.key, Op::Get { cas: true }, None),
            _ => Command::meta(MetaVerb::Get, key, flags.as_bytes(), None).into(),
        };
        // A key that a server cannot be asked about cannot be on it.
        if !can.knows(&read.as_command()) {
            return Ok(None);
        }
        let Some(found) = self.find(read).await? else { return Ok(None) };
        let reply = found.as_reply();
        let (Some(flags), Some(version)) = reply.flags_and_cas() else {
            return Err(self.fault(Failure::Protocol));
        };
        let has = |flag| knows_meta && reply.flag(flag).is_some();
        if has(b'W') {
            self.give_back_recache(version, can.meta).await?;
        }
        let contents = Contents {
            value: found.frame.slice_ref(reply.data()),
            flags: flags as u32,
            expiry: Expiry::NEVER,
            encoded: has(b'b'),
        };
        let is_plain = !(has(b'X') || has(b'Z')) && u32::try_from(flags).is_ok();
        let life = reply.number(b't').map(|left| Duration::from_secs(left.saturating_sub(1)));
        Ok(Some(Found {
            version,
            contents,
            life,
            can_be_copied: knows_meta && is_plain && life != Some(Duration::ZERO),
        }))
    }

    async fn give_back_recache(self, version: u64, meta: Meta) -> Result<(), Fault> {
        let _ = self.send(Command::give_back_recache(self.key.as_key(), version, meta)).await?;
        // A version that takes a read to learn would win that right once more.
        if self.key.as_key().is_text() && self.server.keeps_notices() {
            Box::pin(self.note_invalidation()).await?;
        }
        Ok(())
    }

    /// Keeps refills from reading the item, for a while.
    pub async fn note_invalidation(self) -> Result<(), Fault> {
        let note = Note { passed: Vec::new(), invalidated: self.version().await? };
        self.leave_note(&note, INVALIDATED_FOR).await
    }

    /// What another server is to store of an item that was `found` here.
    pub async fn to_store(self, found: &Found) -> Result<Contents, Fault> {
        let expiry = copy::expiry(self.io, found.life, self.server).await;
        Ok(Contents {
            expiry: expiry.map_err(|error| self.fault(error))?,
            ..found.contents.clone()
        })
    }

    /// Whether it still has these contents, which had this version.
    pub async fn still_has(self, version: Version, contents: &Contents) -> Result<bool, Fault> {
        if version != Some(0) {
            return Ok(version.is_some() && self.version().await? == version);
        }
        Ok(Box::pin(self.read()).await?.is_some_and(|found| found.contents.is_like(contents)))
    }

    /// Stores `contents` if the item has the version that was `seen`, as far as the server can tell.
    pub async fn put(self, contents: &Contents, seen: Version) -> Result<Put, Fault> {
        let verb = match seen {
            None => StoreVerb::Add,
            Some(0) => StoreVerb::Set,
            Some(version) => StoreVerb::Cas(version),
        };
        Ok(match self.send(contents.store(self.key, verb)).await? {
            Ok(reply) if is_done(reply.as_ref()) => Put::Stored,
            Ok(_) => Put::Changed,
            Err(_) => Put::Refused,
        })
    }

    /// Returns whether there was an item.
    pub async fn touch(self, expiry: Expiry) -> Result<bool, Fault> {
        let key = self.key.as_key();
        if !key.is_text() {
            // `mg` would do, but may win the right to recache the item.
            return Ok(false);
        }
        let touched = self.send(OwnedCommand::own(self.key, Op::Touch(expiry), None)).await?;
        Ok(touched.is_ok_and(|reply| is_done(reply.as_ref())))
    }

    pub async fn delete(self) -> Result<(), Fault> {
        self.send(Command::delete(self.key.as_key()).into()).await.map(drop)
    }

    /// Deletes the item, unless somebody else has replaced this version of it.
    pub async fn delete_version(self, version: u64) -> Result<(), Fault> {
        let can = ask::abilities(self.io, self.server).await.map_err(|error| self.fault(error))?;
        if version == 0 || can.meta < Meta::Stable {
            // Its `md` cannot compare, so a value that is stored just now is lost.
            return self.delete().await;
        }
        let flags = format!(" C{version}");
        let delete = Command::meta(MetaVerb::Delete, self.key.as_key(), flags.as_bytes(), None);
        match self.send(delete.into()).await? {
            Ok(_) => Ok(()),
            Err(_) => self.delete().await,
        }
    }

    /// An empty one, if there is none.
    pub async fn note(self) -> Result<Note, Fault> {
        let item = self.reserved(&keys::note(self.key.as_key())).await?;
        Ok(item.and_then(|item| Note::parse(&item).ok()).unwrap_or_default())
    }

    /// A server that has no room for it goes without.
    pub async fn leave_note(self, note: &Note, life: Expiry) -> Result<(), Fault> {
        let Some(items) = self.items() else { return Ok(()) };
        let key = keys::note(self.key.as_key());
        match items.store(StoreVerb::Set, &key, &note.to_bytes(), life).await {
            Err(error) if !error.is_final() => Err(self.fault(error)),
            _ => Ok(()),
        }
    }

    /// Whether a client's `flush_all` is about to empty the server, or is still cleaning up.
    pub async fn is_flushing(self) -> Result<bool, Fault> {
        Ok(self.reserved(&keys::flush()).await?.is_some())
    }

    /// The value of one of the proxies' own items.
    pub async fn reserved(self, key: &KeyBuf) -> Result<Option<Vec<u8>>, Fault> {
        let Some(items) = self.items() else { return Ok(None) };
        // Unlike a `get`, this keeps its place in the batch.
        let item = items.gets(key).await.map_err(|error| self.fault(error))?;
        Ok(item.map(|item| item.value().to_vec()))
    }

    async fn find(self, read: OwnedCommand) -> Result<Option<OwnedReply>, Fault> {
        let reply = self.io.send(self.server, ServerRequest::ForKey(read)).await;
        Ok(reply.map_err(|error| self.fault(error))?.filter(|reply| is_done(Some(reply))))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Put {
    Stored,
    /// The item is not the version that was seen.
    Changed,
    /// The server has no room for it, or does not know such keys.
    Refused,
}

pub(super) fn is_done(reply: Option<&OwnedReply>) -> bool {
    reply.is_some_and(|reply| reply.as_reply().status() == Status::Done)
}
