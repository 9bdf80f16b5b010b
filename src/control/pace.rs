//! Works through keys in the background, no faster than `sweep_rate` for all of a pool's jobs together.

use std::{cell::Cell, iter, time::Duration};

use futures_util::{Stream, StreamExt, stream};
use tokio::time::{Instant, sleep_until};

use crate::{pool::Pool, protocol::KeyBuf};

/// Keys on their way at once, for each job.
const IN_FLIGHT: usize = 64;
/// Timers are coarse, so this much of the rate may be made up at once.
const SLACK: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Pace {
    next: Cell<Option<Instant>>,
}

impl Pace {
    /// The results of `work` on each key. It takes no more once it `is_stopped`, and never cancels any half way.
    pub fn each<Work: Future>(
        &self,
        pool: &Pool,
        keys: impl IntoIterator<Item = KeyBuf>,
        is_stopped: impl Fn() -> bool,
        work: impl Fn(KeyBuf) -> Work,
    ) -> impl Stream<Item = Work::Output> {
        let mut keys = keys.into_iter();
        let keys = iter::from_fn(move || if is_stopped() { None } else { keys.next() });
        let keys = stream::iter(keys).then(async |key| {
            self.wait(pool.config().sweep_rate).await;
            key
        });
        keys.map(work).buffer_unordered(IN_FLIGHT)
    }

    async fn wait(&self, rate: u32) {
        let now = Instant::now();
        let due = self.next.get().map_or(now, |next| next.max(now - SLACK));
        self.next.set(Some(due + Duration::from_secs(1) / rate.max(1)));
        if due > now {
            sleep_until(due).await;
        }
    }
}
