//! The admin port: probes, metrics and the status page. It only reads.
//!
//! It runs on threads of its own and asks nothing of the control thread or the workers, so no admin client
//! can delay a health check or a request.

mod board;
mod routes;
mod server;

pub use board::{Board, Phase};
pub use server::Server;
