//! What is remembered of one server from one exchange of notices to the next, and how other jobs ask for an exchange.

use std::{cell::Cell, collections::BTreeMap};

use tokio::{
    sync::{Mutex, Notify},
    time::Instant,
};

use super::changes::Changes;
use crate::{
    pool::fleet::{Id, Notice},
    protocol::StoreVerb,
};

#[derive(Default)]
pub struct SyncState {
    /// By channel. It is locked for a whole exchange, so that no two overlap.
    pub copies: Mutex<BTreeMap<Id, NoticeCopy>>,
    /// How often a notice has been read from the server in full.
    pub full_reads: Cell<u64>,
    /// When the last exchange began, if it went well and has not yet served as a probe.
    pub exchanged_at: Cell<Option<Instant>>,
    pub requests: ExchangeRequests,
}

/// Requests to a server's `NoticeSync` for an exchange out of turn.
#[derive(Default)]
pub struct ExchangeRequests {
    /// The numbers of the last that was asked for, and of the last that was begun.
    asked: Cell<u64>,
    taken: Cell<u64>,
    is_asked: Notify,
    /// The number of the last that has ended, and whether it went well.
    finished: Cell<(u64, bool)>,
    ends: Changes,
}

impl ExchangeRequests {
    /// Waits for an exchange that begins after this, and returns whether that went well.
    pub async fn ask(&self) -> bool {
        let number = self.taken.get() + 1;
        self.asked.set(number);
        self.is_asked.notify_one();
        let mut ends = self.ends.subscribe();
        while self.finished.get().0 < number {
            ends.changed().await;
        }
        self.finished.get().1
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
            self.finished.set((number, went_well));
            self.ends.notify();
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
