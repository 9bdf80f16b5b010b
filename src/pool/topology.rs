//! A pool's servers and their health at one moment. A topology never changes; it is replaced.

use std::{collections::BTreeMap, sync::Arc};

use smallvec::SmallVec;
use tokio::time::Instant;

use super::{
    Layout, OldLayout, Place, Places, Role, Server, ServerId, SpareLayout,
    fleet::{CONTESTED_LIFE, Id},
    generation::Generation,
};
use crate::{
    config::{OnEject, PoolConfig},
    net::Endpoint,
    protocol::Key,
};

/// A write leaves a hint for each ejected server that it passes, but for no more than this many after the copies.
const MAX_PASSED_OVER: usize = 3;

/// A server, and how to reach it.
#[derive(Clone)]
pub struct Peer {
    pub server: Arc<Server>,
    pub endpoint: Arc<Endpoint>,
    pub is_up: bool,
}

#[derive(Clone)]
pub struct Topology {
    /// Its `servers` are those of `layout`, in the same order.
    pub config: Arc<PoolConfig>,
    pub layout: Layout,
    /// Newest first.
    pub old_layouts: Vec<OldLayout>,
    /// The layout of this proxy's file, while that waits for the rest of the fleet. Another proxy may switch to
    /// it a moment before this one does, so a write clears its owners too.
    pub next_layout: Option<Layout>,
    /// From when those owners are also read, and moved from, as old owners are.
    ///
    /// That has to wait until every proxy's writes clear them. Otherwise one of them stands in for a proxy that is cut
    /// off, a proxy with the old file deletes the key on its owner alone, and this one moves the stand-in's copy there.
    pub next_is_read_from: Option<Instant>,
    pub spare: Option<SpareLayout>,
    pub generation: Generation,
    /// The servers of `layout` in its order, and then those that are only in other layouts, and the spare's.
    peers: Vec<Peer>,
    positions: BTreeMap<ServerId, usize>,
    /// When each peer that is not up last was, if this process has ever reached it.
    gone_since: BTreeMap<ServerId, Instant>,
    /// Some layout keeps several copies.
    has_replicas: bool,
}

impl Topology {
    /// These settings, with no servers yet.
    pub(super) fn empty(config: &PoolConfig) -> Self {
        let config = Arc::new(PoolConfig { servers: Vec::new(), ..config.clone() });
        let layout = Layout { placement: Arc::new(config.placement()), servers: Arc::new([]) };
        let (old_layouts, next_layout, peers, positions, gone_since) = Default::default();
        Self {
            config,
            layout,
            old_layouts,
            next_layout,
            next_is_read_from: None,
            spare: None,
            generation: Generation::first(),
            peers,
            positions,
            gone_since,
            has_replicas: false,
        }
    }

    /// Lists the servers of every layout anew, as `describe` has each of them.
    pub fn set_peers(&mut self, describe: impl Fn(&Arc<Server>) -> Option<Peer>) {
        let was_serving = |peer: &&Peer| peer.is_up && peer.server.profile().is_some();
        let now = Instant::now();
        self.gone_since.extend(self.peers.iter().filter(was_serving).map(|it| (it.server.id, now)));
        self.peers = self.layout.servers.iter().filter_map(&describe).collect();
        debug_assert_eq!(self.peers.len(), self.layout.servers.len());
        self.positions = self.peers.iter().map(|peer| peer.server.id).zip(0..).collect();
        let others = self.old_layouts.iter().map(|old| &old.layout).chain(&self.next_layout);
        let others = others.chain(self.spare.iter().map(|spare| &spare.layout));
        for server in others.flat_map(|layout| layout.servers.iter()) {
            if let (None, Some(peer)) = (self.position(server.id), describe(server)) {
                self.positions.insert(server.id, self.peers.len());
                self.peers.push(peer);
            }
        }
        let has_replicas = self.layouts().any(|layout| layout.placement.replicas() > 1);
        self.has_replicas = has_replicas;
        let is_out = |id| self.positions.get(id).is_some_and(|&at| !self.peers[at].is_up);
        let gone = self.gone_since.iter().filter(|(id, _)| is_out(*id));
        self.gone_since = gone.map(|(&id, &since)| (id, since)).collect();
    }

    /// The position of a key's only place, if it has but one: an owner that is up, in every layout.
    /// This is all that a healthy pool asks.
    #[inline]
    pub fn only_place(&self, key: Key<'_>) -> Option<(usize, &Server)> {
        if self.has_replicas {
            return None;
        }
        let position = self.layout.placement.owner(key.bytes());
        let owner = &self.peers.get(position).filter(|peer| peer.is_up)?.server;
        let differs = |layout: &Layout| layout.owner(key).is_some_and(|other| other.id != owner.id);
        let moves = self.old_layouts.iter().any(|old| differs(&old.layout))
            || self.next_layout.as_ref().is_some_and(differs);
        (!moves).then_some((position, owner))
    }

    /// The copy that a read asks first, if that is up and the key has only its copies for places. This is all that a
    /// healthy pool with replicas asks. It is the owner, unless the read may go to the `nearest`.
    #[inline]
    pub fn first_copy(&self, key: Key<'_>, nearest: bool) -> Option<(usize, &Server)> {
        if !(self.has_replicas && self.old_layouts.is_empty() && self.next_layout.is_none()) {
            return None;
        }
        let is_remote =
            |position: usize| self.peers.get(position).is_some_and(|it| it.server.is_remote());
        let mut position = self.layout.placement.owner(key.bytes());
        if nearest && is_remote(position) {
            let copies = self.layout.placement.copies(key.bytes());
            position = copies.iter().copied().find(|&copy| !is_remote(copy)).unwrap_or(position);
        }
        Some((position, &self.peers.get(position).filter(|peer| peer.is_up)?.server))
    }

    pub fn places(&self, key: Key<'_>) -> Places<'_> {
        let mut places = Places::default();
        let mut add = |role, position: usize| {
            if let Some(Peer { server, is_up, .. }) = self.peers.get(position)
                && places.iter().all(|place| place.position != position)
            {
                let gone_since = self.gone_since.get(&server.id);
                let has_just_gone = gone_since.is_some_and(|at| at.elapsed() < CONTESTED_LIFE);
                places.all.push(Place { role, server, position, is_up: *is_up, has_just_gone });
            }
        };
        let mut copies = self.layout.placement.copies(key.bytes());
        copies.retain(|position| *position < self.layout.servers.len());
        for (rank, &position) in copies.iter().enumerate() {
            add(if rank == 0 { Role::Owner } else { Role::Replica }, position);
        }
        if !copies.iter().any(|&position| self.peers.get(position).is_some_and(|peer| peer.is_up)) {
            self.walk_to_stand_in(key, &copies, &mut add);
        }
        let mut is_edited = false;
        let mut add_all = |layout: &Layout, role, only_if_up: bool| {
            let others: SmallVec<[_; 4]> =
                layout.copies(key).filter_map(|other| self.position(other.id)).collect();
            is_edited |= others != copies;
            let is_wanted =
                |&at: &usize| !only_if_up || self.peers.get(at).is_some_and(|peer| peer.is_up);
            others.into_iter().filter(is_wanted).for_each(|position| add(role, position));
        };
        let is_next_read = self.next_is_read_from.is_some_and(|from| from <= Instant::now());
        // While the next owner is ejected, the hints for it would have every key that is written deleted here.
        if let Some(next) = self.next_layout.as_ref().filter(|_| is_next_read) {
            add_all(next, Role::OldOwner, true);
        }
        for old in &self.old_layouts {
            add_all(
                &old.layout,
                if old.is_ending { Role::Leftover } else { Role::OldOwner },
                false,
            );
        }
        // After the old layouts, since a server keeps its first role, and may be an old owner as well.
        if let Some(next) = self.next_layout.as_ref().filter(|_| !is_next_read) {
            add_all(next, Role::Leftover, true);
        }
        for old in self.old_layouts.iter().filter(|_| self.config.fleet.is_on()) {
            self.old_stand_in(&old.layout, key).inspect(|&position| add(Role::Leftover, position));
        }
        Places { is_edited, ..places }
    }

    fn old_stand_in(&self, layout: &Layout, key: Key<'_>) -> Option<usize> {
        if layout.copies(key).any(|copy| self.is_up(copy)) {
            return None;
        }
        let layout = self.spare.as_ref().map_or(layout, |spare| &spare.layout);
        let most = layout.placement.replicas() + MAX_PASSED_OVER + 1;
        self.position(layout.failover(key).take(most).find(|server| self.is_up(server))?.id)
    }

    fn walk_to_stand_in(&self, key: Key<'_>, copies: &[usize], mut add: impl FnMut(Role, usize)) {
        let layout = self.spare.as_ref().map_or(&self.layout, |spare| &spare.layout);
        // With nobody up, a walk of the whole ring would be wasted.
        if self.config.health.on_eject == OnEject::Fail
            || !layout.servers.iter().any(|server| self.is_up(server))
        {
            return;
        }
        let order = layout.failover(key).filter_map(|server| self.position(server.id));
        for (passed, position) in order.filter(|other| !copies.contains(other)).enumerate() {
            if self.peers.get(position).is_some_and(|peer| peer.is_up) {
                return add(Role::StandIn, position);
            }
            if passed < MAX_PASSED_OVER && self.config.fleet.is_on() {
                add(Role::PassedOver, position);
            }
        }
    }

    /// Whether the present layout has `server`, and has not retired it.
    pub fn is_serving(&self, server: &Server) -> bool {
        let config =
            self.position(server.id).and_then(|position| self.config.servers.get(position));
        config.is_some_and(|config| config.weight > 0.0)
    }

    pub fn spare_id(&self) -> Option<Id> {
        self.spare.as_ref().map(|spare| spare.id)
    }

    /// Whether others have items on `server` too, so that it is never swept or flushed unasked.
    pub fn is_shared(&self, server: &Server) -> bool {
        let spare = self.spare.as_ref().filter(|_| server.is_spare());
        spare.map_or(self.config.shared_servers, |spare| spare.is_shared)
    }

    /// The present layout, the old ones from the newest, and the next.
    pub fn layouts(&self) -> impl Iterator<Item = &Layout> {
        let old = self.old_layouts.iter().map(|old| &old.layout);
        [&self.layout].into_iter().chain(old).chain(&self.next_layout)
    }

    /// The server that serves `key` now.
    pub fn target(&self, key: Key<'_>) -> Option<&Arc<Server>> {
        self.places(key).target().map(|target| target.server)
    }

    /// The servers of every layout, once each.
    pub fn peers(&self) -> &[Peer] {
        &self.peers
    }

    /// The servers of the present layout.
    pub fn present(&self) -> &[Peer] {
        self.peers.get(..self.layout.servers.len()).unwrap_or_default()
    }

    /// Where `server` is among the peers.
    pub fn position(&self, server: ServerId) -> Option<usize> {
        self.positions.get(&server).copied()
    }

    pub fn peer(&self, server: ServerId) -> Option<&Peer> {
        self.peers.get(self.position(server)?)
    }

    /// False only for a server that is ejected, and not for one that is in no layout.
    pub fn is_up(&self, server: &Server) -> bool {
        self.peer(server.id).is_none_or(|peer| peer.is_up)
    }
}
