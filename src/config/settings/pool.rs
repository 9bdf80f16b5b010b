//! A pool's settings, their defaults, and the placement that its servers give.
//!
//! Within a pool, addresses are unique and so are labels.

use std::{collections::HashSet, time::Duration};

use super::{
    address::Address,
    discovery::Discovery,
    links::{Link, MirrorConfig, RouteConfig},
    policies::{FleetConfig, HealthConfig, JournalConfig, OnEject, ReadErrors, Replicas},
    security::{Credentials, ListenerTls, ServerTls},
    server::ServerConfig,
};
use crate::{
    config::location::Location,
    placement::{Kind, MAX_POINTS, MAX_SERVERS, Member, Placement, Scheme},
};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PoolConfig {
    pub name: String,
    /// `None` for a pool that is reached only through others.
    pub listen: Option<Address>,
    pub listen_at: Location,
    /// Permissions of a Unix socket listener.
    pub socket_mode: Option<u32>,
    /// Empty when `discovery` is set, until [`PoolConfig::with_servers`] supplies what was found.
    pub servers: Vec<ServerConfig>,
    pub discovery: Option<Discovery>,
    pub scheme: Scheme,
    pub replicas: Replicas,
    pub routes: Vec<RouteConfig>,
    pub spare: Option<Link>,
    pub mirror: Option<MirrorConfig>,
    /// The pool has no listener, and other pools name it only as their spare. So it holds nothing but their stand-in
    /// copies.
    pub is_only_a_spare: bool,
    /// Where this process runs. The file gives it once, for all pools.
    pub zone: Option<String>,
    pub timeout: Duration,
    pub connections: usize,
    pub max_value_size: usize,
    pub read_errors: ReadErrors,
    /// How long the hottest keys are answered from memory. With zero they never are.
    pub hot_key_ttl: Duration,
    pub allow_flush: bool,
    pub handover: Duration,
    /// Keys that a sweep moves in a second.
    pub sweep_rate: u32,
    /// Others use these servers too, so they are never swept or flushed unasked.
    pub shared_servers: bool,
    pub fleet: FleetConfig,
    /// The longest that an edit waits for the rest of the fleet.
    pub fleet_wait: Duration,
    pub health: HealthConfig,
    pub journal: JournalConfig,
    pub tls: Option<ListenerTls>,
    pub server_tls: Option<ServerTls>,
    /// What clients must present.
    pub auth: Option<Credentials>,
    /// What the proxy presents to servers.
    pub server_auth: Option<Credentials>,
}

/// What is wrong with a server list.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct ServersError {
    /// The index of the server at fault, if it is one server.
    pub(in crate::config) server: Option<usize>,
    message: String,
}

impl PoolConfig {
    /// A pool with the default settings and no servers yet.
    pub(in crate::config) fn new(name: &str, listen: Option<Address>, listen_at: Location) -> Self {
        Self {
            name: name.to_owned(),
            listen,
            listen_at,
            socket_mode: None,
            servers: Vec::new(),
            discovery: None,
            scheme: Scheme::default(),
            replicas: Replicas::Count(1),
            routes: Vec::new(),
            spare: None,
            mirror: None,
            is_only_a_spare: false,
            zone: None,
            timeout: Duration::from_millis(500),
            connections: 1,
            max_value_size: 1 << 20,
            read_errors: ReadErrors::Miss,
            hot_key_ttl: Duration::ZERO,
            allow_flush: true,
            handover: Duration::from_mins(5),
            sweep_rate: 10_000,
            shared_servers: false,
            fleet: FleetConfig::Unnamed,
            fleet_wait: Duration::from_mins(15),
            health: HealthConfig {
                interval: Duration::from_secs(1),
                eject_after: 3,
                readmit_after: 2,
                on_eject: OnEject::Rehash,
            },
            journal: JournalConfig {
                max_size: 32 << 20,
                flush_on_overflow: true,
                stand_in_ttl: Duration::from_mins(5),
            },
            tls: None,
            server_tls: None,
            auth: None,
            server_auth: None,
        }
    }

    /// Whether a connection to `address` would come to this pool's own listener.
    pub fn listens_on(&self, address: &Address) -> bool {
        self.listen.as_ref().is_some_and(|listen| listen.accepts(address))
    }

    /// The other pools that this pool's routes name.
    pub fn route_links(&self) -> impl Iterator<Item = &Link> {
        let links = self.routes.iter().flat_map(|route| route.pools.iter().chain(&route.read_from));
        links.filter(|link| link.pool != self.name)
    }

    /// Every other pool that this one names: in its routes, as its mirror or as its spare.
    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.route_links().chain(self.mirror.iter().map(|mirror| &mirror.to)).chain(&self.spare)
    }

    /// Builds the pool's placement. A large ring takes long enough that a worker must not do it.
    pub fn placement(&self) -> Placement {
        Placement::new(&self.scheme, &self.members()).with_replicas(self.copies(), &self.zones())
    }

    /// How many copies each key has with these servers.
    pub fn copies(&self) -> usize {
        let serving = self.serving().count();
        match self.replicas {
            Replicas::Count(count) => count.min(serving).max(1),
            Replicas::All => serving.max(1),
        }
    }

    /// Its servers, apart from those that a weight of 0 has retired.
    pub fn serving(&self) -> impl Iterator<Item = &ServerConfig> {
        self.servers.iter().filter(|server| server.weight > 0.0)
    }

    /// The servers that own keys, and then those that only hold replicas and stand in.
    pub(in crate::config) fn split_at_owners(&self) -> (&[ServerConfig], &[ServerConfig]) {
        self.servers.split_at(self.scheme.owners_among(self.servers.len()))
    }

    /// Each server's zone as placement sees it. With one copy zones place nothing, so all are `None`.
    pub fn zones(&self) -> Vec<Option<&str>> {
        let matter = self.copies() > 1;
        self.servers.iter().map(|server| server.zone.as_deref().filter(|_| matter)).collect()
    }

    /// Whether any server, or any source of servers, has a zone.
    pub fn has_zones(&self) -> bool {
        let mut sources = self.discovery.iter().flat_map(|discovery| &discovery.sources);
        self.servers.iter().any(|server| server.zone.is_some())
            || sources.any(|source| source.zone.is_some())
    }

    /// Reports leave out replicas and zones for a pool that uses neither.
    pub fn has_replicas_or_zones(&self) -> bool {
        self.replicas != Replicas::Count(1) || self.has_zones()
    }

    /// This pool with other servers, such as those that discovery found.
    pub fn with_servers(&self, servers: Vec<ServerConfig>) -> Result<Self, ServersError> {
        let pool = Self { servers, ..self.clone() };
        pool.check_servers().map(|()| pool)
    }

    /// How many servers of weight 1 the pool's placement can hold.
    pub fn max_servers(&self) -> usize {
        match self.scheme.kind {
            Kind::Ring { points_per_weight } => {
                MAX_SERVERS.min((MAX_POINTS / u64::from(points_per_weight)) as usize)
            }
            _ => MAX_SERVERS,
        }
    }

    /// Whether every key certainly has its copies at the same addresses in both pools.
    pub fn places_like(&self, other: &Self) -> bool {
        (&self.scheme, self.copies()) == (&other.scheme, other.copies())
            && self.placement_inputs() == other.placement_inputs()
    }

    /// Whether the two have the same [placement](Self::placement), with their servers in the same order.
    pub(crate) fn builds_like(&self, other: &Self) -> bool {
        let entry = |server: &ServerConfig| (self.scheme.identity(&server.member()), server.weight);
        (&self.scheme, self.copies(), self.zones())
            == (&other.scheme, other.copies(), other.zones())
            && self.servers.iter().map(entry).eq(other.servers.iter().map(entry))
    }

    pub(in crate::config) fn members(&self) -> Vec<Member<'_>> {
        self.servers.iter().map(ServerConfig::member).collect()
    }

    /// The identity, weight, address and zone of each server, sorted unless the scheme depends on their order.
    fn placement_inputs(&self) -> Vec<(String, f64, Address, Option<&str>)> {
        let entry = |(server, zone): (&ServerConfig, _)| {
            (
                self.scheme.identity(&server.member()),
                server.weight,
                server.address.canonical(),
                zone,
            )
        };
        let mut entries: Vec<_> = self.servers.iter().zip(self.zones()).map(entry).collect();
        if !self.scheme.kind.depends_on_order() {
            entries.sort_by(|a, b| a.0.cmp(&b.0));
        }
        entries
    }

    pub(in crate::config) fn check_servers(&self) -> Result<(), ServersError> {
        let (mut addresses, mut labels) = (HashSet::new(), HashSet::new());
        for (index, ServerConfig { label, address, .. }) in self.servers.iter().enumerate() {
            let message = if matches!(address, Address::Tcp { port: 0, .. }) {
                format!("{address} has port 0; give the port that the server listens on")
            } else if !addresses.insert(address.canonical()) {
                format!(
                    "duplicate server {address}; list it once, with a higher weight if it should hold more"
                )
            } else if !labels.insert(label) {
                format!("duplicate server name {label:?}; give each server its own")
            } else if self.listens_on(address) {
                format!(
                    "{address} is this pool's own listener, so requests would loop; \
                     give memcached's address, or listen on another port"
                )
            } else {
                continue;
            };
            return Err(ServersError { server: Some(index), message });
        }
        self.scheme
            .check(&self.members())
            .map_err(|error| ServersError { server: error.server(), message: error.to_string() })
    }
}
