//! Takes a pool's servers from DNS. A failed or empty answer changes nothing.

use std::{io, rc::Rc, time::Duration};

use tokio::time::{Instant, sleep};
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
            sleep(pause).await;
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
                let answer = resolver.addresses(host, *port).await?;
                (
                    answer
                        .found
                        .iter()
                        .map(|address| (address.ip().to_string(), address.port()))
                        .collect(),
                    answer.fresh_for,
                )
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

/// A target keeps its final dot for look-ups, where it spares the search domains. Its label has none,
/// so that it places keys as the same name would in a file.
fn server((host, port): (String, u16)) -> ServerConfig {
    let label = Address::Tcp { host: host.trim_end_matches('.').to_owned(), port }.to_string();
    ServerConfig { label, named: false, address: Address::Tcp { host, port }, weight: 1.0 }
}
