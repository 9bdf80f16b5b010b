//! The background jobs of one pool. They run on the control thread, where code between two awaits is atomic.
//! No request for a key passes through here.
//!
//! The [`Controller`] starts them. They share the `Roster`, which knows each server's health and connection,
//! and publishes the topology that the workers route by.
//!
//! | job | what it does |
//! | --- | --- |
//! | `monitor` | probes one server, and readmits it |
//! | `replay` | deletes what the journal has against one server |
//! | `review` | finds the stand-in copies that a new topology has made stale |
//! | `name` | follows one server's host name |
//! | `events` | acts on what workers report, and on `flush_all` and `stats` |
//! | `discovery` | takes the list of servers from DNS, or from an ElastiCache or Memorystore cluster |
//! | `edit` | applies new settings, and begins a handover |
//! | `membership` | admits and dismisses servers |
//! | `handover`, `sweep` | end a handover |
//! | `refill` | gives a server the copies that it lacks |
//! | `spare` | takes another pool's servers as stand-ins |
//! | `routes` | puts a listener's routes in force, together with its fleet |
//! | `fleet` | keeps the promises across proxies, by notices and hints |

pub mod connect;
mod controller;
mod delayed_flush;
mod discovery;
mod edit;
mod ejection;
mod environment;
mod events;
mod fleet;
mod flush;
mod flush_all;
mod grace;
mod handover;
mod job;
mod lease;
mod link;
mod listing;
mod member;
mod membership;
mod monitor;
mod name;
mod newcomer;
mod pace;
mod pending_flush;
mod refill;
mod replay;
mod review;
mod roster;
mod routes;
mod spare;
mod summary;
mod sweep;
mod sweep_sign;
mod undone;

pub use controller::Controller;
pub use environment::Environment;
pub use job::Job;
pub use routes::{Neighbour, Rerouter};
pub use spare::Spare;
#[cfg(test)]
pub use {environment::Chore, link::Link};
