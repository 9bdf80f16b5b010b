//! What the jobs know of one server, beyond what the workers do.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    sync::Arc,
};

use tokio::{
    sync::{Notify, watch},
    time::Instant,
};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::{
    fleet::server::{AddressSource, FleetServer, Hold},
    flush::pending::PendingFlush,
    link::Link,
    refill::gaps::Gaps,
};
use crate::{
    net::{Dialer, Endpoint},
    pool::{Peer, Pool, Server, health::Health},
    telemetry::Throttle,
};

pub struct Member {
    pub server: Arc<Server>,
    /// The control thread's connection, and where every connection goes.
    pub link: RefCell<Link>,
    /// A spare's server is reached by that pool's settings.
    pub spare_dialer: Cell<Option<Arc<Dialer>>>,
    pub health: RefCell<Health>,
    pub post: FleetServer,
    pub gaps: Gaps,
    /// The file lists it, so it stays a member even while no layout has it.
    pub is_in_file: Cell<bool>,
    /// Brings the next probe forward.
    pub probe_now: Notify,
    /// Brings the next look-up of its name forward.
    pub resolve_now: Notify,
    /// When the last good probe was sent.
    pub answered: watch::Sender<Option<Instant>>,
    pub pending_flush: Cell<Option<PendingFlush>>,
    /// Another process has taken its place since it was last compared with its lookalikes.
    pub replaced: Cell<bool>,
    /// When the present process took the place of another.
    pub replaced_at: Cell<Option<Instant>>,
    pub failures_logged: RefCell<Throttle>,
    /// What the log has said that it cannot do.
    warned: RefCell<BTreeSet<&'static str>>,
    /// Ends its jobs, when it has left the pool.
    pub stop: CancellationToken,
}

impl Member {
    pub fn new(
        server: Arc<Server>,
        link: Link,
        source: AddressSource,
        stop: CancellationToken,
    ) -> Self {
        Self {
            server,
            link: link.into(),
            spare_dialer: Cell::new(None),
            health: RefCell::default(),
            post: FleetServer::new(source),
            gaps: Gaps::default(),
            is_in_file: Cell::new(false),
            probe_now: Notify::new(),
            resolve_now: Notify::new(),
            answered: watch::Sender::new(None),
            pending_flush: Cell::new(None),
            replaced: Cell::new(false),
            replaced_at: Cell::new(None),
            failures_logged: RefCell::default(),
            warned: RefCell::default(),
            stop,
        }
    }

    pub fn label(&self) -> String {
        self.server.label()
    }

    pub fn endpoint(&self) -> Arc<Endpoint> {
        self.link.borrow().endpoint.clone()
    }

    /// Whether it serves.
    pub fn is_up(&self) -> bool {
        self.answers() && self.post.hold.get().is_none()
    }

    /// Keeps what operators are told of its ejection in step with [`Self::is_up`].
    pub fn update_ejection(&self) {
        let mut info = self.server.info();
        let cause = match (self.post.source.get(), self.post.hold.get()) {
            _ if self.is_up() => return info.ejection = None,
            (AddressSource::Unknown, _) => {
                "the fleet uses it, but this proxy's file does not list it"
            }
            (_, Some(Hold::Unproven)) if self.answers() => {
                "its address is from the fleet, and it has yet to show that it is the same server"
            }
            (_, Some(Hold::Hints { .. })) if self.answers() => {
                "it answers, but the writes that it missed have yet to be deleted from it"
            }
            _ if info.ejection.is_some() => return,
            _ => "it does not answer",
        };
        info.set_ejected(cause);
    }

    /// Whether it answers and is the pool's, though it may be waiting for hints to be replayed.
    pub fn is_healthy(&self) -> bool {
        self.answers() && self.post.is_proven()
    }

    pub fn answers(&self) -> bool {
        self.health.borrow().is_up() && self.post.source.get() != AddressSource::Unknown
    }

    /// How many of its items are the proxies' own, apart from those that come and go with writes.
    pub fn own_items(&self) -> u64 {
        self.post.items.get()
            + u64::from(self.post.shows_alone.get())
            + u64::from(self.post.has_routes.get())
            + u64::from(self.gaps.has_item.get())
    }

    pub fn as_peer(&self) -> Peer {
        Peer { server: self.server.clone(), endpoint: self.endpoint(), is_up: self.is_up() }
    }

    /// Returns whether the log has yet to tell of `trouble`, and takes it that it now will.
    pub fn is_news(&self, trouble: &'static str) -> bool {
        self.warned.borrow_mut().insert(trouble)
    }

    pub fn warn_once(&self, pool: &Pool, warning: &'static str) {
        if self.is_news(warning) {
            let version = self.server.profile().map(|profile| profile.version.clone());
            warn!(pool = pool.name(), server = self.label(), version, "{warning}");
        }
    }
}
