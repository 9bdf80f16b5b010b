//! The admin port: probes, metrics, the status page, and the reports that the commands ask for. It only reads.
//!
//! It runs on threads of its own and asks nothing of the control thread or the workers, so no admin client
//! can delay a health check or a request.

pub mod clients;
mod collect;
pub mod explain;
mod exposition;
mod listed;
pub mod locator;
mod metrics;
mod page;
mod process;
mod process_state;
mod routes;
mod server;
pub mod slow;
pub mod status;
mod troubles;
mod watched;
mod window;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use process_state::{FileCheck, Phase, ProcessState};
pub use server::Server;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
