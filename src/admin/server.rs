//! The admin thread and its connections, each of which is bounded in size and time, as is their number.

use std::{
    collections::VecDeque,
    io,
    thread::{self, JoinHandle},
    time::Duration,
};

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tokio::{
    sync::oneshot,
    task,
    time::{Instant, sleep, timeout, timeout_at},
};
use tokio_util::sync::CancellationToken;
use tracing::info;

use super::{ProcessState, locator, routes, window};
use crate::{
    config::{Address, Config},
    net::{AsyncListener, AsyncStream, Listener, Resolver, Stream},
};

const MAX_CONNECTIONS: usize = 16;
/// The request line and the headers. A body is never read.
const MAX_REQUEST: usize = 16 * 1024;
/// From accepting a connection to the last byte of its one reply.
const DEADLINE: Duration = Duration::from_secs(10);
/// How long a connection is safe from being closed to make room.
const HEAD_START: Duration = Duration::from_millis(50);

/// Serves until it is dropped.
pub struct Server {
    stop: CancellationToken,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    /// Returns once `address` is bound.
    pub async fn start(
        address: &Address,
        config: &Config,
        process_state: ProcessState,
    ) -> io::Result<Self> {
        let (stop, (bound, outcome)) = (CancellationToken::new(), oneshot::channel());
        let (address, reuse_port, stopped) = (address.clone(), config.reuse_port, stop.clone());
        let resolver = Resolver::new(config.name_servers.clone());
        let run = move || {
            let mut builder = tokio::runtime::Builder::new_current_thread();
            builder.enable_all().max_blocking_threads(1).thread_name("admin-report");
            let runtime = match builder.build() {
                Ok(runtime) => runtime,
                Err(error) => return drop(bound.send(Err(error))),
            };
            runtime.block_on(stopped.run_until_cancelled(async {
                let listener = Listener::bind(&address, reuse_port, &resolver).await;
                match listener.and_then(AsyncListener::new) {
                    Ok(listener) => {
                        info!(%address, "admin port open");
                        drop(bound.send(Ok(())));
                        tokio::spawn(take_readings(process_state.clone()));
                        if let Some(file) = process_state.state().settings.file.clone() {
                            tokio::spawn(async move { locator::answer(&file, address).await });
                        }
                        accept(&listener, routes::router(process_state)).await;
                    }
                    Err(error) => drop(bound.send(Err(error))),
                }
            }));
        };
        let thread = Some(thread::Builder::new().name("admin".into()).spawn(run)?);
        let server = Self { stop, thread };
        outcome.await.map_err(io::Error::other)?.map(|()| server)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop.cancel();
        drop(self.thread.take().map(JoinHandle::join));
    }
}

/// Rates are kept up whether or not anybody asks, so that the first to ask need not wait for them.
async fn take_readings(process_state: ProcessState) {
    loop {
        sleep(window::STEP).await;
        let pools = process_state.state().pools.clone();
        let read = move || pools.iter().for_each(|watched| watched.take_reading());
        drop(task::spawn_blocking(read).await);
    }
}

/// When every place is taken the oldest connection gives up its own, or idle ones could keep a probe out
/// and so get the process killed.
async fn accept(listener: &AsyncListener, routes: Router) {
    let mut open: VecDeque<(Instant, task::JoinHandle<()>)> = VecDeque::new();
    loop {
        let Ok(stream) = listener.accept().await else {
            // The listener stays readable while descriptors are short.
            sleep(HEAD_START).await;
            continue;
        };
        open.retain(|(_, task)| !task.is_finished());
        if open.len() >= MAX_CONNECTIONS
            && let Some((since, mut oldest)) = open.pop_front()
            && timeout_at(since + HEAD_START, &mut oldest).await.is_err()
        {
            oldest.abort();
            drop(oldest.await);
        }
        open.push_back((Instant::now(), tokio::spawn(converse(stream, routes.clone()))));
    }
}

/// A client's failure is its own affair, and logging it would let the client flood the log.
async fn converse(stream: Stream, routes: Router) {
    let Ok(stream) = AsyncStream::new(stream) else { return };
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(MAX_REQUEST)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes));
    // Shutting an `AsyncStream` down would discard the part of the reply that is still on its way.
    drop(timeout(DEADLINE, connection.without_shutdown()).await);
}
