//! The control plane of one pool: who its servers are, which of them are well, and what each may
//! wrongly hold.
//!
//! Workers see only a [`Pool`]: an immutable [`Topology`] to route by, and the journal. They send a
//! request straight to its owner when the owner is up, the key has not moved, and the journal has
//! nothing against it. Every other request takes a detour through the [`Cluster`], which lives on the
//! control thread. There, code between two awaits is atomic and each key has one writer at a time,
//! which is what keeps the reasoning about old values short.

pub mod connect;
mod control;
mod delayed_flush;
mod detour;
mod discovery;
mod edit;
mod fence;
mod figures;
mod flush;
mod grace;
mod handover;
mod health;
mod identity;
mod inquiry;
mod journal;
mod keeper;
mod lease;
mod link;
mod listing;
mod name;
mod pool;
mod relocate;
mod repair;
#[cfg(test)]
mod simulation;
mod sweep;
mod topology;
mod turns;

pub use control::{Cluster, Environment};
pub use fence::Fence;
pub use link::{Answer, Connection, Error};
pub use pool::{Event, Loss, Pool};
pub use topology::{Route, Server, ServerId, Topology};
