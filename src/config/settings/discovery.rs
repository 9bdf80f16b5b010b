//! Where a pool finds its servers when the file does not list them.

use std::{fmt, time::Duration};

use super::address::Address;

/// It displays as its queries in sorted order, without their zones and grace periods. The proxies of a fleet with no
/// name find each other by that text, so it must never change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Discovery {
    /// There is at least one, and no two have the same query. They are in the order of the file.
    pub sources: Vec<Source>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Source {
    pub query: Query,
    /// The zone of every server that this source lists.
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
