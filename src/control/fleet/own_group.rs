//! The group in which this proxy counts itself.

use std::cell::Cell;

use tokio::time::Instant;

use crate::pool::fleet::{ProxyGroup, SPREAD};

#[derive(Default)]
pub struct OwnGroup {
    /// `None` until it has joined the fleet, and after it has left.
    pub current: Cell<Option<ProxyGroup>>,
    /// Until then it is counted in its last group too. Another proxy may have read the new group's counter just
    /// before the move and the old one's just after, and would otherwise miss it in both.
    pub settles_at: Cell<Option<Instant>>,
    /// The last group that it was the first to announce.
    pub founded: Cell<Option<ProxyGroup>>,
}

impl OwnGroup {
    /// Returns whether that is another group than before.
    pub fn move_to(&self, group: ProxyGroup) -> bool {
        let before = self.current.replace(Some(group));
        if before.is_some_and(|before| before != group) {
            self.settles_at.set(Some(Instant::now() + SPREAD));
        }
        before != Some(group)
    }
}
