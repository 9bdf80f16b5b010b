//! What the jobs know of one server, beyond what the workers do.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::Rc,
    sync::Arc,
};

use tokio::{
    sync::{Mutex, Notify, watch},
    time::Instant,
};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::{
    fleet::{
        counts::Counts,
        server::{AddressSource, FleetServer, Hold},
        sync_state::SyncState,
    },
    flush::pending::PendingFlush,
    link::Link,
    own_items::OwnItems,
    refill::gaps::Gaps,
    warned::Warned,
};
use crate::{
    net::{Dialer, Endpoint},
    pool::{Peer, Pool, Server, ServerId, health::Health},
    telemetry::Throttle,
};

pub struct Member {
    pub server: Arc<Server>,
    /// The file lists it, so it stays a member even while no layout has it.
    pub is_in_file: Cell<bool>,
    /// Ends its jobs, when it has left the pool.
    pub stop: CancellationToken,

    /// The control thread's connection, and where every connection goes.
    pub link: RefCell<Link>,
    /// A spare's server is reached by that pool's settings.
    pub spare_dialer: Cell<Option<Arc<Dialer>>>,
    /// Brings the next look-up of its name forward.
    pub resolve_now: Notify,

    pub health: RefCell<Health>,
    /// Brings the next probe forward.
    pub probe_now: Notify,
    /// When the last good probe was sent.
    pub answered: watch::Sender<Option<Instant>>,
    pub replacement: Replacement,

    pub in_fleet: FleetServer,
    pub sync: SyncState,
    pub counts: Counts,
    /// By the server that has missed writes: held while a list of hints for that one is opened on this one.
    pub opening_lists: RefCell<BTreeMap<ServerId, Rc<Mutex<()>>>>,
    pub own_items: OwnItems,

    pub gaps: Gaps,
    pub pending_flush: Cell<Option<PendingFlush>>,

    pub failures_logged: RefCell<Throttle>,
    /// What the log has said that it cannot do.
    pub warned: Warned,
}

/// What is still to be done because another memcached process has taken the server's place.
#[derive(Default)]
pub struct Replacement {
    /// The new process has yet to be compared with its lookalikes.
    pub is_unchecked: Cell<bool>,
    /// When it appeared. If the address leaves the list soon after, it may be a stranger's.
    pub at: Cell<Option<Instant>>,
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
            in_fleet: FleetServer::new(source),
            sync: SyncState::default(),
            counts: Counts::default(),
            opening_lists: RefCell::default(),
            own_items: OwnItems::default(),
            gaps: Gaps::default(),
            is_in_file: Cell::new(false),
            probe_now: Notify::new(),
            resolve_now: Notify::new(),
            answered: watch::Sender::new(None),
            pending_flush: Cell::new(None),
            replacement: Replacement::default(),
            failures_logged: RefCell::default(),
            warned: Warned::default(),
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
        self.answers() && self.in_fleet.hold.get().is_none()
    }

    /// Keeps what operators are told of its ejection in step with [`Self::is_up`].
    pub fn update_ejection(&self) {
        let mut info = self.server.info();
        let cause = match (self.in_fleet.source.get(), self.in_fleet.hold.get()) {
            _ if self.is_up() => return info.ejection = None,
            (AddressSource::Unknown, _) => {
                "the fleet uses it, but this proxy's file does not list it"
            }
            (_, Some(Hold::Unproven)) if self.answers() => {
                "its address is from the fleet, and it has yet to show that it is the same server"
            }
            (_, Some(Hold::Hints { .. })) if self.answers() => {
                "it has missed writes, and their keys have yet to be deleted from it"
            }
            _ if info.ejection.is_some() => return,
            _ => "it does not answer",
        };
        info.set_ejected(cause);
    }

    /// Whether it answers and is the pool's, though it may be waiting for hints to be replayed.
    pub fn is_healthy(&self) -> bool {
        self.answers() && self.in_fleet.is_proven()
    }

    pub fn answers(&self) -> bool {
        self.health.borrow().is_up() && self.in_fleet.source.get() != AddressSource::Unknown
    }

    pub fn as_peer(&self) -> Peer {
        Peer { server: self.server.clone(), endpoint: self.endpoint(), is_up: self.is_up() }
    }

    pub fn warn_once(&self, pool: &Pool, warning: &'static str) {
        if self.warned.is_first(warning) {
            let version = self.server.profile().map(|profile| profile.version.clone());
            warn!(pool = pool.name(), server = self.label(), version, "{warning}");
        }
    }
}
