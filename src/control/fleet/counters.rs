//! Reads one server's counters of the fleet's proxies, and keeps this proxy in the right one.

use futures_util::future::{join, try_join_all};
use tokio::time::Instant;

use super::counts::Counts;
use crate::{
    control::{context::JobContext, member::Member},
    pool::fleet::{Count, Id, ProxyGroup, keys},
    protocol::{Error, Expiry, StoreVerb},
    request::reserved::{Item, Items},
};

pub struct Counters<'a> {
    pub context: &'a JobContext,
    pub member: &'a Member,
}

impl Counters<'_> {
    fn items(&self) -> Items<'_, JobContext> {
        Items(self.context, &self.member.server)
    }

    pub async fn read(&self) -> Result<(), Error> {
        let (fleet, member) = (&self.context.fleet, self.member);
        let Counts { by_group: counts, is_miscounted } = &member.counts;
        // The counters of two pools that share a spare could have the same key.
        let Some(id) = member.in_fleet.id.get().filter(|_| !member.server.is_spare()) else {
            return Ok(());
        };
        if counts.borrow().is_empty() {
            counts.replace(fleet.departed_counts.take(id));
        }
        let mut groups = fleet.groups();
        counts.borrow_mut().retain(|group, count| groups.contains(group) || count.has_me());
        groups.extend(counts.borrow().keys());
        let read = async |group: ProxyGroup| {
            let (key, began) = (keys::count(group, id), Instant::now());
            let item = self.items().or_discard(&key, self.items().get(&key)).await?;
            let mut value =
                item.as_ref().and_then(Item::number).filter(|&value| Count::is_sound(value));
            // Everybody counts again in the next one.
            if (is_miscounted.get() || value.is_none())
                && item.is_some()
                && member.in_fleet.is_proven()
            {
                self.items().delete(&key).await?;
                value = None;
            }
            let new = || Count::new(fleet.group.founded.get() == Some(group), began);
            counts.borrow_mut().entry(group).or_insert_with(new).read(value, began);
            Ok(())
        };
        try_join_all(groups.into_iter().map(read)).await.map(|_| is_miscounted.set(false))
    }

    /// Adds this proxy to its group's counter, and takes it out of any other.
    pub async fn count_me(&self, id: Id) -> Result<(), Error> {
        let (fleet, counts, items) =
            (&self.context.fleet, &self.member.counts.by_group, self.items());
        // One server may be a member under two addresses.
        let is_first =
            self.context.members.find(id).is_some_and(|it| it.server.id == self.member.server.id);
        let mine = fleet.group.current.get().filter(|_| is_first);
        let groups: Vec<_> =
            counts.borrow().iter().map(|(&group, it)| (group, it.has_me(), it.exists())).collect();
        for (group, has_me, exists) in groups {
            let (key, belongs) = (keys::count(group, id), Some(group) == mine);
            if has_me == belongs {
                let renew = |count: &mut Count| count.take_renewal(Instant::now());
                if counts.borrow_mut().get_mut(&group).is_some_and(renew) {
                    items.touch(&key, Expiry(Count::LIFE)).await?;
                }
                continue;
            }
            if has_me && mine.is_some() && fleet.group.settles_at.get() > Some(Instant::now()) {
                continue;
            }
            let create = async {
                let empty = Count::empty(fleet.random.id().0 as u32).to_string();
                if exists {
                    Ok(true)
                } else {
                    items.store(StoreVerb::Add, &key, empty.as_bytes(), Expiry(Count::LIFE)).await
                }
            };
            let (created, value) =
                join(create, items.count(&key, if belongs { 1 } else { -1 })).await;
            // A change that has failed may have been made all the same.
            self.member.counts.is_miscounted.set(matches!(value, Err(Error::Failed(_))));
            created?;
            if let (Some(value), Some(count)) = (value?, counts.borrow_mut().get_mut(&group)) {
                count.changed(value, belongs, Instant::now());
            }
        }
        Ok(())
    }
}
