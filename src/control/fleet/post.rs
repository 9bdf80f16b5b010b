//! What the fleet's jobs know of one server.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
};

use tokio::{sync::Mutex, time::Instant};

use crate::{
    pool::fleet::{Camp, Count, Id, Notice},
    protocol::StoreVerb,
};

/// Where a server's address is from.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Source {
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
pub struct Post {
    /// What the fleet calls it.
    pub id: Cell<Option<Id>>,
    /// What a notice on it has called it.
    pub said_id: Cell<Option<Id>>,
    pub source: Cell<Source>,
    pub hold: Cell<Option<Hold>>,
    /// The channel on it that this proxy's file leads to.
    pub home: Cell<Option<Id>>,
    /// Locked for an exchange.
    pub copies: Mutex<BTreeMap<Id, Copy>>,
    pub counts: RefCell<BTreeMap<Camp, Count>>,
    /// How many of its items were the fleet's at the last exchange, hints apart.
    pub items: Cell<u64>,
    /// When the last exchange began, if it went well and has not yet served as a probe.
    pub heard: Cell<Option<Instant>>,
    /// Held while a list of hints is opened on it.
    pub opening: Mutex<()>,
}

/// One channel's notice, as it was last read.
pub struct Copy {
    pub stamp: Option<Vec<u8>>,
    /// `None` if it is missing or of no use.
    pub notice: Option<Notice>,
    /// What overwrites exactly this copy.
    pub replace: StoreVerb,
    /// When the notice itself was read, and when its stamp last showed it to be unchanged.
    pub read_at: Instant,
    pub checked_at: Instant,
}

impl Post {
    pub fn new(source: Source) -> Self {
        let hold = (source != Source::File).then_some(Hold::Unproven);
        Self { source: source.into(), hold: hold.into(), ..Self::default() }
    }

    pub fn is_proven(&self) -> bool {
        self.hold.get() != Some(Hold::Unproven)
    }
}
