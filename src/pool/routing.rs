//! The pools behind one listener, and what each has to do for a key. Like a topology, a routing never changes; it
//! is replaced.

use std::sync::{Arc, mpsc};

use tokio::sync::{
    mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel},
    watch,
};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Pool;
use crate::{
    config::PrefixMap,
    protocol::{Effect, Key},
};

/// A pool as the clients of its listener see it.
pub struct Frontend {
    pub pool: Arc<Pool>,
    routing: watch::Sender<Arc<Routing>>,
    catch_up: UnboundedSender<mpsc::Sender<()>>,
}

pub struct Routing {
    /// The listener's own is the first.
    pub pools: Vec<(Arc<Pool>, Part)>,
    /// `None` if every key goes to the listener's own pool, and nowhere else.
    pub destinations: Option<PrefixMap<Destination>>,
}

/// The most that a pool does for the listener.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    /// It loses its items at a write, since other routes would read them.
    Clears,
    Mirrors,
    /// A route sends it writes that another pool answers.
    Follows,
    Answers,
}

#[derive(Clone, PartialEq)]
pub struct Destination {
    /// Each is `None` if the fleet uses a pool that this proxy does not have.
    pub read: Option<Target>,
    pub write: Option<Target>,
    /// No two have the same item, nor has any that of `write`.
    pub followers: Vec<Follower>,
}

/// One pool's item for a key.
#[derive(Clone, Copy, PartialEq)]
pub struct Item {
    /// Among the routing's pools.
    pub pool: usize,
    /// How many bytes are taken off the front of the key.
    pub strip: usize,
}

/// Where a request is answered.
#[derive(Clone, Copy, PartialEq)]
pub struct Target {
    pub item: Item,
    /// The pool that gets a copy of its reads.
    pub mirror: Option<(usize, Share)>,
}

/// An item that has to follow each write to the target.
#[derive(Clone, Copy, PartialEq)]
pub struct Follower {
    pub item: Item,
    /// The keys whose writes are copied to it.
    pub share: Share,
    /// The writes of the other keys delete it.
    pub is_cleared: bool,
    pub wait: Wait,
    /// Its pool has a server in common with the target's.
    pub may_be_target: bool,
}

/// What the reply to a write waits for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wait {
    No,
    /// Other proxies may be about to read there.
    ForAttempt,
    /// This proxy reads there.
    ForSuccess,
}

/// A part of all keys. Every proxy picks the same keys, and a larger share has all those of a smaller one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Share(u64);

impl Share {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(u64::MAX);
    /// No placement hashes with it, so a share is spread over the servers as all keys are.
    const SEED: u64 = u64::from_be_bytes(*b"mirrored");

    pub fn of(fraction: f64) -> Self {
        Self((fraction * u64::MAX as f64) as u64)
    }

    #[inline]
    pub fn has(self, key: Key<'_>) -> bool {
        self == Self::ALL || xxh3_64_with_seed(key.bytes(), Self::SEED) < self.0
    }
}

impl Destination {
    /// A CAS number is good only where the write will go.
    #[inline]
    pub fn target(&self, effect: Effect) -> Option<&Target> {
        if effect == Effect::Read { self.read.as_ref() } else { self.write.as_ref() }
    }
}

impl Follower {
    /// Its own key for a client's, if a write of that concerns it, and whether the write is copied.
    #[inline]
    pub fn key_for<'a>(&self, key: Key<'a>) -> Option<(Key<'a>, bool)> {
        let key = key.without_prefix(self.item.strip).filter(|key| !key.is_reserved())?;
        let is_copied = self.share.has(key);
        (is_copied || self.is_cleared).then_some((key, is_copied))
    }
}

impl Routing {
    pub fn has(&self, pool: &Arc<Pool>) -> bool {
        self.pools.iter().any(|(own, _)| Arc::ptr_eq(own, pool))
    }

    /// The pools that do at least this much.
    pub fn from(&self, least: Part) -> impl Iterator<Item = &Arc<Pool>> {
        self.pools.iter().filter(move |(_, part)| *part >= least).map(|(pool, _)| pool)
    }
}

impl Frontend {
    /// It has no routes yet. The workers that [catch up](Self::catch_up) wait until what they sent is dropped.
    pub fn new(pool: Arc<Pool>) -> (Arc<Self>, UnboundedReceiver<mpsc::Sender<()>>) {
        let routing = Routing { pools: vec![(pool.clone(), Part::Answers)], destinations: None };
        let (catch_up, suspended) = unbounded_channel();
        (Arc::new(Self { pool, routing: watch::Sender::new(routing.into()), catch_up }), suspended)
    }

    pub fn routing(&self) -> Arc<Routing> {
        self.routing.borrow().clone()
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<Routing>> {
        self.routing.subscribe()
    }

    /// Clients wait for their requests under way at each change, so a routing that changes nothing is left out.
    pub fn publish(&self, new: Routing) {
        let id = |(pool, part): &(Arc<Pool>, Part)| (Arc::as_ptr(pool), *part);
        let old = self.routing();
        if old.destinations != new.destinations
            || old.pools.iter().map(id).ne(new.pools.iter().map(id))
        {
            self.routing.send_replace(new.into());
            // A key may be back in a pool that has not had its latest writes.
            self.pool.invalidations.invalidate_all();
        }
    }

    /// The process has been suspended, and the fleet may have changed its routes.
    pub fn catch_up(&self, done: mpsc::Sender<()>) {
        // Once the listener has closed, nobody needs to know.
        let _ = self.catch_up.send(done);
    }
}
