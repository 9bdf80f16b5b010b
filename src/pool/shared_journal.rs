//! The journal as threads share it.
//!
//! Each server has a flag, `suspect`, that is raised under the lock before anything is recorded against
//! it. While the flag is down the lock is not needed, so a read of a sound server takes none.

use std::sync::{Mutex, MutexGuard, PoisonError, atomic::Ordering::SeqCst};

use tokio::time::Instant;

use super::{Server, Standing, Unconfirmed, journal::Journal};
use crate::{config::JournalConfig, protocol::Key};

pub struct SharedJournal(Mutex<Journal>);

impl SharedJournal {
    pub(super) fn new(config: JournalConfig) -> Self {
        Self(Journal::new(config).into())
    }

    pub fn lock(&self) -> MutexGuard<'_, Journal> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether `server` may hold an old value of `key`.
    #[inline]
    pub fn is_stale(&self, server: &Server, key: Key<'_>) -> bool {
        server.is_suspect() && self.standing(server, key) != Standing::Clean
    }

    pub fn standing(&self, server: &Server, key: Key<'_>) -> Standing {
        if !server.is_suspect() {
            return Standing::Clean;
        }
        let journal = self.lock();
        // A request may have been routed just before the server left, and took its entries with it.
        if server.is_gone() { Standing::Blocked } else { journal.standing(server.id, key) }
    }

    /// Records that `server` may hold an old value of `key`. Call it before the client is answered.
    pub fn mark_stale(&self, server: &Server, key: Key<'_>, writes: Option<Unconfirmed>) {
        let (mut journal, can_be_dropped) = (self.lock(), writes.is_none());
        mark_stale(&mut journal, server, key, writes);
        if can_be_dropped {
            journal.keep_to_limit(Instant::now());
        }
    }

    /// Records that every key on `server` is stale.
    pub fn owe_flush(&self, server: &Server) {
        let mut journal = self.lock();
        if suspect(server) {
            journal.owe_flush(server.id);
        }
    }

    /// Whether nothing on `server` may be served. Requests that were routed before that was known, and
    /// have waited for a connection, must then fail.
    pub fn owes_flush(&self, server: &Server) -> bool {
        server.is_suspect() && self.lock().owed_flush(server.id).is_some()
    }

    /// Returns whether no key is known to be stale on `server`, and if it can, lowers the flag.
    pub fn acquit(&self, server: &Server) -> bool {
        let journal = self.lock();
        let clean = journal.is_clean(server.id);
        if clean && server.is_suspect() && !journal.has_unlisted_stale(server.id, Instant::now()) {
            server.suspect.store(server.is_gone(), SeqCst);
        }
        clean
    }

    /// Drops all entries of a server that has left the pool. Returns whether it had any.
    pub fn forget(&self, server: &Server) -> bool {
        let mut journal = self.lock();
        server.gone.store(true, SeqCst);
        let had_entries = !journal.is_clean(server.id) || journal.has_copies(server.id);
        if had_entries {
            suspect(server);
        }
        journal.forget(server.id);
        had_entries
    }
}

/// [`SharedJournal::mark_stale`], for a caller that has the lock.
pub(super) fn mark_stale(
    journal: &mut Journal,
    server: &Server,
    key: Key<'_>,
    writes: Option<Unconfirmed>,
) {
    // The fleet's own items look after themselves.
    if !key.is_reserved() && suspect(server) {
        journal.mark(server.id, key, writes);
    }
}

/// Raises the flag, and returns whether to record more. Nobody would clear an entry for a server that is gone.
pub(super) fn suspect(server: &Server) -> bool {
    if !server.is_suspect() {
        server.suspect.store(true, SeqCst);
    }
    !server.is_gone()
}
