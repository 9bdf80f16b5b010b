//! The proxy's side of a conversation with a server.
//!
//! The `greeting` finds out the server's `abilities`, which decide the form of each command. A `pipeline` writes the
//! commands (`encode`), remembers them (`pending`), and matches each reply to the oldest (`expect`). `metadump` and
//! `cluster` read the two replies that do not go through a pipeline: a list of keys, and a list of nodes.

mod abilities;
pub mod cluster;
mod encode;
mod expect;
pub mod greeting;
pub mod metadump;
mod pending;
mod pipeline;

pub use self::{
    abilities::{Abilities, Flush},
    pipeline::{Answered, Pipeline},
};
