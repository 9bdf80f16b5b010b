//! The background jobs of one pool. They run on the control thread, where code between two awaits is atomic.
//! No request for a key passes through here.
//!
//! The [`Controller`] starts them. They share a `JobContext`, which has a `Member` for each server, reaches the
//! servers, and publishes the topology that the workers route by.
//!
//! | job | what it does |
//! | --- | --- |
//! | `monitor` | probes one server, and decides on its `ejection` and readmission |
//! | `new_process` | finds out whether a memcached that has just been met is in the pool under another name |
//! | `journal_replay` | deletes what the journal has against one server |
//! | `review` | finds the stand-in copies that a new topology has made stale |
//! | `name` | follows one server's host name |
//! | `events` | acts on what workers report, and on `stats` |
//! | `flush` | empties servers, and carries out `flush_all` |
//! | `discovery` | takes the list of servers from DNS, or from an ElastiCache or Memorystore cluster |
//! | `edit` | applies new settings, begins a handover, and logs an `edit_summary` |
//! | `membership` | adds and removes servers |
//! | `handover` | ends a handover by sweeping the old owners |
//! | `refill` | gives a server the copies that it lacks |
//! | `spare` | takes another pool's servers as stand-ins |
//! | `routes` | puts a listener's routes in force, together with its fleet |
//! | `fleet` | keeps the promises across proxies, by notices and hints |
//! | `undone` | logs the work that is left when the pool stops |
//!
//! The jobs `connect` to a server, send it requests over its `link`, read its keys by a `listing`, and work through
//! those at a common `pace`.

pub mod connect;
mod context;
mod controller;
mod discovery;
mod edit;
mod edit_summary;
mod ejection;
mod environment;
mod events;
mod fleet;
mod flush;
mod handover;
mod job;
mod journal_replay;
mod link;
mod listing;
mod member;
mod members;
mod membership;
mod monitor;
mod name;
mod new_process;
mod own_items;
mod pace;
mod refill;
mod review;
mod routes;
mod spare;
mod undone;
mod warned;

pub use controller::Controller;
pub use environment::Environment;
pub use job::Job;
pub use routes::{LocalPool, Rerouter};
pub use spare::Spare;
#[cfg(test)]
pub use {
    environment::{Computation, Safeguard},
    link::Link,
};
