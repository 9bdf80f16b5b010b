//! What a pool's jobs need of the process around them.

use std::{io, pin::Pin, rc::Rc, sync::Arc};

use crate::{
    net::{Connection, Endpoint, Resolver},
    pool::REVIEW_BATCH,
};

/// Opens connections. The simulation has its own.
pub type Connect =
    Rc<dyn Fn(Arc<Endpoint>) -> Pin<Box<dyn Future<Output = io::Result<Box<dyn Connection>>>>>>;

#[derive(Clone)]
pub struct Environment {
    pub workers: usize,
    pub resolver: Arc<Resolver>,
    pub connect: Connect,
    /// The largest value that a server may send.
    pub max_reply: usize,
    /// The memory for the keys that a sweep has listed and not yet moved.
    pub sweep_batch: usize,
    /// The stand-in copies that are reviewed between two pauses.
    pub review_batch: usize,
    pub seed: u64,
    pub hot_keys: bool,
    /// Rings are built on a second thread, which the simulation's clock would not wait for.
    pub has_threads: bool,
    /// The simulation turns these off, to show that it can tell.
    pub replays_hints: bool,
    pub switches_jointly: bool,
    pub checks_copies: bool,
}

impl Environment {
    pub fn new(workers: usize, resolver: Arc<Resolver>, max_reply: usize) -> Self {
        let connect: Connect = Rc::new(|endpoint| {
            Box::pin(async move { Ok(Box::new(endpoint.dial().await?) as Box<dyn Connection>) })
        });
        Self {
            workers,
            resolver,
            connect,
            max_reply,
            sweep_batch: 16 << 20,
            review_batch: REVIEW_BATCH,
            seed: fastrand::u64(..),
            hot_keys: false,
            has_threads: true,
            replays_hints: true,
            switches_jointly: true,
            checks_copies: true,
        }
    }
}
