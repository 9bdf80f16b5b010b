//! Everywhere that one key may be, and what each of those servers is to it.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Server;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// The layout puts the key here.
    Owner,
    /// The layout puts a further copy here.
    Replica,
    /// Would stand in, were it not ejected too. It may do so for another proxy, and so it misses a write.
    PassedOver,
    /// Serves the key while its owner and its replicas are ejected. What it stores has a short life.
    StandIn,
    /// An earlier layout put the key here, or the one that the fleet is about to switch to does. It is read
    /// after a miss, and loses its copy at a write.
    /// [`Pool::correct_places`](super::Pool::correct_places) also gives this role to a stand-in that may not serve.
    OldOwner,
    /// May have a copy that this proxy never reads, and loses it at a write. It stood in under an earlier layout,
    /// perhaps for a proxy that has died, or it is an old owner that other proxies are about to stop reading, or it
    /// is the owner by an edit that waits for the fleet.
    Leftover,
}

impl Role {
    pub fn is_copy(self) -> bool {
        matches!(self, Self::Owner | Self::Replica)
    }

    pub fn is_old(self) -> bool {
        matches!(self, Self::OldOwner | Self::Leftover)
    }
}

#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub role: Role,
    pub server: &'a Arc<Server>,
    /// Among the topology's peers.
    pub position: usize,
    pub is_up: bool,
    /// It was serving so recently that a contested copy from that time may still be on its stand-in.
    pub has_just_gone: bool,
}

/// The owner and its replicas, then the servers up to their stand-in if they have one, then the old owners from the
/// newest. No server is here twice.
#[derive(Default)]
pub struct Places<'a> {
    pub(super) all: SmallVec<[Place<'a>; 3]>,
    /// Another layout gives the key other copies, or the same in another order.
    pub is_edited: bool,
}

impl<'a> Places<'a> {
    pub fn iter(&self) -> impl Iterator<Item = Place<'a>> {
        self.all.iter().copied()
    }

    /// The owner and its replicas.
    pub fn copies(&self) -> impl Iterator<Item = Place<'a>> {
        self.iter().take_while(|place| place.role.is_copy())
    }

    /// Whether the key has several copies, and some of those serve it.
    pub fn is_replicated(&self) -> bool {
        self.copies().nth(1).is_some() && self.copies().any(|place| place.is_up)
    }

    /// The order in which a read asks the copies, whether or not they are up, and then their stand-in.
    pub fn nearest_first(&self) -> impl Iterator<Item = Place<'a>> {
        let with =
            |is_remote| self.copies().filter(move |place| place.server.is_remote() == is_remote);
        with(false).chain(with(true)).chain(self.with_role(Role::StandIn))
    }

    pub fn with_role(&self, role: Role) -> impl Iterator<Item = Place<'a>> {
        self.iter().filter(move |place| place.role == role)
    }

    /// The place that serves the key now: its first copy that is up, or a stand-in.
    pub fn target(&self) -> Option<Place<'a>> {
        self.iter().find(|place| place.is_up && !place.role.is_old())
    }

    /// Those that lose their copies at a write.
    pub fn old(&self) -> impl Iterator<Item = Place<'a>> {
        self.iter().filter(|place| place.role.is_old())
    }

    /// The ejected servers that a write passes on its way to a stand-in.
    pub fn passed(&self) -> impl Iterator<Item = Place<'a>> {
        self.iter().take_while(|place| !place.is_up && !place.role.is_old())
    }

    /// The role in which `server` serves the key now, if it does.
    pub fn serving_role(&self, server: &Server) -> Option<Role> {
        self.target().filter(|target| target.server.id == server.id).map(|target| target.role)
    }

    pub fn has_old_owner(&self) -> bool {
        self.with_role(Role::OldOwner).next().is_some()
    }
}
