//! What a pool's jobs need of the process around them.

use std::{future, io, pin::Pin, rc::Rc, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::Either};
use tokio::{task::spawn_blocking, time::sleep};

use crate::{
    net::{Connection, Endpoint, Resolver},
    pool::{Invalidations, REVIEW_BATCH},
};

/// Opens connections. The simulation has its own.
pub type Connect =
    Rc<dyn Fn(Arc<Endpoint>) -> Pin<Box<dyn Future<Output = io::Result<Box<dyn Connection>>>>>>;

/// Work that would delay probes and new connections, if the control thread did it.
#[derive(Clone, Copy)]
pub enum Computation {
    Placement,
    Summary,
}

/// A mechanism that the simulation can turn off, to show that it would notice the loss.
#[derive(Clone, Copy, PartialEq)]
pub enum Safeguard {
    HintReplay,
    JointSwitch,
    CopyChecks,
}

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
    pub invalidations: Arc<Invalidations>,
    /// The simulation's clock would not wait for a second thread, so it says how long each computation is to take.
    pub time_to_compute: Option<fn(Computation) -> Duration>,
    #[cfg(test)]
    pub without: Option<Safeguard>,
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
            invalidations: Arc::default(),
            time_to_compute: None,
            #[cfg(test)]
            without: None,
        }
    }

    /// Only a test build can be without one.
    #[cfg(not(test))]
    pub fn has(&self, _: Safeguard) -> bool {
        true
    }

    #[cfg(test)]
    pub fn has(&self, safeguard: Safeguard) -> bool {
        self.without != Some(safeguard)
    }

    /// Begins `work` at once, on another thread.
    pub fn compute<T: Send + 'static, F: FnOnce() -> T + Send + 'static>(
        &self,
        computation: Computation,
        work: F,
    ) -> impl Future<Output = T> + use<T, F> {
        if let Some(time_for) = self.time_to_compute {
            return Either::Left(sleep(time_for(computation)).map(|()| work()));
        }
        let thread = spawn_blocking(work);
        Either::Right(async {
            match thread.await {
                Ok(result) => result,
                // That happens only when the process is ending.
                Err(_) => future::pending().await,
            }
        })
    }
}
