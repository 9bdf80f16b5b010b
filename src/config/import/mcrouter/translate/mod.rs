//! Translates trees of handles into mcring's pools and routes.
//!
//! The handles have no equivalents one by one, so a tree is judged by where it sends each command:
//!
//! 1. `walk` follows one command to the servers that it reaches.
//! 2. `target` compares the walks of reads, writes and deletes, and decides which pools they need (`layout`). It finds
//!    replicas with `grouping` and `copies`, and spares with `spares`.
//! 3. `named_pools` gives each distinct pool a name, and `routes` lists the pools of each prefix.

mod copies;
mod grouping;
mod layout;
mod named_pools;
mod routes;
mod spares;
mod target;
mod walk;

pub(super) use self::{
    layout::{Copies, KeepSeparate, Layout},
    named_pools::NamedPool,
    routes::{Route, Routes},
};
