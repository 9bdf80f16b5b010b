//! One proxy's right to refill one server. It is that server's `Fill` item, which also tells the other proxies how
//! far the work has come.

use std::{cell::Cell, rc::Rc};

use crate::{
    control::{context::JobContext, member::Member},
    pool::fleet::{Fill, Id, keys},
    protocol::{Error, Expiry, KeyBuf, StoreVerb},
    request::reserved::{Item, Items, LONG},
};

/// A proxy that dies while refilling holds the others up for this long.
const TERM: Expiry = Expiry(4);

/// A server's `Fill` item, as it has just been read.
pub struct Seen {
    /// `None` if it is missing or of no use.
    pub fill: Option<Fill>,
    replace: StoreVerb,
}

pub struct Claim {
    pub member: Rc<Member>,
    /// Of the layout whose copies it is for.
    shape: Id,
    /// The copies that the server has been given.
    pub keys: Cell<u64>,
}

impl Claim {
    pub fn new(member: Rc<Member>, shape: Id) -> Self {
        Self { member, shape, keys: Cell::new(0) }
    }

    pub async fn read(&self, context: &JobContext) -> Result<Seen, Error> {
        let (items, key) = (self.items(context), self.key());
        let item = items.or_discard(&key, items.gets(&key)).await?;
        self.member.own_items.has_fill.set(item.is_some());
        let fill = item.as_ref().and_then(|item| Fill::parse(item.value()).ok());
        Ok(Seen { fill, replace: Item::replacing(item.as_ref()) })
    }

    /// Returns whether this proxy has the claim now.
    pub async fn take(&self, context: &JobContext, seen: &Seen) -> Result<bool, Error> {
        self.write(context, seen, Fill { proxy: Some(context.fleet.me), ..Fill::default() }).await
    }

    /// Returns false if the claim has gone, as it does when the server restarts again.
    pub async fn renew(
        &self,
        context: &JobContext,
        percent: u8,
        waiting: bool,
    ) -> Result<bool, Error> {
        let fill = Fill { proxy: Some(context.fleet.me), percent, keys: self.keys.get(), waiting };
        self.replace_own(context, fill).await
    }

    /// Says that the server has all its copies.
    pub async fn finish(&self, context: &JobContext) -> Result<bool, Error> {
        self.replace_own(context, Fill::default()).await
    }

    /// Has the server refilled again from the start, by whichever proxy comes first.
    pub async fn give_up(&self, context: &JobContext) -> Result<(), Error> {
        self.items(context).delete(&self.key()).await
    }

    async fn replace_own(&self, context: &JobContext, fill: Fill) -> Result<bool, Error> {
        let seen = self.read(context).await?;
        let is_own = seen.fill.is_some_and(|fill| fill.proxy == Some(context.fleet.me));
        Ok(is_own && self.write(context, &seen, fill).await?)
    }

    async fn write(&self, context: &JobContext, seen: &Seen, fill: Fill) -> Result<bool, Error> {
        let life = if fill.proxy.is_some() { TERM } else { LONG };
        let is_stored =
            self.items(context).store(seen.replace, &self.key(), &fill.to_bytes(), life).await?;
        self.member.own_items.has_fill.update(|has_item| has_item || is_stored);
        Ok(is_stored)
    }

    fn items<'a>(&'a self, context: &'a JobContext) -> Items<'a, JobContext> {
        Items(context, &self.member.server)
    }

    fn key(&self) -> KeyBuf {
        keys::fill(self.shape, self.member.server.name())
    }
}
