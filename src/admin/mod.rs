//! The admin port: probes, metrics and the status page. It only reads.
//!
//! It runs on threads of its own and asks nothing of the control thread or the workers, so no admin client
//! can delay a health check or a request.

mod board;
mod exposition;
mod metrics;
mod page;
mod routes;
mod server;
pub mod status;
mod survey;
mod watched;
mod window;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use board::{Board, Phase};
pub use server::Server;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
