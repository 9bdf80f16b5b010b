//! What the background jobs have to tell an operator.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
    time::Instant,
};

use super::{Layout, Server, ServerId};
use crate::{net::CertificateExpiry, telemetry::History};

#[derive(Clone, Default)]
pub struct Report {
    pub history: History,
    pub sweep: SweepProgress,
    pub fleet: FleetReport,
    pub refill: RefillReport,
    /// `None` while the routes in the file are in force.
    pub routes_wait_for: Option<RoutesWait>,
    /// The file has a source of servers whose first answer is not in force yet.
    pub awaits_discovery: bool,
    pub certificates: Vec<CertificateExpiry>,
}

/// Why the routes in a pool's file are not in force.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RoutesWait {
    /// Other proxies have other routes.
    Fleet,
    /// A pool is losing the items that earlier routes left there.
    Purge,
}

#[derive(Clone, Copy, Default)]
pub struct SweepProgress {
    pub running: bool,
    /// The servers that the running sweep covers, and how many of them it has finished.
    pub servers: usize,
    pub servers_done: usize,
    /// Keys, since the process began.
    pub listed: u64,
    pub moved: u64,
}

/// What this proxy knows of the copies that are missing. With one copy it stays as it begins.
#[derive(Clone, Default)]
pub struct RefillReport {
    /// The servers that may lack copies, whichever proxy is refilling them.
    pub servers: BTreeMap<ServerId, RefillProgress>,
    /// The copies that this process has made since it began, in the background or after a read.
    pub copied: u64,
    /// When the last look at the servers began, and which layout's they were.
    checked: Option<(Instant, Weak<[Arc<Server>]>)>,
}

impl RefillReport {
    pub fn note_check(&mut self, layout: &Layout, began: Instant) {
        self.checked = Some((began, Arc::downgrade(&layout.servers)));
    }

    /// A look at an earlier layout does not count, since an edit can leave servers short of copies.
    pub fn last_check(&self, layout: &Layout) -> Option<Instant> {
        let (time, servers) = self.checked.as_ref()?;
        servers.ptr_eq(&Arc::downgrade(&layout.servers)).then_some(*time)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RefillProgress {
    /// From 0 to 99.
    pub percent: u8,
    /// The copies that the server has been given in this refill.
    pub keys: u64,
    /// Nothing is being copied, since the server is out, or one that it is refilled from.
    pub is_waiting: bool,
}

/// What this proxy knows of its fleet. With `fleet = false` it stays as it begins.
#[derive(Clone, Default)]
pub struct FleetReport {
    /// The proxies that serve the pool, this one included.
    pub size: u64,
    /// Some proxy's file has a layout that is not in force yet, and this many proxies lack it.
    pub edit_waits_for: Option<u64>,
    /// The layout in this proxy's own file is not the one in force.
    pub is_file_waiting: bool,
    /// The proxies that an edit has left behind, and whether this is one of them.
    pub left_behind: u64,
    pub is_left_behind: bool,
    /// The keys that each server has yet to lose by a replay of the fleet's hints.
    pub hints_waiting: BTreeMap<ServerId, u64>,
    /// Since the process began: the hints that it has left and replayed, and the servers that it has flushed
    /// on behalf of the fleet.
    pub hints_left: u64,
    pub hints_replayed: u64,
    pub flushes: u64,
}
