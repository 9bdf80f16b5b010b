//! A task on the control thread that ends with whatever holds it.

use tokio::task::{JoinHandle, spawn_local};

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
