//! The admin port: probes, metrics, the status page, and the reports that the commands ask for. It only reads.
//!
//! It runs on threads of its own and asks nothing of the control thread or the workers, so no admin client
//! can delay a health check or a request.

mod board;
pub mod clients;
pub mod explain;
mod exposition;
mod listed;
pub mod locator;
mod metrics;
mod page;
mod process;
mod routes;
mod server;
pub mod slow;
pub mod status;
mod survey;
mod troubles;
mod watched;
mod window;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use board::{Board, FileCheck, Phase};
pub use server::Server;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
