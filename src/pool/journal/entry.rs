//! What the journal can say of one key on one server, and what it costs to know that.

use crate::protocol::Key;

/// The memory that a mark takes beside its key.
pub(super) const MARK_COST: usize = 112;

/// Orders the journal's entries, so that a delete clears only what was recorded before it began.
pub type Serial = u64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeyState {
    Clean,
    /// Clean once it has been deleted.
    Stale(Serial),
    /// Deleting would not be enough: a write may still land, or a flush or a replay of hints is owed.
    Blocked,
}

/// A stand-in copy counts for as much as the stale mark that it will become, so that no readmission overflows the journal.
pub(in crate::pool) fn cost(key: Key<'_>) -> usize {
    key.bytes().len() + MARK_COST
}
