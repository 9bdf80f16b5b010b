//! A pool's servers and their health at one moment. A topology never changes; it is replaced.

use std::{collections::BTreeMap, sync::Arc};

use tokio::time::Instant;

use super::{
    Layout, OldLayout, Place, Places, Role, Server, ServerId, fleet::CONTESTED_LIFE,
    generation::Generation,
};
use crate::{
    config::{OnEject, PoolConfig},
    net::Endpoint,
    protocol::Key,
};

/// A write leaves a hint for each ejected server that it passes, but for no more than this many after the owner.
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
    /// it a moment before this one does, so its owners count as old owners too.
    pub next_layout: Option<Layout>,
    pub generation: Generation,
    /// The servers of `layout` in its order, and then those that are only in other layouts.
    peers: Vec<Peer>,
    positions: BTreeMap<ServerId, usize>,
    /// When each peer that is not up last was, if this process has ever reached it.
    gone_since: BTreeMap<ServerId, Instant>,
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
            generation: Generation::first(),
            peers,
            positions,
            gone_since,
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
        for server in others.flat_map(|layout| layout.servers.iter()) {
            if let (None, Some(peer)) = (self.position(server.id), describe(server)) {
                self.positions.insert(server.id, self.peers.len());
                self.peers.push(peer);
            }
        }
        let is_out = |id| self.positions.get(id).is_some_and(|&at| !self.peers[at].is_up);
        let gone = self.gone_since.iter().filter(|(id, _)| is_out(*id));
        self.gone_since = gone.map(|(&id, &since)| (id, since)).collect();
    }

    /// The position of a key's only place, if it has but one: an owner that is up, in every layout.
    /// This is all that a healthy pool asks.
    #[inline]
    pub fn only_place(&self, key: Key<'_>) -> Option<(usize, &Server)> {
        let position = self.layout.placement.owner(key.bytes());
        let owner = &self.peers.get(position).filter(|peer| peer.is_up)?.server;
        let differs = |layout: &Layout| layout.owner(key).is_some_and(|other| other.id != owner.id);
        let moves = self.old_layouts.iter().any(|old| differs(&old.layout))
            || self.next_layout.as_ref().is_some_and(differs);
        (!moves).then_some((position, owner))
    }

    pub fn places(&self, key: Key<'_>) -> Places<'_> {
        let mut places = Places::default();
        let mut add = |role, position: usize| {
            if let Some(Peer { server, is_up, .. }) = self.peers.get(position)
                && places.iter().all(|place| place.position != position)
            {
                let gone_since = self.gone_since.get(&server.id);
                let has_just_gone = gone_since.is_some_and(|at| at.elapsed() < CONTESTED_LIFE);
                places.0.push(Place { role, server, position, is_up: *is_up, has_just_gone });
            }
        };
        let owner = self.layout.placement.owner(key.bytes());
        if let Some(peer) = self.present().get(owner) {
            add(Role::Owner, owner);
            if !peer.is_up {
                self.walk_to_stand_in(key, &mut add);
            }
        }
        // While the next owner is ejected, the hints for it would have every key that is written deleted here.
        let next_owner = self.next_layout.as_ref().and_then(|next| next.owner(key));
        if let Some(next) =
            next_owner.filter(|next| self.is_up(next)).and_then(|next| self.position(next.id))
        {
            add(Role::OldOwner, next);
        }
        for old in &self.old_layouts {
            let role = if old.is_ending { Role::Leftover } else { Role::OldOwner };
            old.layout
                .owner(key)
                .and_then(|old| self.position(old.id))
                .inspect(|&old| add(role, old));
        }
        for old in self.old_layouts.iter().filter(|_| self.config.fleet.is_on()) {
            self.old_stand_in(&old.layout, key).inspect(|&position| add(Role::Leftover, position));
        }
        places
    }

    fn old_stand_in(&self, layout: &Layout, key: Key<'_>) -> Option<usize> {
        layout.owner(key).filter(|owner| !self.is_up(owner))?;
        let order = layout.placement.failover(key.bytes()).take(MAX_PASSED_OVER + 2);
        let mut servers = order.filter_map(|position| layout.servers.get(position));
        self.position(servers.find(|server| self.is_up(server))?.id)
    }

    fn walk_to_stand_in(&self, key: Key<'_>, mut add: impl FnMut(Role, usize)) {
        let present = self.present();
        // With nobody up, a walk of the whole ring would be wasted.
        if self.config.health.on_eject == OnEject::Fail || !present.iter().any(|peer| peer.is_up) {
            return;
        }
        for (passed, position) in self.layout.placement.failover(key.bytes()).enumerate() {
            if present.get(position).is_some_and(|peer| peer.is_up) {
                return add(Role::StandIn, position);
            }
            if (1..=MAX_PASSED_OVER).contains(&passed) && self.config.fleet.is_on() {
                add(Role::PassedOver, position);
            }
        }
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
