//! Takes a pool's servers from DNS. A failed or empty answer changes nothing.

use std::{io, rc::Rc, time::Duration};

use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use super::Cluster;
use crate::{
    config::{Address, Discovery, PoolConfig, ServerConfig},
    net::Resolver,
    telemetry::Throttle,
};

impl Cluster {
    pub(super) async fn discover(self: Rc<Self>, config: PoolConfig, source: Discovery) {
        let mut failures = Throttle::default();
        loop {
            let pause = self.discover_once(&config, &source).await.unwrap_or_else(|error| {
                if let Some(times) = failures.admit(Instant::now().into_std()) {
                    warn!(pool = config.name, %error, times, "discovery failed; keeping the last servers");
                }
                Resolver::RETRY
            });
            sleep(Resolver::RETRY).await;
            // An ejected server may have been replaced, so the answer is not trusted for its whole life.
            let mut topology = self.pool.subscribe();
            let doubt = topology.wait_for(|topology| !topology.ejected.is_empty());
            let _ = timeout(pause.saturating_sub(Resolver::RETRY), doubt).await;
        }
    }

    /// Returns how long the answer is good for.
    async fn discover_once(
        self: &Rc<Self>,
        config: &PoolConfig,
        source: &Discovery,
    ) -> io::Result<Duration> {
        let resolver = &self.environment.resolver;
        let (found, fresh_for) = match source {
            Discovery::Srv(name) => {
                resolver.services(name).await.map(|answer| (answer.found, answer.fresh_for))?
            }
            Discovery::Addresses { host, port } => {
                let answer = resolver.hosts(host).await?;
                (answer.found.iter().map(|ip| (ip.to_string(), *port)).collect(), answer.fresh_for)
            }
        };
        let servers: Vec<_> = found.into_iter().map(server).collect();
        if servers != self.config().servers {
            let config = config
                .with_servers(servers)
                .map_err(|error| io::Error::other(error.to_string()))?;
            self.place_and_install(config).await;
        }
        Ok(fresh_for)
    }
}

/// It has the label and the address that the same name would have in a file, and so the same keys.
fn server((host, port): (String, u16)) -> ServerConfig {
    let address = Address::Tcp { host, port };
    ServerConfig { label: address.to_string(), named: false, address, weight: 1.0 }
}
