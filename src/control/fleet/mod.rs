//! The jobs that make one proxy part of a fleet. Proxies never connect to each other: everything goes through items
//! on the pool's servers, which `docs/fleet-format.md` specifies.
//!
//! | module | what it does |
//! | --- | --- |
//! | `sync` | keeps one server's `notices` and this proxy's board alike, and counts this proxy in the server's `counters` |
//! | `census` | works out from those counters how many proxies there are |
//! | `hints` | stores and replays the keys of the writes that a server has missed |
//! | `rollout` | agrees on a layout with the other proxies, and puts it in force |
//! | `alone_marker` | lets a proxy that is alone write to a key's copies without checks |
//!
//! They share the fleet's `state`, and what the fleet knows of each `server`.

pub mod alone_marker;
pub mod census;
mod changes;
mod counters;
pub mod counts;
pub mod hints;
mod notices;
mod own_group;
mod random;
pub mod rollout;
pub mod server;
pub mod state;
pub mod sync;
pub mod sync_state;
