//! What every worker reads.

use std::{
    sync::{Arc, atomic::AtomicUsize},
    time::Instant,
};

use tokio::runtime::Handle;

use super::budget::Budget;

pub struct Shared {
    pub workers: usize,
    pub budget: Arc<Budget>,
    /// The largest value that a server may send. `append` can grow one past `max_value_size`.
    pub max_reply: usize,
    pub max_clients: AtomicUsize,
    pub started: Instant,
    /// The control thread's.
    pub runtime: Handle,
}
