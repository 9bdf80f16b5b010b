//! What an import makes of mcrouter's handles, in mcring's terms: pools that have no names yet.

use std::{collections::HashSet, rc::Rc};

use crate::config::{
    error::clip,
    import::mcrouter::handles::{Hashing, Server},
    pasted::Lookalike,
};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Copies {
    Count(usize),
    All,
}

/// Servers, and which of them have each key. There is at least one, and none is there twice.
#[derive(Clone)]
pub(crate) struct Layout {
    pub servers: Vec<Rc<Server>>,
    /// `None` is the default ring.
    pub hashing: Option<Hashing>,
    pub copies: Copies,
    pub joined: Option<Joined>,
}

/// Marks a layout that is made of several of mcrouter's sharded copies.
#[derive(Clone)]
pub(crate) struct Joined {
    /// How many servers the copy has that was read first. They lead the list.
    pub owners: usize,
    /// One for each server. Each copy is a zone.
    pub zones: Vec<Rc<str>>,
}

/// The sharded copies that stay pools of their own, even if they could be joined.
pub(crate) enum KeepSeparate {
    All,
    /// Those that have one of these servers.
    With(HashSet<usize>),
}

/// What happens to the keys of a server that is ejected.
pub(super) enum OnEject {
    Fail,
    Rehash,
    /// With the longest life of an item there, in seconds.
    Spare(Box<Pool>, Option<i64>),
}

pub(super) struct Pool {
    pub layout: Layout,
    pub on_eject: OnEject,
    pub mirror: Option<(Box<Pool>, f64)>,
}

/// Where the keys of one prefix go.
#[derive(Default)]
pub(super) struct Target {
    /// The first answers. There is none if mcrouter sent the keys to no server.
    pub writes: Vec<Pool>,
    pub read_from: Option<Pool>,
}

impl Layout {
    pub fn first(&self) -> &Server {
        &self.servers[0]
    }

    pub fn ids(&self) -> impl Iterator<Item = usize> {
        self.servers.iter().map(|server| server.id)
    }

    pub fn meets(&self, ids: &HashSet<usize>) -> bool {
        self.ids().any(|id| ids.contains(&id))
    }

    /// Whether each of its servers has every key, so that others like it can join it as replicas.
    pub fn is_whole(&self) -> bool {
        !self.first().is_discovered() && (self.servers.len() == 1 || self.copies == Copies::All)
    }

    pub fn is_local(&self) -> bool {
        self.servers.iter().all(|server| server.is_local())
    }

    /// That of the server at `index`, if they have weights.
    pub fn weight(&self, index: usize) -> Option<f64> {
        self.hashing.as_ref()?.weights.get(index).copied()
    }

    pub fn zone(&self, index: usize) -> Option<Rc<str>> {
        self.joined.as_ref()?.zones.get(index).cloned()
    }

    /// All the servers, or those of the first copy if several were joined.
    pub fn owners(&self) -> &[Rc<Server>] {
        self.joined.as_ref().map_or(&self.servers, |joined| &self.servers[..joined.owners])
    }

    /// In milliseconds.
    pub fn timeout(&self) -> Option<i64> {
        self.servers.iter().filter_map(|server| server.timeout).max()
    }

    /// What a note calls it. Two copies can come from the same pools, and then a server tells them apart.
    pub fn describe(&self) -> String {
        match sources(&self.servers)[..] {
            [name] => format!("pool {:?}", clip(name)),
            _ => format!("the group of servers that starts with {}", self.first().endpoint),
        }
    }
}

/// The names of the pools in mcrouter's file that these servers come from.
pub(super) fn sources(servers: &[Rc<Server>]) -> Vec<&str> {
    let mut seen = HashSet::new();
    servers.iter().map(|server| &*server.pool).filter(|name| seen.insert(*name)).collect()
}

/// The name of one of mcrouter's pools, as a part of the name of a pool or a zone.
pub(super) fn plain(name: &str) -> String {
    let is_plain = |character: char| {
        !character.is_control()
            && !character.is_whitespace()
            && Lookalike::of(character).is_none()
            && character != char::REPLACEMENT_CHARACTER
    };
    clip(name).replace(|character| !is_plain(character), "_")
}

impl PartialEq for Layout {
    fn eq(&self, other: &Self) -> bool {
        let placed = |layout: &Self| {
            let mut ids: Vec<_> = layout.ids().zip((0..).map(|index| layout.zone(index))).collect();
            if layout.hashing.is_none() {
                ids.sort_unstable();
            }
            (ids, layout.owners().len(), layout.first().tls, layout.timeout())
        };
        (self.servers.len(), self.copies, &self.hashing)
            == (other.servers.len(), other.copies, &other.hashing)
            && placed(self) == placed(other)
    }
}

impl Pool {
    pub fn spare(&self) -> Option<(&Self, Option<i64>)> {
        match &self.on_eject {
            OnEject::Spare(spare, ttl) => Some((spare, *ttl)),
            OnEject::Fail | OnEject::Rehash => None,
        }
    }
}

impl Target {
    /// The servers of its pools, and of their spares.
    pub fn ids(&self) -> impl Iterator<Item = usize> {
        let pools = self.writes.iter().chain(&self.read_from);
        let spares = pools.clone().filter_map(Pool::spare).map(|(spare, _)| spare);
        pools.chain(spares).flat_map(|pool| pool.layout.ids())
    }
}
