//! Which of the fleet's servers a member is, and whether the fleet lets it serve.
//!
//! A server whose address is not from this proxy's file is on hold until it has shown the fleet's notice.

use std::cell::Cell;

use crate::pool::fleet::Id;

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

/// How a server of a fleet's layout is known to this proxy.
#[derive(Clone, Copy)]
pub struct Origin {
    pub id: Id,
    pub source: AddressSource,
}

#[derive(Default)]
pub struct FleetServer {
    /// What the fleet calls it.
    pub id: Cell<Option<Id>>,
    /// What the last notice that was read from it calls it.
    pub id_in_notice: Cell<Option<Id>>,
    pub source: Cell<AddressSource>,
    pub hold: Cell<Option<Hold>>,
    /// The channel on it that this proxy's file leads to.
    pub home_channel: Cell<Option<Id>>,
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
