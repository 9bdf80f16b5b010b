//! Reads one server's counters of the fleet's proxies, and keeps this proxy in the right one.

use futures_util::future::{join, try_join_all};
use tokio::time::Instant;

use crate::{
    control::{member::Member, roster::Roster},
    pool::fleet::{Camp, Count, Id, keys},
    protocol::{Error, Expiry, StoreVerb},
    request::reserved::{Item, Items},
};

pub struct Counters<'a> {
    pub roster: &'a Roster,
    pub member: &'a Member,
}

impl Counters<'_> {
    fn items(&self) -> Items<'_, Roster> {
        Items(self.roster, &self.member.server)
    }

    pub async fn read(&self) -> Result<(), Error> {
        let (fleet, post) = (&self.roster.fleet, &self.member.post);
        // The counters of two pools that share a spare could have the same key.
        let Some(id) = post.id.get().filter(|_| !self.member.server.is_spare) else {
            return Ok(());
        };
        if post.counts.borrow().is_empty() {
            post.counts.replace(fleet.take_counts(id));
        }
        let mut camps = fleet.camps();
        post.counts.borrow_mut().retain(|camp, count| camps.contains(camp) || count.has_me());
        camps.extend(post.counts.borrow().keys());
        let read = async |camp: Camp| {
            let (key, began) = (keys::count(camp, id), Instant::now());
            let item = self.items().or_discard(&key, self.items().get(&key)).await?;
            let mut value =
                item.as_ref().and_then(Item::number).filter(|&value| Count::is_sound(value));
            // Everybody counts again in the next one.
            if (post.is_miscounted.get() || value.is_none()) && item.is_some() && post.is_proven() {
                self.items().delete(&key).await?;
                value = None;
            }
            let new = || Count::new(fleet.founded.get() == Some(camp), began);
            post.counts.borrow_mut().entry(camp).or_insert_with(new).read(value, began);
            Ok(())
        };
        try_join_all(camps.into_iter().map(read)).await.map(|_| post.is_miscounted.set(false))
    }

    /// Adds this proxy to its camp's counter, and takes it out of any other.
    pub async fn count_me(&self, id: Id) -> Result<(), Error> {
        let (fleet, counts, items) = (&self.roster.fleet, &self.member.post.counts, self.items());
        // One server may be on the roster under two addresses.
        let is_first = self.roster.find(id).is_some_and(|it| it.server.id == self.member.server.id);
        let mine = fleet.camp.get().filter(|_| is_first);
        let camps: Vec<_> =
            counts.borrow().iter().map(|(&camp, it)| (camp, it.has_me(), it.exists())).collect();
        for (camp, has_me, exists) in camps {
            let (key, belongs) = (keys::count(camp, id), Some(camp) == mine);
            if has_me == belongs {
                let renew = |count: &mut Count| count.take_renewal(Instant::now());
                if counts.borrow_mut().get_mut(&camp).is_some_and(renew) {
                    items.touch(&key, Expiry(Count::LIFE)).await?;
                }
                continue;
            }
            if has_me && mine.is_some() && fleet.settles_at.get() > Some(Instant::now()) {
                continue;
            }
            let create = async {
                let empty = Count::empty(fleet.random().0 as u32).to_string();
                if exists {
                    Ok(true)
                } else {
                    items.store(StoreVerb::Add, &key, empty.as_bytes(), Expiry(Count::LIFE)).await
                }
            };
            let (created, value) =
                join(create, items.count(&key, if belongs { 1 } else { -1 })).await;
            // A change that has failed may have been made all the same.
            self.member.post.is_miscounted.set(matches!(value, Err(Error::Failed(_))));
            created?;
            if let (Some(value), Some(count)) = (value?, counts.borrow_mut().get_mut(&camp)) {
                count.changed(value, belongs, Instant::now());
            }
        }
        Ok(())
    }
}
