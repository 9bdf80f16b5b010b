//! What the proxies of a fleet tell each other through the pool's own servers, and the rules for merging it.
//!
//! All of it is read from servers that anybody may write to, so nothing here trusts its input. It is a released
//! format, which `docs/fleet-format.md` specifies.

mod board;
mod count;
mod description;
mod format;
pub mod hint_items;
mod hint_writers;
mod id;
pub mod keys;
mod list;
mod notice;
mod plan;
mod replica_items;
mod route_plan;
#[cfg(test)]
mod tests;

pub use board::Board;
pub use count::{Count, ProxyGroup};
pub use description::{Description, ServerEntry};
pub use format::Flaw;
pub use hint_writers::{HintWriter, HintWriters, Reservation};
pub use id::Id;
pub use list::{List, ListState};
pub use notice::{Notice, Proposal};
pub use plan::Plan;
pub use replica_items::{Fill, Note};
pub use route_plan::{RoutePlan, Routes};

use std::time::Duration;

/// Every proxy reads the notices at least this often.
pub const READ_EVERY: Duration = Duration::from_secs(1);
/// By now every proxy has read a notice, and acted on it.
pub const SPREAD: Duration = Duration::from_millis(1300);
/// A server stops serving when a hint against it may be this old. It is the promised 2 s, less a margin.
pub const OVERDUE: Duration = Duration::from_millis(1800);
/// The life of a stand-in copy while another proxy may still be writing to the owner. That proxy leaves no
/// hint, and may die before it has replayed this one's.
pub const CONTESTED_LIFE: Duration = Duration::from_secs(2);
