//! Takes a pool's servers from DNS. A failed or empty answer changes nothing, and a server that an
//! answer lacks keeps its place for the grace period.

use std::{collections::HashSet, io, net::IpAddr, rc::Rc, time::Duration};

use humantime::format_duration;
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use super::{
    Cluster,
    grace::{Grace, News, Ranked},
    keeper::Record,
};
use crate::{
    config::{Address, Discovery, PoolConfig, ServerConfig},
    net::Resolver,
    telemetry::Throttle,
};

/// What discovery has learnt. It outlives the task that asks, which every reload replaces.
#[derive(Default)]
pub(super) struct Discovered {
    source: Option<Discovery>,
    grace: Grace<Target>,
}

/// A server as DNS gives it. Some placements depend on the order, in which addresses sort as numbers.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Target {
    Address(IpAddr, u16),
    Host(String, u16),
}

impl Discovered {
    /// Another source is the operator's own edit, so the servers of the last one get no grace.
    /// Returns whether it is another.
    pub fn set_source(&mut self, source: &Option<Discovery>) -> bool {
        let is_new = self.source != *source;
        if is_new {
            *self = Self { source: source.clone(), grace: Grace::default() };
        }
        is_new
    }
}

impl Target {
    /// It has the label and the address that the same name would have in a file, and so the same keys.
    fn server(&self) -> ServerConfig {
        let address = match self {
            Self::Address(ip, port) => Address::Tcp { host: ip.to_string(), port: *port },
            Self::Host(host, port) => Address::Tcp { host: host.clone(), port: *port },
        };
        ServerConfig { label: address.to_string(), named: false, address, weight: 1.0 }
    }
}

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

    /// Returns when to ask again.
    async fn discover_once(
        self: &Rc<Self>,
        config: &PoolConfig,
        source: &Discovery,
    ) -> io::Result<Duration> {
        let (answer, fresh_for) = look_up(&self.environment.resolver, source).await?;
        let (period, now) = (config.discovery_grace, Instant::now().into_std());
        // An answer that makes no valid pool must leave no trace.
        let mut grace = self.discovered.borrow().grace.clone();
        let news = grace.update(&answer, period, config.room(), now);
        let servers: Vec<_> = grace.servers().map(Target::server).collect();
        let changed = (servers != self.config().servers).then(|| config.with_servers(servers));
        let changed = changed.transpose().map_err(|error| io::Error::other(error.to_string()))?;
        let pause = grace.next_end(period).map_or(fresh_for, |end| fresh_for.min(end - now));
        self.discovered.borrow_mut().grace = grace;
        news.iter().for_each(|(target, news)| log(config, target, news));
        let address = |target: &Target| target.server().address.canonical();
        let listed: HashSet<_> = answer.keys().map(address).collect();
        for keeper in self.keepers.borrow().values() {
            let is_member = listed.contains(&keeper.server.address.canonical());
            self.set_listed(keeper, Record::Member, is_member);
        }
        if let Some(config) = changed {
            self.place_and_install(config).await;
        }
        Ok(pause)
    }
}

/// The servers that `source` has now, and how long that is good for.
async fn look_up(
    resolver: &Resolver,
    source: &Discovery,
) -> io::Result<(Ranked<Target>, Duration)> {
    Ok(match source {
        Discovery::Srv(name) => {
            let answer = resolver.services(name).await?;
            let mut ranked = Ranked::new();
            // The best priority comes first, and is the one that counts for a target with two.
            for (priority, host, port) in answer.found {
                ranked.entry(Target::Host(host, port)).or_insert(priority);
            }
            (ranked, answer.fresh_for)
        }
        Discovery::Addresses { host, port } => {
            let answer = resolver.hosts(host).await?;
            // IPv6 is a reserve, or a host that changes family would be in the pool twice.
            let rank = |ip: IpAddr| (Target::Address(ip, *port), ip.is_ipv6().into());
            (answer.found.into_iter().map(rank).collect(), answer.fresh_for)
        }
    })
}

fn log(config: &PoolConfig, target: &Target, news: &News) {
    let (pool, server) = (&config.name, target.server().label);
    let grace = format_duration(config.discovery_grace);
    match news {
        News::Missing => {
            info!(pool, server, %grace, "server is missing from DNS, and keeps its place for now");
        }
        News::Back => info!(pool, server, "server is back in DNS"),
        News::Dropped => info!(pool, server, "server is dropped, since DNS no longer lists it"),
    }
}
