//! Empties servers, at a client's request or because they may hold old values.
//!
//! A server that should have been flushed, and was not, is flushed before it serves again.
//!
//! | module | what it does |
//! | --- | --- |
//! | `all` | carries out a client's `flush_all` on the whole pool |
//! | `flusher` | empties one server, and makes sure that it is empty |
//! | `delayed` | passes a `flush_all` with a delay on to each server, which meanwhile has it `pending` |

pub mod all;
pub mod delayed;
pub mod flusher;
pub mod pending;
