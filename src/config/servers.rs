//! A pool's servers: how they are listed or discovered, and the placement that they give.
//!
//! Within a pool, addresses are unique and so are labels.

use std::{collections::HashSet, fmt, time::Duration};

use super::{
    Address, Discovery, PoolConfig, ServerConfig,
    address::{MEMCACHED_PORT, bare, is_host_name},
    document::{Result, Table, Value},
    pool::DISCOVERY_KEYS,
    text::check_decoded,
};
use crate::placement::{Kind, MAX_POINTS, MAX_SERVERS, Member, Placement};

const MAX_NAME: usize = 255;

/// What is wrong with a server list.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct ServersError {
    /// The index of the server at fault, if it is one server.
    pub(super) server: Option<usize>,
    message: String,
}

impl PoolConfig {
    /// Builds the pool's placement. A large ring takes long enough that a worker must not do it.
    pub fn placement(&self) -> Placement {
        Placement::new(&self.scheme, &self.members())
    }

    /// This pool with other servers, such as those that discovery found.
    pub fn with_servers(
        &self,
        servers: Vec<ServerConfig>,
    ) -> std::result::Result<Self, ServersError> {
        let pool = Self { servers, ..self.clone() };
        pool.check_servers().map(|()| pool)
    }

    /// How many servers of weight 1 the pool's placement can hold.
    pub fn room(&self) -> usize {
        match self.scheme.kind {
            Kind::Ring { points_per_weight } => {
                MAX_SERVERS.min((MAX_POINTS / u64::from(points_per_weight)) as usize)
            }
            _ => MAX_SERVERS,
        }
    }

    /// Whether every key certainly has an owner at the same address in both pools.
    pub fn places_like(&self, other: &Self) -> bool {
        self.scheme == other.scheme && self.footprint() == other.footprint()
    }

    pub(super) fn members(&self) -> Vec<Member<'_>> {
        self.servers.iter().map(ServerConfig::member).collect()
    }

    /// All that placement takes from the server list.
    fn footprint(&self) -> Vec<(String, f64, Address)> {
        let entry = |server: &ServerConfig| {
            (self.scheme.identity(&server.member()), server.weight, server.address.canonical())
        };
        let mut entries: Vec<_> = self.servers.iter().map(entry).collect();
        if !self.scheme.kind.depends_on_order() {
            entries.sort_by(|a, b| a.0.cmp(&b.0));
        }
        entries
    }

    fn check_servers(&self) -> std::result::Result<(), ServersError> {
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
            } else if self.listen.accepts(address) {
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

impl ServerConfig {
    /// A server with no name, whose address was written as `written`.
    pub(super) fn unnamed(written: &str, address: Address, weight: f64) -> Self {
        Self { label: bare(written).to_owned(), named: false, address, weight }
    }

    pub(super) fn member(&self) -> Member<'_> {
        let endpoint = match &self.address {
            _ if self.named => None,
            Address::Tcp { host, port } => Some((host.as_str(), Some(*port))),
            Address::Unix(path) => path.to_str().map(|path| (path, None)),
        };
        Member { label: &self.label, endpoint, weight: self.weight }
    }
}

impl fmt::Display for Discovery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Srv(name) => write!(f, "the SRV records of {name}"),
            Self::Addresses { host, port } => write!(f, "the addresses of {host}, on port {port}"),
        }
    }
}

/// Fills in the servers of `pool`, or how to discover them. Its scheme and listener are already set.
pub(super) fn parse(table: &Table<'_>, pool: &mut PoolConfig) -> Result<()> {
    const EXAMPLE: &str = "[\"cache-1.example:11211\"]";
    if let Some(value) = table.get("discovery") {
        if table.get("servers").is_some() {
            return Err(value.error("a pool has either servers or discovery; remove one"));
        }
        let table = value.table(DISCOVERY_KEYS)?;
        pool.discovery = Some(discovery(&table)?);
        return table
            .set("grace", &mut pool.discovery_grace, |value| value.duration(Duration::ZERO));
    }
    let list = table.require("servers", EXAMPLE)?;
    let entries = list.array(EXAMPLE)?;
    pool.servers = entries.iter().copied().map(server).collect::<Result<_>>()?;
    pool.check_servers()
        .map_err(|error| error.server.map_or(list, |index| entries[index]).error(error))
}

/// Names of pools and servers are printed in logs, tables and tab-separated output.
pub(super) fn check_name(name: &str) -> std::result::Result<&str, String> {
    match name.is_empty() || name.len() > MAX_NAME || name.contains(char::is_control) {
        true => Err(format!("a name is 1 to {MAX_NAME} bytes with no control characters")),
        false => Ok(check_decoded(name)?),
    }
}

fn server(entry: Value<'_>) -> Result<ServerConfig> {
    let unnamed = |value: Value<'_>| {
        let address = value.address(MEMCACHED_PORT)?;
        Ok(ServerConfig::unnamed(value.string()?, address, 1.0))
    };
    if !entry.toml.is_table() {
        return unnamed(entry);
    }
    let table = entry.table(&["address", "weight", "name"])?;
    let mut server = unnamed(table.require("address", "\"cache-1.example:11211\"")?)?;
    table.set("weight", &mut server.weight, Value::number)?;
    if let Some(value) = table.get("name") {
        server.label = check_name(value.string()?).map_err(|cause| value.error(cause))?.to_owned();
        server.named = true;
    }
    Ok(server)
}

fn discovery(table: &Table<'_>) -> Result<Discovery> {
    match (table.get("srv"), table.get("addresses")) {
        (Some(srv), None) => match srv.string()? {
            name if is_host_name(name) => Ok(Discovery::Srv(name.to_owned())),
            _ => Err(srv.error(
                "expected a DNS name with no port, such as \"_memcache._tcp.cache.example\"",
            )),
        },
        (None, Some(addresses)) => {
            match addresses.address(MEMCACHED_PORT)? {
                Address::Tcp { host, port } if is_host_name(&host) && port != 0 => {
                    Ok(Discovery::Addresses { host, port })
                }
                _ => Err(addresses
                    .error("expected a DNS name and a port, such as \"cache.example:11211\"")),
            }
        }
        _ => Err(table.value.error("give exactly one of srv and addresses")),
    }
}
