//! Gives each server the copies that it lacks, in a pool with replicas.
//!
//! | a server lacks | how that shows | what is refilled |
//! | --- | --- | --- |
//! | everything, after a restart, a flush or an edit | Its `Fill` item is missing (`watch`). | Every key that the other servers list for it (`scan`). |
//! | the keys that it has missed | A replay has deleted them (`gaps`). | Those keys. |
//! | one key, as after an eviction | A read has found it on another copy. | That key. |
//!
//! The proxy that first makes its `claim` on a server does the `work`. If it dies, the claim expires, and the server
//! looks like an empty one to the rest.

mod claim;
pub mod gaps;
mod key;
pub mod monitor;
mod scan;
mod task;
