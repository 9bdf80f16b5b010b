//! A model process: tasks that all stop at the same instant, wherever each has got to.

use std::pin::Pin;

use tokio::{
    sync::{mpsc, oneshot},
    task::{AbortHandle, LocalSet, spawn_local},
};
use tracing::{Instrument, Span};

type Task = Pin<Box<dyn Future<Output = ()>>>;

pub struct Process {
    tasks: mpsc::UnboundedSender<Task>,
    main: AbortHandle,
}

impl Process {
    /// All that it logs is marked with `name`.
    pub fn start(name: Span) -> Self {
        let (tasks, mut queue) = mpsc::unbounded_channel::<Task>();
        let main = async move {
            let spawn_all = async {
                while let Some(task) = queue.recv().await {
                    spawn_local(task);
                }
            };
            LocalSet::new().run_until(spawn_all).await;
        };
        Self { tasks, main: spawn_local(main.instrument(name)).abort_handle() }
    }

    /// Starts `task` in the process, to which all that it spawns belongs too. The result is `None` if the
    /// process dies first, and need not be awaited.
    pub fn run<T: 'static, F: Future<Output = T> + 'static>(
        &self,
        task: F,
    ) -> impl Future<Output = Option<T>> + use<T, F> {
        let (sender, result) = oneshot::channel();
        let _ = self.tasks.send(Box::pin(async move { drop(sender.send(task.await)) }));
        async { result.await.ok() }
    }

    pub fn kill(&self) {
        self.main.abort();
    }
}
