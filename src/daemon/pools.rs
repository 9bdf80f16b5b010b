//! The running pools, and how a new configuration is laid over them.

use std::{collections::HashMap, mem, rc::Rc, sync::Arc, time::Duration};

use tokio::{
    task::{JoinHandle, spawn_local},
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::info;

use super::{DRAIN, Fault};
use crate::{
    cluster::{Cluster, Environment},
    config::{Address, Config, PoolConfig},
    net::{Dialer, Listener, Resolver},
    proxy::Workers,
};

/// How long a new pool waits for DNS to name its servers before it takes clients anyway.
const FIRST_DISCOVERY: Duration = Duration::from_secs(1);

pub type Listeners = HashMap<Address, Rc<Listener>>;

pub struct Pools {
    workers: Rc<Workers>,
    resolver: Arc<Resolver>,
    environment: Environment,
    running: Vec<Running>,
}

struct Running {
    config: PoolConfig,
    cluster: Rc<Cluster>,
    door: Door,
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
    async fn shut(self) {
        self.stop.cancel();
        let _ = self.task.await;
    }
}

impl Pools {
    pub fn new(workers: Rc<Workers>, resolver: Arc<Resolver>, threads: usize) -> Self {
        let environment = Environment::new(threads, resolver.clone(), workers.max_reply());
        Self { workers, resolver, environment, running: Vec::new() }
    }

    /// The listeners that `config` needs. This is the part that can fail, and it disturbs nothing.
    pub async fn bind(&self, config: &Config) -> Result<Listeners, Fault> {
        let mut listeners = Listeners::new();
        for pool in &config.pools {
            let fault = |source| Fault::Listen {
                place: pool.listen_at.to_string(),
                address: pool.listen.to_string(),
                source,
            };
            let listener =
                match self.running.iter().find(|running| running.config.listen == pool.listen) {
                    Some(running) => running.door.listener.clone(),
                    None => Rc::new(
                        Listener::bind(&pool.listen, config.reuse_port, &self.resolver)
                            .await
                            .map_err(fault)?,
                    ),
                };
            listener.set_mode(pool.socket_mode).map_err(fault)?;
            listeners.insert(pool.listen.clone(), listener);
        }
        Ok(listeners)
    }

    pub async fn apply(&mut self, config: &Config, mut listeners: Listeners) {
        let mut old = mem::take(&mut self.running);
        let is_named = |name: &str| config.pools.iter().any(|pool| pool.name == name);
        for pool in &config.pools {
            let Some(listener) = listeners.remove(&pool.listen) else { continue };
            // A pool that is renamed is known by its listener, and keeps its clients and its journal.
            let same = |running: &Running| {
                running.config.name == pool.name
                    || (running.config.listen == pool.listen && !is_named(&running.config.name))
            };
            let by_name = old.iter().position(|running| running.config.name == pool.name);
            let running = match by_name.or_else(|| old.iter().position(same)) {
                Some(position) => self.update(old.swap_remove(position), pool, listener).await,
                None => self.start(pool, listener).await,
            };
            self.running.push(running);
        }
        for running in old {
            info!(pool = running.config.name, "pool removed");
            self.stop(running).await;
        }
    }

    async fn start(&self, config: &PoolConfig, listener: Rc<Listener>) -> Running {
        let dialer = Arc::new(Dialer { resolver: self.resolver.clone() });
        let cluster = Cluster::start(config, dialer, self.environment.clone());
        cluster.configure(config).await;
        let has_servers = async {
            cluster
                .pool
                .subscribe()
                .wait_for(|topology| !topology.endpoints.is_empty())
                .await
                .is_ok()
        };
        let _ = timeout(FIRST_DISCOVERY, has_servers).await;
        let (workers, pool) = (self.workers.clone(), cluster.pool.clone());
        let follower = spawn_local(async move { workers.follow(&pool).await });
        Running {
            door: self.open(config, &cluster, listener),
            config: config.clone(),
            cluster,
            follower,
        }
    }

    async fn update(
        &self,
        mut running: Running,
        config: &PoolConfig,
        listener: Rc<Listener>,
    ) -> Running {
        if running.config != *config {
            running.cluster.configure(config).await;
        }
        if running.config.listen != config.listen {
            running.door.shut().await;
            running.door = self.open(config, &running.cluster, listener);
        }
        Running { config: config.clone(), ..running }
    }

    fn open(&self, config: &PoolConfig, cluster: &Cluster, listener: Rc<Listener>) -> Door {
        let stop = CancellationToken::new();
        let (workers, pool, accepting, stopped) =
            (self.workers.clone(), cluster.pool.clone(), listener.clone(), stop.clone());
        let task = spawn_local(async move { workers.accept(&accepting, &pool, &stopped).await });
        info!(pool = config.name, address = %config.listen, servers = cluster.pool.topology().endpoints.len(), "listening");
        Door { listener, stop, task }
    }

    /// Stops accepting and starts to drain. The cluster serves the last requests meanwhile.
    async fn stop(&self, Running { cluster, door, follower, .. }: Running) {
        door.shut().await;
        self.workers.drain(&cluster.pool);
        spawn_local(async move {
            sleep(DRAIN).await;
            follower.abort();
            cluster.close();
        });
    }

    pub async fn stop_all(&mut self) {
        for running in mem::take(&mut self.running) {
            self.stop(running).await;
        }
    }
}
