//! After each new topology, goes through the stand-in copies and has the stale ones deleted.
//!
//! An outage can leave hundreds of thousands. They are taken a batch at a time, with pauses, so that neither
//! a worker that needs the journal nor one that needs a connection waits for them all.

use std::{rc::Rc, time::Duration};

use tokio::time::sleep;

use super::context::JobContext;

const PAUSE: Duration = Duration::from_micros(500);

pub struct Review {
    pub context: Rc<JobContext>,
}

impl Review {
    pub async fn run(self) {
        let pool = &self.context.pool;
        let mut changes = pool.subscribe();
        while changes.changed().await.is_ok() {
            while pool.review_copies(self.context.environment.review_batch) {
                sleep(PAUSE).await;
            }
            for member in self.context.members.all() {
                if member.is_up() && !pool.journal.lock().is_clean(member.server.id) {
                    member.probe_now.notify_one();
                }
            }
        }
    }
}
