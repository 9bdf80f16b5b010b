//! Keeps a listener's plan of routes alike in this proxy and on its pool's servers, and finds out which tables other
//! proxies have in their files.
//!
//! Whoever stores a plan also changes the stamps of the fleet's notices. The plan is read only when a notice is, so in
//! a quiet fleet it adds nothing to the reads of each second.

use std::{collections::BTreeMap, rc::Rc, time::Duration};

use futures_util::future::{join, join_all};
use tokio::time::timeout;
use tracing::warn;

use crate::{
    control::{context::JobContext, member::Member},
    pool::{
        ServerId,
        fleet::{Id, RoutePlan, keys},
    },
    protocol::{Error, Expiry, StoreVerb},
    request::reserved::{Items, LONG},
};

/// A server that is slower is left to the next exchange.
const PATIENCE: Duration = Duration::from_millis(300);
/// By memcached's clock that is two seconds at least, and it is renewed twice a second.
const CLAIM_LIFE: Expiry = Expiry(3);

pub struct Exchange {
    context: Rc<JobContext>,
    /// What the proxies that have to agree on their routes call their listener.
    listener: Id,
    copies: BTreeMap<ServerId, PlanCopy>,
}

/// What a server was last known to have.
#[derive(Clone, Copy)]
struct PlanCopy {
    /// The fleet's id and the server's count of full reads at that time.
    read_at: (Id, u64),
    digest: Option<Id>,
}

impl Exchange {
    pub fn new(context: Rc<JobContext>, listener: Id) -> Self {
        Self { context, listener, copies: BTreeMap::new() }
    }

    pub fn listener(&self) -> Id {
        self.listener
    }

    /// The next read asks every server.
    pub fn forget(&mut self) {
        self.copies.clear();
    }

    /// Reads the servers that may have news. Returns `None` if none of them has answered.
    pub async fn read(&mut self) -> Option<Vec<RoutePlan>> {
        let (context, fleet) = (&*self.context, self.context.fleet.id()?);
        self.copies.retain(|&server, _| context.members.get(server).is_some());
        let key = keys::routes(fleet, self.listener);
        let read = async |member: Rc<Member>| {
            let (items, read_at) =
                (Items(context, &member.server), (fleet, member.sync.full_reads.get()));
            let item = patiently(items.or_discard(&key, items.get(&key))).await?;
            member.own_items.has_routes.set(item.is_some());
            let plan = item.and_then(|item| {
                let warn = |flaw: &_| {
                    if context.warned.is_first("unusable routes") {
                        let (pool, server) = (context.pool.name(), member.label());
                        warn!(pool, server, cause = %flaw, "the fleet's item of routes is unusable");
                    }
                };
                RoutePlan::parse(item.value()).inspect_err(warn).ok()
            });
            Some((member.server.id, read_at, plan))
        };
        let found: Vec<_> = join_all(self.unread().map(read)).await.into_iter().flatten().collect();
        for (server, read_at, plan) in &found {
            self.copies.insert(
                *server,
                PlanCopy { read_at: *read_at, digest: plan.as_ref().and_then(RoutePlan::digest) },
            );
        }
        (!found.is_empty()).then(|| found.into_iter().filter_map(|(_, _, plan)| plan).collect())
    }

    /// Stores the plan wherever another has been read. Returns whether some server has it.
    pub async fn write(&mut self, plan: &RoutePlan) -> bool {
        let (context, digest) = (&*self.context, plan.digest());
        let Some(fleet) = context.fleet.id().filter(|_| digest.is_some()) else { return false };
        let lacks =
            |it: &Rc<Member>| self.copies.get(&it.server.id).is_some_and(|it| it.digest != digest);
        let behind: Vec<_> = self.holders().filter(lacks).collect();
        let item = if behind.is_empty() { Vec::new() } else { plan.to_bytes() };
        let key = keys::routes(fleet, self.listener);
        let write = async |member: &Rc<Member>| {
            let (items, stamp) =
                (Items(context, &member.server), context.fleet.random.id().to_string());
            match timeout(PATIENCE, items.store(StoreVerb::Set, &key, &item, LONG)).await {
                Ok(Ok(_)) => member.own_items.has_routes.set(true),
                Ok(Err(Error::Refused(_))) => {
                    member.warn_once(&context.pool, "server refuses the fleet's item of routes");
                    return None;
                }
                _ => return None,
            }
            let stamp = async |channel| {
                items.store(StoreVerb::Set, &keys::stamp(channel), stamp.as_bytes(), LONG).await
            };
            let channels = context.fleet.channels(member);
            timeout(PATIENCE, join_all(channels.into_iter().map(stamp))).await.ok()?;
            Some(member.server.id)
        };
        for server in join_all(behind.iter().map(write)).await.into_iter().flatten() {
            self.copies.entry(server).and_modify(|copy| copy.digest = digest);
        }
        self.copies.values().any(|copy| copy.digest == digest)
    }

    /// Makes this proxy's `own` claims. Returns those of `others` that some proxy makes, unless no server has answered.
    pub async fn poll(&self, own: &[Id], others: &[Id]) -> Option<Vec<Id>> {
        let (context, fleet) = (&*self.context, self.context.fleet.id()?);
        let key = |table| keys::routed(fleet, self.listener, table);
        let poll = async |member: Rc<Member>| {
            let items = Items(context, &member.server);
            let find =
                async |&table: &Id| Some(patiently(items.get(&key(table))).await?.map(|_| table));
            let claim = async |&id: &Id| {
                patiently(items.store(StoreVerb::Set, &key(id), b"", CLAIM_LIFE)).await
            };
            let (_, found) =
                join(join_all(own.iter().map(claim)), join_all(others.iter().map(find))).await;
            found.into_iter().collect::<Option<Vec<_>>>()
        };
        let answers: Vec<_> =
            join_all(self.holders().map(poll)).await.into_iter().flatten().collect();
        (!answers.is_empty()).then(|| answers.into_iter().flatten().flatten().collect())
    }

    /// Whether a read has failed, on a server that is worth asking again.
    pub fn has_unread(&self) -> bool {
        self.unread().any(|member| member.is_healthy())
    }

    /// The servers whose notice has been read since their plan last was. One that is about to be readmitted is among them.
    fn unread(&self) -> impl Iterator<Item = Rc<Member>> {
        self.context.members.all().into_iter().filter(|member| {
            let (known, full_reads) =
                (self.copies.get(&member.server.id), member.sync.full_reads.get());
            let now = self.context.fleet.id().map(|fleet| (fleet, full_reads));
            let may_answer = member.is_healthy() || member.sync.exchanged_at.get().is_some();
            may_answer
                && member.in_fleet.is_proven()
                && member.server.keeps_notices()
                && now.is_some_and(|now| known.is_none_or(|copy| copy.read_at != now))
        })
    }

    fn holders(&self) -> impl Iterator<Item = Rc<Member>> + use<> {
        self.context
            .members
            .all()
            .into_iter()
            .filter(|it| it.is_healthy() && it.server.keeps_notices())
    }
}

async fn patiently<T>(request: impl Future<Output = Result<T, Error>>) -> Option<T> {
    timeout(PATIENCE, request).await.ok()?.ok()
}
