//! A list of servers, and how keys are placed on it.

use std::{sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{Server, ServerId, fleet::Id};
use crate::{placement::Placement, protocol::Key};

#[derive(Clone)]
pub struct Layout {
    pub placement: Arc<Placement>,
    pub servers: Arc<[Arc<Server>]>,
}

impl Layout {
    #[inline]
    pub fn owner(&self, key: Key<'_>) -> Option<&Arc<Server>> {
        self.servers.get(self.placement.owner(key.bytes()))
    }

    /// The owner of `key`, and then its replicas.
    pub fn copies(&self, key: Key<'_>) -> impl Iterator<Item = &Arc<Server>> {
        self.placement
            .copies(key.bytes())
            .into_iter()
            .filter_map(|position| self.servers.get(position))
    }

    /// Every server, in the order in which they take `key` over.
    pub fn failover<'a>(&'a self, key: Key<'a>) -> impl Iterator<Item = &'a Arc<Server>> {
        self.placement.failover(key.bytes()).filter_map(|position| self.servers.get(position))
    }

    pub fn has(&self, server: ServerId) -> bool {
        self.servers.iter().any(|member| member.id == server)
    }
}

/// The servers of another pool, which stand in for this one's.
#[derive(Clone)]
pub struct SpareLayout {
    pub layout: Layout,
    /// The same in every proxy that gives each key the same stand-in.
    pub id: Id,
    /// They have other items too.
    pub is_shared: bool,
}

/// A layout that an edit has replaced, and whose owners may still hold their keys.
#[derive(Clone)]
pub struct OldLayout {
    pub layout: Layout,
    /// When it was replaced.
    pub since: Instant,
    /// When its handover period ends.
    pub until: Instant,
    /// Tells it from other layouts, in every proxy alike.
    pub fingerprint: u64,
    /// Its number in the fleet's plan, if the whole fleet is handing over from it.
    pub number: Option<u32>,
    /// Its owners are no longer read here, but may be by proxies that have yet to hear so.
    pub is_ending: bool,
}

impl OldLayout {
    /// What is left of its handover period.
    pub fn remaining(&self) -> Duration {
        self.until.saturating_duration_since(Instant::now())
    }
}
