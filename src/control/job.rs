//! Tasks on the control thread, and the two ways in which they are ended.

use tokio::task::{JoinHandle, spawn_local};
use tokio_util::sync::CancellationToken;

/// Starts a task that ends when `stop` is cancelled.
pub fn start_until(stop: &CancellationToken, work: impl Future<Output = ()> + 'static) {
    spawn_local(stop.clone().run_until_cancelled_owned(work));
}

/// A task that ends when this is dropped.
pub struct Job(JoinHandle<()>);

impl Job {
    pub fn start(work: impl Future<Output = ()> + 'static) -> Self {
        Self(spawn_local(work))
    }

    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.0.abort();
    }
}
