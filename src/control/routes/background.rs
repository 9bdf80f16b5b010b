//! Waits for the writes that clients have been told of, and that a pool which follows has yet to make.
//!
//! Once new routes are wished for, a write waits for the pool that they would read. The writes from before do not,
//! and if that pool began to answer first, it could serve the value that one of them is about to replace.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use tokio::time::{sleep, timeout};

use crate::pool::routing::{Frontend, Part, Routing};

const POLL: Duration = Duration::from_millis(5);

pub struct Background {
    /// Earlier routings with followers, which a worker or a write still has.
    replaced: Vec<Weak<Routing>>,
    present: Arc<Routing>,
}

impl Background {
    pub fn of(frontend: &Frontend) -> Self {
        Self { replaced: frontend.replaced(), present: frontend.routing() }
    }

    pub fn is_done(&self) -> bool {
        self.replaced.iter().all(|routing| routing.strong_count() == 0)
            && self.present.from(Part::Clears).all(|pool| pool.backlog.bytes() == 0)
    }

    /// A busy backlog is never empty. But a write has ended after a timeout in the first pool and one in the next, and if
    /// it has failed, its key is stale there.
    pub async fn wait(self) {
        let longest = self.present.from(Part::Clears).map(|pool| pool.config().timeout).max();
        let done = async {
            while !self.is_done() {
                sleep(POLL).await;
            }
        };
        let _ = timeout(2 * longest.unwrap_or_default(), done).await;
    }
}
