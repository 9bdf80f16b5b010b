//! The running pools, and how a new configuration is laid over them.

use std::{io, mem, rc::Rc, sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::{
    task::{spawn_blocking, spawn_local},
    time::{Instant, sleep, timeout},
};
use tracing::info;

use super::{
    error::Fault,
    listener::{DRAIN, PoolListener},
    security::Security,
};
use crate::{
    config::{Config, PoolConfig},
    control::{Controller, Environment, Job, LocalPool, Spare},
    net::{Dialer, Listener, Resolver},
    pool::{Pool, routing::Frontend},
    proxy::{Handshakes, Workers},
};

/// How long a new pool waits for DNS to name its servers before it takes clients anyway.
const FIRST_DISCOVERY: Duration = Duration::from_secs(1);

/// How long a stop waits for the writes that no client has waited for.
const LAST_COPIES: Duration = Duration::from_millis(500);

/// All that a pool needs which can fail to be had.
pub struct Prepared {
    listener: Option<Arc<Listener>>,
    security: Security,
}

pub struct Pools {
    workers: Rc<Workers>,
    resolver: Arc<Resolver>,
    environment: Environment,
    handshakes: Rc<Handshakes>,
    running: Vec<Running>,
    /// They have left the file, and run on while the routes in force name them.
    removed: Vec<Running>,
    /// Nothing names them. They run on until then for the last requests, or in case they are added again.
    stopping: Vec<(Instant, Running)>,
}

struct Running {
    config: PoolConfig,
    controller: Rc<Controller>,
    dialer: Arc<Dialer>,
    listening: Option<PoolListener>,
    /// Picks up rotated certificates.
    rotation: Job,
    /// Keeps up with the spare's servers.
    spare: Option<Job>,
    /// Keeps the workers told of the topology.
    _follower: Job,
}

impl Pools {
    pub fn new(workers: Rc<Workers>, resolver: Arc<Resolver>, config: &Config) -> Self {
        let environment = Environment::new(config.threads, resolver.clone(), workers.max_reply());
        let (handshakes, running, removed, stopping) = Default::default();
        Self { workers, resolver, environment, handshakes, running, removed, stopping }
    }

    /// Each pool, with its listener's routing if it has a listener.
    pub fn iter(&self) -> impl Iterator<Item = (Arc<Pool>, Option<Arc<Frontend>>)> {
        self.running.iter().chain(&self.removed).map(|Running { controller, listening, .. }| {
            (
                controller.pool.clone(),
                listening.as_ref().map(|listening| listening.frontend.clone()),
            )
        })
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
            let mut listeners =
                self.running.iter().filter_map(|running| running.listening.as_ref());
            let open = listeners.find_map(|listening| listening.listener_on(pool.listen.as_ref()?));
            let listener = match (&pool.listen, open) {
                (None, _) => None,
                (_, Some(listener)) => Some(listener),
                (Some(address), None) => {
                    let bound = Listener::bind(address, config.reuse_port, &self.resolver).await;
                    Some(Arc::new(bound.map_err(|source| fault(pool, source))?))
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

    /// Every pool has its servers before any listener has its routes, and those before it takes clients.
    pub async fn apply(&mut self, config: &Config, prepared: Vec<Prepared>) {
        let mut old = mem::take(&mut self.running);
        old.append(&mut self.removed);
        let is_named = |name: &str| config.pools.iter().any(|pool| pool.name == name);
        let is_back = |(_, running): &mut (Instant, Running)| is_named(&running.config.name);
        old.extend(self.stopping.extract_if(.., is_back).map(|(_, running)| running));
        let (listeners, securities): (Vec<_>, Vec<_>) =
            prepared.into_iter().map(|it| (it.listener, it.security)).unzip();
        let each = config.pools.iter().zip(securities).map(|(pool, security)| {
            // A pool that is renamed is known by its listener, and keeps its clients and its journal.
            let renamed = |running: &Running| {
                running.listening.is_some()
                    && running.config.listen == pool.listen
                    && !is_named(&running.config.name)
            };
            let by_name = old.iter().position(|running| running.config.name == pool.name);
            let known = by_name.or_else(|| old.iter().position(renamed));
            self.update(known.map(|position| old.swap_remove(position)), pool, config, security)
        });
        self.running = join_all(each).await;
        for running in self.running.iter().chain(&old) {
            running.controller.pool.diagnostics.configure(config.admin.as_ref());
        }
        self.link_spares().await;
        let pools: Vec<_> = self
            .running
            .iter()
            .map(|it| LocalPool::new(&it.controller, &it.config, config))
            .collect();
        let rerouted = self.running.iter().zip(&pools).filter_map(|(running, home)| {
            let rerouter = &running.listening.as_ref()?.rerouter;
            Some(rerouter.configure(home, &pools))
        });
        join_all(rerouted).await;
        for (running, listener) in self.running.iter_mut().zip(listeners) {
            if let Some((listening, listener)) = running.listening.as_mut().zip(listener) {
                listening.open(&running.config, listener).await;
            }
        }
        for running in &mut old {
            running.stop_listening().await;
        }
        self.removed = old;
        self.stop_unused();
    }

    async fn update(
        &self,
        known: Option<Running>,
        config: &PoolConfig,
        file: &Config,
        mut security: Security,
    ) -> Running {
        let mut running = match known {
            Some(running) => running.reconfigure(config, &mut security).await,
            None => self.start(config, &security).await,
        };
        match (&running.listening, &config.listen) {
            (Some(_), Some(_)) => {}
            (None, Some(_)) => {
                let (pool, home) =
                    (&running.controller.pool, LocalPool::new(&running.controller, config, file));
                let (workers, handshakes) = (self.workers.clone(), self.handshakes.clone());
                running.listening = Some(PoolListener::new(
                    pool,
                    home,
                    workers,
                    handshakes,
                    security.requirements.clone(),
                ));
            }
            (_, None) => running.stop_listening().await,
        }
        running
    }

    async fn start(&self, config: &PoolConfig, security: &Security) -> Running {
        let dialer = security.dialer.clone();
        // To its fleet, each pool is a proxy of its own, even one that is removed and added again.
        let environment = Environment { seed: fastrand::u64(..), ..self.environment.clone() };
        let controller = Rc::new(Controller::start(config, dialer.clone(), environment));
        controller.configure(config).await;
        let mut topology = controller.pool.subscribe();
        let _ = timeout(FIRST_DISCOVERY, topology.wait_for(|it| !it.present().is_empty())).await;
        controller.joined().await;
        let workers = self.workers.clone();
        Running {
            config: config.clone(),
            rotation: Job::start(security.clone().rotate(controller.pool.clone())),
            controller,
            dialer,
            listening: None,
            spare: None,
            _follower: Job::start(async move { workers.follow(topology).await }),
        }
    }

    async fn link_spares(&mut self) {
        self.running.iter_mut().for_each(|running| running.spare = None);
        let spare_of = |running: &Running| {
            let name = running.config.spare.as_ref().map(|link| &link.pool);
            let spare = self.running.iter().find(|other| Some(&other.config.name) == name);
            let source = spare.map(|spare| (spare.controller.pool.clone(), spare.dialer.clone()));
            Spare::new(&running.controller, source)
        };
        let spares: Vec<_> = self.running.iter().map(spare_of).collect();
        join_all(spares.iter().map(Spare::apply)).await;
        for (running, spare) in self.running.iter_mut().zip(spares) {
            running.spare = Some(Job::start(spare.follow()));
        }
    }

    /// Begins to stop the removed pools that no listener reaches any more. Returns whether there were any.
    pub fn stop_unused(&mut self) -> bool {
        let listeners = || self.running.iter().filter_map(|running| running.listening.as_ref());
        let is_unused = |removed: &mut Running| {
            !listeners().any(|listening| listening.frontend.routing().has(&removed.controller.pool))
        };
        let unused: Vec<_> = self.removed.extract_if(.., is_unused).collect();
        let any = !unused.is_empty();
        for running in unused {
            info!(pool = running.config.name, "pool removed");
            self.stopping.push((Instant::now() + DRAIN, running));
        }
        for (_, running) in self.stopping.extract_if(.., |(time, _)| *time <= Instant::now()) {
            spawn_local(async move { running.controller.stop().await });
        }
        any
    }

    /// Returns what ends each pool's jobs and tells its fleet, for when its clients have gone.
    pub async fn stop_all(&mut self) -> impl Future<Output = ()> + use<> {
        let mut all = mem::take(&mut self.running);
        all.extend(
            self.removed.drain(..).chain(self.stopping.drain(..).map(|(_, running)| running)),
        );
        for running in &mut all {
            running.stop_listening().await;
        }
        async move { drop(join_all(all.iter().map(Running::finish)).await) }
    }
}

impl Running {
    async fn reconfigure(mut self, config: &PoolConfig, security: &mut Security) -> Self {
        let old = &self.config;
        if (&old.server_tls, &old.server_auth) == (&config.server_tls, &config.server_auth) {
            security.keep_dialer(self.dialer.clone());
        } else {
            self.dialer = security.dialer.clone();
            self.controller.set_dialer(self.dialer.clone());
        }
        self.rotation = Job::start(security.clone().rotate(self.controller.pool.clone()));
        if let Some(listening) = &self.listening {
            listening.acceptor.set_requirements(security.requirements.clone());
        }
        if self.config != *config {
            self.controller.configure(config).await;
        }
        Self { config: config.clone(), ..self }
    }

    async fn stop_listening(&mut self) {
        if let Some(listening) = self.listening.take() {
            listening.close().await;
        }
    }

    /// Stops the pool, once its backlog is empty.
    async fn finish(&self) {
        let emptied = async {
            while self.controller.pool.backlog.bytes() > 0 {
                sleep(Duration::from_millis(5)).await;
            }
        };
        let _ = timeout(LAST_COPIES, emptied).await;
        self.controller.stop().await;
    }
}
