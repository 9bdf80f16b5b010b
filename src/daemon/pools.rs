//! The running pools, and how a new configuration is laid over them.

use std::{io, mem, rc::Rc, sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::{
    task::{JoinHandle, spawn_blocking, spawn_local},
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::info;

use super::{error::Fault, security::Security};
use crate::{
    config::{Config, PoolConfig},
    control::{Controller, Environment},
    net::{Dialer, Listener, Resolver},
    pool::Pool,
    proxy::{Acceptor, Handshakes, Workers},
};

/// How long clients get to take their last replies.
pub const DRAIN: Duration = Duration::from_secs(5);
/// How long a new pool waits for DNS to name its servers before it takes clients anyway.
const FIRST_DISCOVERY: Duration = Duration::from_secs(1);

/// All that a pool needs which can fail to be had.
pub struct Prepared {
    listener: Option<Rc<Listener>>,
    security: Security,
}

pub struct Pools {
    workers: Rc<Workers>,
    resolver: Arc<Resolver>,
    environment: Environment,
    handshakes: Rc<Handshakes>,
    running: Vec<Running>,
}

struct Running {
    config: PoolConfig,
    controller: Rc<Controller>,
    dialer: Arc<Dialer>,
    acceptor: Rc<Acceptor>,
    door: Option<Door>,
    /// Picks up rotated certificates.
    rotation: JoinHandle<()>,
    /// Keeps the workers told of the topology.
    follower: JoinHandle<()>,
}

/// A listener, and the task that accepts on it.
struct Door {
    listener: Rc<Listener>,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

impl Door {
    fn open(
        config: &PoolConfig,
        controller: &Controller,
        acceptor: &Rc<Acceptor>,
        listener: Option<Rc<Listener>>,
    ) -> Option<Self> {
        let (listener, address) = listener.zip(config.listen.as_ref())?;
        let stop = CancellationToken::new();
        let task = spawn_local(acceptor.clone().run(listener.clone(), stop.clone()));
        info!(pool = config.name, %address, servers = controller.pool.topology().present().len(), "listening");
        Some(Self { listener, stop, task })
    }

    async fn shut(self) {
        self.stop.cancel();
        let _ = self.task.await;
    }
}

impl Pools {
    pub fn new(workers: Rc<Workers>, resolver: Arc<Resolver>, config: &Config) -> Self {
        let mut environment =
            Environment::new(config.threads, resolver.clone(), workers.max_reply());
        environment.hot_keys = config.admin.as_ref().is_some_and(|admin| admin.hot_keys);
        Self { workers, resolver, environment, handshakes: Rc::default(), running: Vec::new() }
    }

    pub fn iter(&self) -> impl Iterator<Item = Arc<Pool>> {
        self.running.iter().map(|running| running.controller.pool.clone())
    }

    /// The certificates and the listener of each pool, in order. This is the part that can fail, and it
    /// disturbs nothing.
    pub async fn bind(&self, config: &Config) -> Result<Vec<Prepared>, Fault> {
        let pools = config.pools.clone();
        let loading =
            spawn_blocking(move || pools.iter().map(Security::load).collect::<Result<Vec<_>, _>>());
        let securities = loading.await.map_err(io::Error::other)??;
        let fault = |pool: &PoolConfig, source| Fault::Listen {
            place: pool.listen_at.to_string(),
            address: pool.listen.as_ref().map(ToString::to_string).unwrap_or_default(),
            source,
        };
        let mut prepared = Vec::new();
        for (pool, security) in config.pools.iter().zip(securities) {
            let running = self.running.iter().find(|running| running.config.listen == pool.listen);
            let listener = match (&pool.listen, running.and_then(|it| it.door.as_ref())) {
                (None, _) => None,
                (_, Some(door)) => Some(door.listener.clone()),
                (Some(address), None) => {
                    let bound = Listener::bind(address, config.reuse_port, &self.resolver).await;
                    Some(Rc::new(bound.map_err(|source| fault(pool, source))?))
                }
            };
            prepared.push(Prepared { listener, security });
        }
        for (pool, Prepared { listener, .. }) in config.pools.iter().zip(&prepared) {
            let set = listener.iter().try_for_each(|listener| listener.set_mode(pool.socket_mode));
            set.map_err(|source| fault(pool, source))?;
        }
        Ok(prepared)
    }

    pub async fn apply(&mut self, config: &Config, prepared: Vec<Prepared>) {
        let mut old = mem::take(&mut self.running);
        let is_named = |name: &str| config.pools.iter().any(|pool| pool.name == name);
        for (pool, prepared) in config.pools.iter().zip(prepared) {
            // A pool that is renamed is known by its listener, and keeps its clients and its journal.
            let renamed = |running: &Running| {
                pool.listen.is_some()
                    && running.config.listen == pool.listen
                    && !is_named(&running.config.name)
            };
            let by_name = old.iter().position(|running| running.config.name == pool.name);
            let running = match by_name.or_else(|| old.iter().position(renamed)) {
                Some(position) => self.update(old.swap_remove(position), pool, prepared).await,
                None => self.start(pool, prepared).await,
            };
            self.running.push(running);
        }
        for running in old {
            info!(pool = running.config.name, "pool removed");
            self.stop(running).await;
        }
    }

    async fn start(
        &self,
        config: &PoolConfig,
        Prepared { listener, security }: Prepared,
    ) -> Running {
        let dialer = security.dialer.clone();
        // To its fleet, each pool is a proxy of its own, even one that is removed and added again.
        let environment = Environment { seed: fastrand::u64(..), ..self.environment.clone() };
        let controller = Rc::new(Controller::start(config, dialer.clone(), environment));
        controller.configure(config).await;
        let has_servers = async {
            controller
                .pool
                .subscribe()
                .wait_for(|topology| !topology.present().is_empty())
                .await
                .is_ok()
        };
        let _ = timeout(FIRST_DISCOVERY, has_servers).await;
        controller.joined().await;
        let (workers, pool) = (self.workers.clone(), controller.pool.clone());
        let follower = spawn_local(async move { workers.follow(&pool).await });
        let acceptor = Acceptor::new(
            self.workers.clone(),
            self.handshakes.clone(),
            controller.pool.clone(),
            security.terms.clone(),
        );
        Running {
            door: Door::open(config, &controller, &acceptor, listener),
            rotation: spawn_local(security.rotate(config.name.clone())),
            dialer,
            acceptor,
            config: config.clone(),
            controller,
            follower,
        }
    }

    async fn update(
        &self,
        mut running: Running,
        config: &PoolConfig,
        Prepared { listener, mut security }: Prepared,
    ) -> Running {
        let old = &running.config;
        if (&old.server_tls, &old.server_auth) == (&config.server_tls, &config.server_auth) {
            security.keep_dialer(running.dialer.clone());
        } else {
            running.dialer = security.dialer.clone();
            running.controller.set_dialer(running.dialer.clone());
        }
        running.acceptor.set_terms(security.terms.clone());
        running.rotation.abort();
        running.rotation = spawn_local(security.rotate(config.name.clone()));
        if running.config != *config {
            running.controller.configure(config).await;
        }
        if running.config.listen != config.listen {
            if let Some(door) = running.door {
                door.shut().await;
            }
            running.door = Door::open(config, &running.controller, &running.acceptor, listener);
        }
        Running { config: config.clone(), ..running }
    }

    /// Stops accepting and starts to drain. The pool's jobs run on for the last requests.
    async fn stop(&self, Running { controller, door, follower, rotation, .. }: Running) {
        rotation.abort();
        if let Some(door) = door {
            door.shut().await;
        }
        self.workers.drain(&controller.pool);
        let workers = Rc::downgrade(&self.workers);
        spawn_local(async move {
            sleep(DRAIN).await;
            workers.upgrade().inspect(|workers| workers.close(&controller.pool));
            follower.abort();
            controller.stop().await;
        });
    }

    /// Returns what ends each pool's jobs and tells its fleet, for when its clients have gone.
    pub async fn stop_all(&mut self) -> impl Future<Output = ()> + use<> {
        let controllers: Vec<_> = self.running.iter().map(|it| it.controller.clone()).collect();
        for running in mem::take(&mut self.running) {
            self.stop(running).await;
        }
        async move { drop(join_all(controllers.iter().map(|controller| controller.stop())).await) }
    }
}
