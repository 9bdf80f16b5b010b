//! Where a pool finds its servers when the file does not list them.

use std::{fmt, time::Duration};

use super::{
    Address,
    address::{MEMCACHED_PORT, is_host_name},
    error::Result,
    keys, names,
    value::Value,
};

const MAX_SOURCES: usize = 64;

/// Displays as what it asks, whatever the order, the zones and the grace. A fleet with no name finds itself by
/// that text, so it must never change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Discovery {
    /// At least one, in the order of the file. No two ask the same.
    pub sources: Vec<Source>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Source {
    pub query: Query,
    /// Of every server that it lists.
    pub zone: Option<String>,
    /// How long a server keeps its place once this source no longer lists it.
    pub grace: Duration,
}

/// What is asked for the servers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Query {
    Srv(String),
    Addresses {
        host: String,
        port: u16,
    },
    /// The configuration endpoint of an ElastiCache or Memorystore cluster. `host` may be an IP address.
    Cluster {
        host: String,
        port: u16,
    },
}

impl Discovery {
    pub fn queries(&self) -> impl Iterator<Item = &Query> {
        self.sources.iter().map(|source| &source.query)
    }

    pub fn has_srv(&self) -> bool {
        self.queries().any(|query| matches!(query, Query::Srv(_)))
    }
}

impl Query {
    /// The configuration endpoint, unless it is DNS that is asked.
    pub fn endpoint(&self) -> Option<Address> {
        match self {
            Self::Cluster { host, port } => Some(Address::Tcp { host: host.clone(), port: *port }),
            Self::Srv(_) | Self::Addresses { .. } => None,
        }
    }

    /// The same for every spelling of the name.
    pub fn canonical(&self) -> (String, Option<u16>) {
        let (name, port) = match self {
            Self::Srv(name) => (name, None),
            Self::Addresses { host, port } | Self::Cluster { host, port } => (host, Some(*port)),
        };
        (name.trim_end_matches('.').to_ascii_lowercase(), port)
    }
}

impl fmt::Display for Discovery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut queries: Vec<_> = self.queries().map(Query::to_string).collect();
        queries.sort();
        f.write_str(&queries.join(" and "))
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Srv(name) => write!(f, "the SRV records of {name}"),
            Self::Addresses { host, port } => write!(f, "the addresses of {host}, on port {port}"),
            Self::Cluster { host, port } => {
                let endpoint = Address::Tcp { host: host.clone(), port: *port };
                write!(f, "the nodes of the cluster at {endpoint}")
            }
        }
    }
}

/// Reads one table, or a list of them.
pub(super) fn parse(value: Value<'_>) -> Result<Discovery> {
    const EXAMPLE: &str = "[{ srv = \"_memcache._tcp.a.example\", zone = \"a\" }]";
    let entries = if value.toml.is_array() { value.array(EXAMPLE)? } else { vec![value] };
    if entries.is_empty() {
        return Err(value.error(format_args!("the list is empty; give a source, as in {EXAMPLE}")));
    }
    if let Some(extra) = entries.get(MAX_SOURCES) {
        return Err(extra.error(format_args!(
            "more than the limit of {MAX_SOURCES} sources; give each zone one name"
        )));
    }
    let mut sources = Vec::<Source>::new();
    for entry in entries {
        let source = source(entry)?;
        if sources.iter().any(|other| other.query.canonical() == source.query.canonical()) {
            return Err(entry.error(format_args!(
                "duplicate source: {}; list it once, and give each zone a name of its own in DNS",
                source.query
            )));
        }
        sources.push(source);
    }
    Ok(Discovery { sources })
}

fn source(entry: Value<'_>) -> Result<Source> {
    let table = entry.table(keys::DISCOVERY)?;
    let query = match (table.get("srv"), table.get("addresses"), table.get("elasticache")) {
        (Some(name), None, None) => srv(name)?,
        (None, Some(name), None) => addresses(name)?,
        (None, None, Some(endpoint)) => cluster(endpoint)?,
        _ => return Err(entry.error("give exactly one of srv and addresses, or elasticache alone")),
    };
    let grace = table.optional("grace", |value| value.duration(Duration::ZERO))?;
    let zone = table.optional("zone", names::zone)?;
    Ok(Source { query, zone, grace: grace.unwrap_or(Duration::from_mins(1)) })
}

fn srv(value: Value<'_>) -> Result<Query> {
    match value.string()? {
        name if is_host_name(name) => Ok(Query::Srv(name.to_owned())),
        _ => Err(value
            .error("expected a DNS name with no port, such as \"_memcache._tcp.cache.example\"")),
    }
}

fn addresses(value: Value<'_>) -> Result<Query> {
    match value.address(MEMCACHED_PORT)? {
        Address::Tcp { host, port } if is_host_name(&host) && port != 0 => {
            Ok(Query::Addresses { host, port })
        }
        _ => Err(value.error("expected a DNS name and a port, such as \"cache.example:11211\"")),
    }
}

fn cluster(value: Value<'_>) -> Result<Query> {
    match value.address(MEMCACHED_PORT)? {
        Address::Tcp { host, port } if port != 0 => Ok(Query::Cluster { host, port }),
        _ => Err(value.error(
            "expected a cluster's configuration endpoint, such as \"cache.cfg.example:11211\"",
        )),
    }
}
