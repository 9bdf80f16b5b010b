//! A pool's listener, and the jobs that only a pool with one has.

use std::{rc::Rc, sync::Arc, time::Duration};

use tokio::{
    task::{JoinHandle, spawn_local},
    time::sleep,
};
use tokio_util::sync::CancellationToken;
use tracing::info;

use crate::{
    config::{Address, PoolConfig},
    control::{Job, LocalPool, Rerouter},
    net::Listener,
    pool::{Pool, routing::Frontend},
    proxy::{Acceptor, Handshakes, Requirements, Workers},
};

/// How long clients get to take their last replies.
pub const DRAIN: Duration = Duration::from_secs(5);

pub struct PoolListener {
    pub frontend: Arc<Frontend>,
    pub rerouter: Rc<Rerouter>,
    pub acceptor: Rc<Acceptor>,
    workers: Rc<Workers>,
    accepting: Option<Accepting>,
    /// Runs the rerouter, and keeps the workers told of the routing.
    _jobs: Job,
}

struct Accepting {
    address: Address,
    listener: Arc<Listener>,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

impl PoolListener {
    /// It takes no clients until it is opened.
    pub fn new(
        pool: &Arc<Pool>,
        home: LocalPool,
        workers: Rc<Workers>,
        handshakes: Rc<Handshakes>,
        requirements: Requirements,
    ) -> Self {
        let (frontend, suspended) = Frontend::new(pool.clone());
        let rerouter = Rc::new(Rerouter::new(frontend.clone(), home));
        let acceptor = Acceptor::new(workers.clone(), handshakes, frontend.clone(), requirements);
        let (told, changes, rerouting) =
            (workers.clone(), frontend.subscribe(), rerouter.clone().run(suspended));
        let jobs = Job::start(async move { _ = tokio::join!(told.follow(changes), rerouting) });
        Self { frontend, rerouter, acceptor, workers, accepting: None, _jobs: jobs }
    }

    pub fn listener_on(&self, address: &Address) -> Option<Arc<Listener>> {
        self.accepting.as_ref().filter(|it| it.address == *address).map(|it| it.listener.clone())
    }

    /// Takes clients on `listener`, and no more on any other.
    pub async fn open(&mut self, config: &PoolConfig, listener: Arc<Listener>) {
        let Some(address) = config.listen.clone().filter(|it| self.listener_on(it).is_none())
        else {
            return;
        };
        self.shut().await;
        let stop = CancellationToken::new();
        let task = spawn_local(self.acceptor.clone().run(listener.clone(), stop.clone()));
        let servers = self.frontend.pool.topology().present().len();
        info!(pool = config.name, %address, servers, "listening");
        self.accepting = Some(Accepting { address, listener, stop, task });
    }

    async fn shut(&mut self) {
        if let Some(Accepting { stop, task, .. }) = self.accepting.take() {
            stop.cancel();
            let _ = task.await;
        }
    }

    /// Stops accepting and starts to drain. The clients that are left after that are closed.
    pub async fn close(mut self) {
        self.shut().await;
        // The job that would say so when they are in force ends with the listener.
        self.frontend.pool.report().routes_wait_for = None;
        self.workers.drain(&self.frontend);
        let (workers, frontend) = (Rc::downgrade(&self.workers), self.frontend);
        spawn_local(async move {
            sleep(DRAIN).await;
            workers.upgrade().inspect(|workers| workers.close(&frontend));
        });
    }
}
