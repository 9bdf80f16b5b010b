//! Reads one server's copies of the notice into the board, and writes again any that knows less.

use std::{collections::BTreeMap, time::Duration};

use futures_util::future::{join3, try_join_all};
use tokio::time::Instant;
use tracing::warn;

use super::sync_state::NoticeCopy;
use crate::{
    control::{context::JobContext, ejection, member::Member},
    pool::fleet::{Flaw, Id, Notice, keys},
    protocol::{Error, StoreVerb},
    request::reserved::{Item, Items, LONG},
};

/// A notice is read this often whatever its stamp says. That keeps it from being evicted, and shows if it has been.
const READ_IN_FULL: Duration = Duration::from_secs(10);
/// Another proxy that overwrites a notice first has usually had the same news.
const WRITE_ATTEMPTS: usize = 4;

pub struct Notices<'a> {
    pub context: &'a JobContext,
    pub member: &'a Member,
}

impl Notices<'_> {
    fn items(&self) -> Items<'_, JobContext> {
        Items(self.context, &self.member.server)
    }

    pub async fn read(&self, copies: &mut BTreeMap<Id, NoticeCopy>) -> Result<(), Error> {
        let (channels, began) = (self.context.fleet.channels(self.member), Instant::now());
        copies.retain(|channel, _| channels.contains(channel));
        let stamp = async |&channel: &Id| {
            let (key, items) = (keys::stamp(channel), self.items());
            let stamp = items.or_discard(&key, items.get(&key)).await?;
            let stamp = stamp.map(|stamp| stamp.value().iter().copied().take(32).collect());
            Ok::<_, Error>((channel, stamp))
        };
        for (channel, stamp) in try_join_all(channels.iter().map(stamp)).await? {
            match copies.get_mut(&channel) {
                Some(copy) if copy.stamp == stamp && began < copy.read_at + READ_IN_FULL => {
                    copy.checked_at = began;
                }
                _ => {
                    let (key, items) = (keys::notice(channel), self.items());
                    let item = items.or_discard(&key, items.gets(&key)).await?;
                    self.take_in(copies, channel, stamp, item, began);
                }
            }
        }
        Ok(())
    }

    fn take_in(
        &self,
        copies: &mut BTreeMap<Id, NoticeCopy>,
        channel: Id,
        stamp: Option<Vec<u8>>,
        item: Option<Item>,
        began: Instant,
    ) {
        let (fleet, server) = (&self.context.fleet, &self.member.in_fleet);
        let parsed = item.as_ref().map(|item| Notice::parse(item.value()));
        let notice = parsed.and_then(|notice| notice.inspect_err(|&flaw| self.warn_of(flaw)).ok());
        if let Some(notice) = &notice {
            server.id_in_notice.set(Some(notice.server));
            let is_ours =
                Some(notice.plan.fleet) == fleet.id() && Some(notice.server) == server.id.get();
            if is_ours && !server.is_proven() {
                ejection::admit_proven(self.context, self.member);
            }
            if server.is_proven() {
                let before = copies.get(&channel).map(|copy| copy.checked_at);
                fleet.update(|board| board.learn(notice, before, Instant::now()));
            }
        }
        self.member.sync.full_reads.update(|count| count + 1);
        fleet.read_anew.notify_one();
        let replace = Item::replacing(item.as_ref());
        copies.insert(
            channel,
            NoticeCopy { stamp, notice, replace, read_at: began, checked_at: began },
        );
    }

    fn warn_of(&self, flaw: Flaw) {
        if self.context.warned.is_first("unusable notice") {
            let (pool, server) = (self.context.pool.name(), self.member.label());
            warn!(pool, server, cause = %flaw, "a notice of the fleet's is unusable, and is replaced");
        }
    }

    /// Returns whether every copy is up to date. `id` is the server's.
    pub async fn write(
        &self,
        copies: &mut BTreeMap<Id, NoticeCopy>,
        id: Id,
    ) -> Result<bool, Error> {
        let fleet = &self.context.fleet;
        let is_behind = |copy: &NoticeCopy| match (&copy.notice, &copy.stamp) {
            (Some(notice), Some(_)) => fleet.board().is_news_to(notice),
            _ => true,
        };
        for _ in 0..WRITE_ATTEMPTS {
            let behind = copies.iter().filter(|(_, copy)| is_behind(copy));
            let behind: Vec<_> = behind.map(|(&channel, copy)| (channel, copy.replace)).collect();
            if behind.is_empty() {
                return Ok(true);
            }
            for (channel, replace) in behind {
                let Some(notice) = fleet.board().notice_for(id) else { return Ok(true) };
                let (key, notice, items) = (keys::notice(channel), notice.to_bytes(), self.items());
                let (stamp, began) = (fleet.random.id().to_string().into_bytes(), Instant::now());
                // The stamp follows the notice, so whoever sees the one then finds the other.
                let (stored, stamped, item) = join3(
                    items.store(replace, &key, &notice, LONG),
                    items.store(StoreVerb::Set, &keys::stamp(channel), &stamp, LONG),
                    items.gets(&key),
                )
                .await;
                self.take_in(copies, channel, stamped?.then_some(stamp), item?, began);
                stored?;
            }
        }
        Ok(!copies.values().any(is_behind))
    }
}
