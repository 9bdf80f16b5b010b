//! Takes a pool's servers from DNS. A failed or empty answer changes nothing, and a server that an
//! answer lacks keeps its place for the grace period.

use std::{cell::RefCell, collections::HashSet, io, net::IpAddr, rc::Rc, time::Duration};

use humantime::format_duration;
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use super::{
    fleet::{post::Source as Origin, rollout::Rollout},
    grace::{Grace, News, Ranked},
    roster::{Record, Roster},
};
use crate::{
    config::{Address, Discovery as Source, PoolConfig, ServerConfig},
    net::Resolver,
    telemetry::Throttle,
};

/// It outlives the task that asks, which every reload replaces, and so keeps what that has learnt.
pub struct Discovery {
    roster: Rc<Roster>,
    rollout: Rc<Rollout>,
    source: RefCell<Option<Source>>,
    grace: RefCell<Grace<Target>>,
}

/// A server as DNS gives it. Some placements depend on the order, in which addresses sort as numbers.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Target {
    Address(IpAddr, u16),
    Host(String, u16),
}

impl Target {
    /// It has the label and the address that the same name would have in a file, and so the same keys.
    fn server(&self) -> ServerConfig {
        let address = match self {
            Self::Address(ip, port) => Address::Tcp { host: ip.to_string(), port: *port },
            Self::Host(host, port) => Address::Tcp { host: host.clone(), port: *port },
        };
        ServerConfig { label: address.to_string(), named: false, address, weight: 1.0, zone: None }
    }
}

impl Discovery {
    pub fn new(roster: Rc<Roster>, rollout: Rc<Rollout>) -> Self {
        Self { roster, rollout, source: RefCell::default(), grace: RefCell::default() }
    }

    /// Another source is the operator's own edit, so the servers of the last one get no grace.
    pub fn set_source(&self, source: &Option<Source>) {
        if self.source.replace(source.clone()) != *source {
            self.grace.take();
            for member in self.roster.all() {
                self.roster.set_listed(&member, Record::Member, true);
            }
        }
    }

    pub async fn run(self: Rc<Self>, config: PoolConfig, source: Source) {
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
            let mut topology = self.roster.pool.subscribe();
            let ejection =
                topology.wait_for(|topology| topology.peers().iter().any(|peer| !peer.is_up));
            let _ = timeout(pause.saturating_sub(Resolver::RETRY), ejection).await;
        }
    }

    /// Returns when to ask again.
    async fn discover_once(&self, config: &PoolConfig, source: &Source) -> io::Result<Duration> {
        let (answer, fresh_for) = look_up(&self.roster.environment.resolver, source).await?;
        let (period, now) = (config.discovery_grace, Instant::now().into_std());
        // An answer that makes no valid pool must leave no trace.
        let mut grace = self.grace.borrow().clone();
        let news = grace.update(&answer, period, config.room(), now);
        let servers: Vec<_> = grace.servers().map(Target::server).collect();
        let changed = (servers != self.rollout.servers()).then(|| config.with_servers(servers));
        let changed = changed.transpose().map_err(|error| io::Error::other(error.to_string()))?;
        let pause = grace.next_end(period).map_or(fresh_for, |end| fresh_for.min(end - now));
        self.grace.replace(grace);
        news.iter().for_each(|(target, news)| log(config, target, news));
        let address = |target: &Target| target.server().address.canonical();
        let listed: HashSet<_> = answer.keys().map(address).collect();
        for member in
            self.roster.all().into_iter().filter(|it| it.post.source.get() == Origin::File)
        {
            let is_member = listed.contains(&member.server.address.canonical());
            self.roster.set_listed(&member, Record::Member, is_member);
        }
        if let Some(config) = changed {
            self.rollout.apply(config).await;
        }
        Ok(pause)
    }
}

/// The servers that `source` has now, and how long that is good for.
async fn look_up(resolver: &Resolver, source: &Source) -> io::Result<(Ranked<Target>, Duration)> {
    Ok(match source {
        Source::Srv(name) => {
            let answer = resolver.services(name).await?;
            let mut ranked = Ranked::new();
            // The best priority comes first, and is the one that counts for a target with two.
            for (priority, host, port) in answer.found {
                ranked.entry(Target::Host(host, port)).or_insert(priority);
            }
            (ranked, answer.fresh_for)
        }
        Source::Addresses { host, port } => {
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
