//! What a notice says of one list of hints: whom it is for, where it is, and how far it has come.

use serde::{Deserialize, Serialize};

use super::Id;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct List {
    pub id: Id,
    /// The server that has missed the writes.
    pub missed: Id,
    /// The server that has the list.
    pub holder: Id,
    /// The proxy that writes to it, if there is only one.
    pub writer: Option<Id>,
    pub state: ListState,
    /// Its writers' spare, if they have one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub spare: Option<Id>,
}

/// A list only ever moves down these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ListState {
    /// Its hints are to be replayed.
    Open,
    /// There are no hints. The server stood in for keys whose hints were lost, and has to lose those copies.
    Unswept,
    /// Hints are missing, or there were too many. The server is to be flushed.
    Lost,
    /// Its only writer has dealt with every key by its journal.
    Withdrawn,
    Closed,
}

impl List {
    /// All that two copies of one list know, whichever way round they meet.
    pub(super) fn merged(self, other: Self) -> Self {
        let writer = self.writer.filter(|_| self.writer == other.writer);
        Self {
            writer,
            spare: self.spare.max(other.spare),
            state: self.state.max(other.state),
            ..self
        }
    }

    /// What has yet to be done about it, if anything.
    pub fn need(self) -> Option<ListState> {
        match (self.state, self.writer) {
            // A second writer came just as the first withdrew it.
            (ListState::Withdrawn, None) => Some(ListState::Lost),
            (ListState::Withdrawn | ListState::Closed, _) => None,
            (state, _) => Some(state),
        }
    }
}
