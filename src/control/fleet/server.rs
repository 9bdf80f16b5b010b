//! What the fleet's jobs know of one server.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::Rc,
};

use tokio::{
    sync::{Mutex, Notify, watch},
    time::Instant,
};

use crate::{
    pool::{
        ServerId,
        fleet::{Count, Id, Notice, ProxyGroup},
    },
    protocol::StoreVerb,
};

/// Where a server's address is from.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum AddressSource {
    /// This proxy's own file, now or before.
    #[default]
    File,
    /// A notice.
    Notice,
    /// Nowhere: the fleet's layout has the server, and this proxy treats it as ejected.
    Unknown,
}

/// Why a server does not serve, whatever its health.
#[derive(Clone, Copy, PartialEq)]
pub enum Hold {
    /// It has yet to show the fleet's notice, so it may be somebody else's. Nothing is written to it.
    Unproven,
    /// It has missed writes, and their hints are overdue.
    Hints {
        /// It is on its way back from an outage, in which the journal found this many keys outdated.
        returning: Option<usize>,
    },
}

#[derive(Default)]
pub struct FleetServer {
    /// What the fleet calls it.
    pub id: Cell<Option<Id>>,
    /// What a notice on it has called it.
    pub id_in_notice: Cell<Option<Id>>,
    pub source: Cell<AddressSource>,
    pub hold: Cell<Option<Hold>>,
    /// The channel on it that this proxy's file leads to.
    pub home_channel: Cell<Option<Id>>,
    /// Locked for an exchange.
    pub copies: Mutex<BTreeMap<Id, NoticeCopy>>,
    /// How often a notice has been read from it in full.
    pub readings: Cell<u64>,
    pub counts: RefCell<BTreeMap<ProxyGroup, Count>>,
    /// It is not known whether a counter has this proxy in it.
    pub is_miscounted: Cell<bool>,
    pub requests: ExchangeRequests,
    /// How many of its items were the fleet's at the last exchange, hints apart.
    pub items: Cell<u64>,
    /// It has the plan of the listener's routes.
    pub has_routes: Cell<bool>,
    /// It has the item that says that this proxy is alone.
    pub shows_alone: Cell<bool>,
    /// When the last exchange began, if it went well and has not yet served as a probe.
    pub heard: Cell<Option<Instant>>,
    /// Held while a list of hints is opened on it, for each server that it has had one for.
    pub opening: RefCell<BTreeMap<ServerId, Rc<Mutex<()>>>>,
}

/// Requests to a server's `NoticeSync` for an exchange out of turn.
#[derive(Default)]
pub struct ExchangeRequests {
    /// The numbers of the last that was asked for, and of the last that was begun.
    asked: Cell<u64>,
    taken: Cell<u64>,
    is_asked: Notify,
    /// The number of the last that has ended, and whether it went well.
    finished: watch::Sender<(u64, bool)>,
}

impl ExchangeRequests {
    /// Waits for an exchange that begins after this, and returns whether that went well.
    pub async fn ask(&self) -> bool {
        let number = self.taken.get() + 1;
        self.asked.set(number);
        self.is_asked.notify_one();
        let mut finished = self.finished.subscribe();
        finished.wait_for(|&(last, _)| last >= number).await.is_ok_and(|finished| finished.1)
    }

    pub async fn asked(&self) {
        while self.asked.get() == self.taken.get() {
            self.is_asked.notified().await;
        }
    }

    pub fn take(&self) -> Option<u64> {
        let asked = self.asked.get();
        (self.taken.replace(asked) != asked).then_some(asked)
    }

    pub fn finish(&self, request: Option<u64>, went_well: bool) {
        if let Some(number) = request {
            self.finished.send_replace((number, went_well));
        }
    }
}

/// One channel's notice, as it was last read.
pub struct NoticeCopy {
    pub stamp: Option<Vec<u8>>,
    /// `None` if it is missing or of no use.
    pub notice: Option<Notice>,
    /// What overwrites exactly this copy.
    pub replace: StoreVerb,
    /// When the notice itself was read, and when its stamp last showed it to be unchanged.
    pub read_at: Instant,
    pub checked_at: Instant,
}

impl FleetServer {
    pub fn new(source: AddressSource) -> Self {
        let hold = (source != AddressSource::File).then_some(Hold::Unproven);
        Self { source: source.into(), hold: hold.into(), ..Self::default() }
    }

    pub fn is_proven(&self) -> bool {
        self.hold.get() != Some(Hold::Unproven)
    }
}
