//! The journal as threads share it.
//!
//! Each server has a flag, `may_have_stale_keys`, that is raised under the lock before anything is recorded against
//! it. While the flag is down the lock is not needed, so a read of a sound server takes none.

use std::sync::{Mutex, MutexGuard, PoisonError, atomic::Ordering::SeqCst};

use tokio::time::Instant;

use super::{KeyState, Server, Unconfirmed, journal::Journal};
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
        server.may_have_stale_keys() && self.key_state(server, key) != KeyState::Clean
    }

    pub fn key_state(&self, server: &Server, key: Key<'_>) -> KeyState {
        if !server.may_have_stale_keys() {
            return KeyState::Clean;
        }
        let journal = self.lock();
        // A request may have been routed just before the server left, and took its entries with it.
        if server.is_gone() { KeyState::Blocked } else { journal.key_state(server.id, key) }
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
        if raise_flag(server) {
            journal.owe_flush(server.id);
        }
    }

    /// Whether nothing on `server` may be served. Requests that were routed before that was known, and
    /// have waited for a connection, must then fail.
    pub fn owes_flush(&self, server: &Server) -> bool {
        server.may_have_stale_keys() && self.lock().owed_flush(server.id).is_some()
    }

    /// Returns whether no key is known to be stale on `server`, and if it can, lowers the flag.
    pub fn lower_flag_if_clean(&self, server: &Server) -> bool {
        let journal = self.lock();
        let clean = journal.is_clean(server.id);
        if clean
            && server.may_have_stale_keys()
            && !journal.has_unlisted_stale(server.id, Instant::now())
        {
            server.may_have_stale_keys.store(server.is_gone(), SeqCst);
        }
        clean
    }

    /// Drops all entries of a server that has left the pool. Returns whether it had any.
    pub fn forget(&self, server: &Server) -> bool {
        let mut journal = self.lock();
        server.gone.store(true, SeqCst);
        let had_entries = !journal.is_clean(server.id) || journal.has_copies(server.id);
        if had_entries {
            raise_flag(server);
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
    if !key.is_reserved() && raise_flag(server) {
        journal.mark(server.id, key, writes);
    }
}

/// Raises the flag, and returns whether to record more. Nobody would clear an entry for a server that is gone.
pub(super) fn raise_flag(server: &Server) -> bool {
    if !server.may_have_stale_keys() {
        server.may_have_stale_keys.store(true, SeqCst);
    }
    !server.is_gone()
}
