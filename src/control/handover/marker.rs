//! The item that says that some proxy is still moving the keys of an old layout. A proxy that cannot reach one of
//! that layout's servers keeps the handover open for as long as it finds this.

use std::{convert::Infallible, rc::Rc, time::Duration};

use futures_util::future::join_all;
use tokio::time::sleep;

use crate::{
    control::{context::JobContext, member::Member},
    pool::{OldLayout, fleet::keys},
    protocol::{Expiry, KeyBuf, StoreVerb},
    request::reserved::Items,
};

const LIFE: Expiry = Expiry(4);
const RENEW_EVERY: Duration = Duration::from_secs(1);

pub struct SweepMarker<'a> {
    pub context: &'a JobContext,
    pub old: &'a OldLayout,
}

impl SweepMarker<'_> {
    /// Keeps it on the servers whenever this proxy `is_sweeping`.
    pub async fn show(&self, is_sweeping: impl Fn() -> bool) -> Infallible {
        loop {
            if let Some((key, holders)) = self.key_and_holders().filter(|_| is_sweeping()) {
                let show = async |holder: &Rc<Member>| {
                    Items(self.context, &holder.server).store(StoreVerb::Set, &key, b"", LIFE).await
                };
                join_all(holders.iter().map(show)).await;
            }
            sleep(RENEW_EVERY).await;
        }
    }

    pub async fn is_shown(&self) -> bool {
        let Some((key, holders)) = self.key_and_holders() else { return false };
        let look = async |holder: &Rc<Member>| Items(self.context, &holder.server).get(&key).await;
        join_all(holders.iter().map(look)).await.iter().any(|marker| matches!(marker, Ok(Some(_))))
    }

    /// `None` if there is no other proxy to tell.
    fn key_and_holders(&self) -> Option<(KeyBuf, Vec<Rc<Member>>)> {
        let key = keys::sweeping(self.context.fleet.id()?, self.old.number?);
        let mut holders = self.context.members.all();
        holders.retain(|member| member.is_up() && member.server.keeps_notices());
        self.context.pool.has_other_proxies().then_some((key, holders))
    }
}
