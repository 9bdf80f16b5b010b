//! Answers the reads of a pool's hottest keys from memory, where it has `hot_key_ttl`.
//!
//! Each worker has its own [`HotCache`] for the pool, so a hit takes no lock. A key that is read often enough passes
//! from its `Candidates` to an entry. A read that finds no usable [`Snapshot`] there waits for a [`Load`], which is
//! one request to the server however many reads wait. Workers hear of writes through the process's
//! [`Invalidations`](crate::pool::Invalidations).

mod cache;
mod candidates;
mod load;
mod snapshot;

pub use cache::{HotCache, Lookup};
pub use load::{Load, Loaded, Reader};
pub use snapshot::Snapshot;
