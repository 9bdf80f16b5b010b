//! What this proxy last read from one server's counters of the fleet's proxies.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
};

use tokio::time::Instant;

use crate::pool::fleet::{Count, Id, ProxyGroup};

type ByGroup = BTreeMap<ProxyGroup, Count>;

#[derive(Default)]
pub struct Counts {
    pub by_group: RefCell<ByGroup>,
    /// A change to a counter has failed, so it is not known whether that has this proxy in it.
    pub is_miscounted: Cell<bool>,
}

impl Counts {
    pub fn has_other_proxies(&self) -> bool {
        self.by_group.borrow().values().any(|count| count.others() > 0)
    }

    /// How many of the counters the server has.
    pub fn items(&self) -> u64 {
        self.by_group.borrow().values().filter(|count| count.exists()).count() as u64
    }
}

/// The counts of servers that have just been removed. This proxy may still be in their counters when one returns,
/// and must not count itself twice.
#[derive(Default)]
pub struct DepartedCounts(RefCell<BTreeMap<Id, ByGroup>>);

impl DepartedCounts {
    pub fn keep(&self, server: Option<Id>, counts: &Counts) {
        let (mut departed, now) = (self.0.borrow_mut(), Instant::now());
        let may_exist = |count: &Count| count.age(now).as_secs() <= Count::LIFE as u64;
        departed.retain(|_, counts| counts.values().any(may_exist));
        if let Some(id) = server.filter(|_| !counts.by_group.borrow().is_empty()) {
            departed.insert(id, counts.by_group.take());
        }
    }

    pub fn take(&self, server: Id) -> ByGroup {
        self.0.borrow_mut().remove(&server).unwrap_or_default()
    }
}
