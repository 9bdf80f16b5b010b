//! Name look-ups. Nothing is cached here: each caller keeps its last good answer and asks again when
//! that is due.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::OnceLock,
    time::{Duration, Instant},
};

use hickory_resolver::{
    TokioResolver,
    config::{LookupIpStrategy, NameServerConfig, ResolverConfig},
    net::runtime::TokioRuntimeProvider,
    proto::rr::RData,
    system_conf::read_system_conf,
};

pub struct Resolver {
    name_servers: Vec<SocketAddr>,
    /// Made at the first name, so that a pool of plain addresses reads no system file.
    hickory: OnceLock<Result<TokioResolver, String>>,
}

pub struct Answer<T> {
    /// Sorted, since name servers shuffle. Never empty.
    pub found: Vec<T>,
    /// When to ask again.
    pub fresh_for: Duration,
}

impl<T: Ord> Answer<T> {
    fn new(mut found: Vec<T>, valid_until: Instant) -> io::Result<Self> {
        found.sort();
        found.dedup();
        let life = valid_until.saturating_duration_since(Instant::now());
        let fresh_for = life.clamp(Resolver::RETRY, Resolver::LONGEST_TRUST);
        if found.is_empty() {
            Err(io::Error::other("the answer is empty"))
        } else {
            Ok(Self { found, fresh_for })
        }
    }
}

impl Resolver {
    /// The shortest time between two look-ups of one name.
    pub const RETRY: Duration = Duration::from_secs(1);
    const LONGEST_TRUST: Duration = Duration::from_secs(30);

    /// With no `name_servers`, the system's are used.
    pub fn new(name_servers: Vec<SocketAddr>) -> Self {
        Self { name_servers, hickory: OnceLock::new() }
    }

    /// A host's addresses, IPv4 first.
    pub async fn addresses(&self, host: &str, port: u16) -> io::Result<Answer<SocketAddr>> {
        if let Ok(ip) = host.parse::<IpAddr>() {
            return Ok(Answer { found: vec![(ip, port).into()], fresh_for: Self::LONGEST_TRUST });
        }
        let lookup = self.hickory()?.lookup_ip(host).await.map_err(io::Error::other)?;
        Answer::new(lookup.iter().map(|ip| (ip, port).into()).collect(), lookup.valid_until())
    }

    /// The hosts and ports of an SRV record, of those with the best priority.
    pub async fn services(&self, name: &str) -> io::Result<Answer<(String, u16)>> {
        let lookup = self.hickory()?.srv_lookup(name).await.map_err(io::Error::other)?;
        let records = lookup.answers().iter().filter_map(|record| match &record.data {
            RData::SRV(srv) if !srv.target.is_root() => Some(srv),
            _ => None,
        });
        let best = records.clone().map(|srv| srv.priority).min();
        let targets = records.filter(|srv| Some(srv.priority) == best);
        let found = targets.map(|srv| (srv.target.to_lowercase().to_ascii(), srv.port));
        Answer::new(found.collect(), lookup.valid_until())
    }

    fn hickory(&self) -> io::Result<&TokioResolver> {
        let built = self.hickory.get_or_init(|| {
            // Without a resolv.conf, /etc/hosts and the listed name servers still serve.
            let (mut config, mut options) = read_system_conf().unwrap_or_else(|_| {
                (ResolverConfig::from_name_servers(Vec::new()), Default::default())
            });
            if !self.name_servers.is_empty() {
                config.name_servers = self.name_servers.iter().map(name_server).collect();
            }
            options.cache_size = 0;
            options.ip_strategy = LookupIpStrategy::Ipv4thenIpv6;
            let builder =
                TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
            builder.with_options(options).build().map_err(|error| error.to_string())
        });
        built.as_ref().map_err(|error| io::Error::other(error.as_str()))
    }
}

fn name_server(address: &SocketAddr) -> NameServerConfig {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    for connection in &mut server.connections {
        connection.port = address.port();
    }
    server
}
