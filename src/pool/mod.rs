//! The state of one pool and the rules over it, shared by every thread. Nothing here does I/O.
//!
//! The [`Topology`] gives a key its [`Places`]. The journal says which of those may hold an old value.
//! Before a write is answered, each place of its key has the new value, has no value, or has the key in
//! the journal against it. Reads skip such places, so a race ends in a miss and never in an old value.

mod backlog;
mod event;
pub mod fleet;
mod generation;
pub mod health;
pub mod identity;
mod invalidations;
mod journal;
mod key_locks;
mod layout;
mod places;
mod refill_queue;
mod report;
pub mod routing;
mod server;
mod server_info;
mod shared_journal;
mod sole_proxy;
mod state;
mod stats_cache;
#[cfg(test)]
mod tests;
mod topology;
mod unconfirmed;
mod unmarked;

pub use backlog::Pushed;
pub use event::{ConnectionLoss, Event};
pub use invalidations::{Invalidations, Stamp};
pub use journal::{KeyState, Overflow};
pub use layout::{Layout, OldLayout, SpareLayout};
pub use places::{Place, Places, Role};
pub use report::{RefillProgress, Report, RoutesWait};
pub use server::{Server, ServerId, ServerKind};
pub use server_info::ServerInfo;
pub use state::{Pool, REVIEW_BATCH};
pub use topology::{Peer, Topology};
pub use unconfirmed::Unconfirmed;
pub use unmarked::Moment;
