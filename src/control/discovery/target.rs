//! The servers that a source names.

use std::{io, net::IpAddr, time::Duration};

use super::grace::Ranked;
use crate::{
    config::{Address, ServerConfig},
    net::Resolver,
    protocol::cluster::{Host, Node, NodeList},
};

/// A server as a source gives it. Some placements depend on the order, in which addresses sort as numbers.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Target {
    Address(IpAddr, u16),
    Host(String, u16),
}

impl Target {
    pub fn address(&self) -> Address {
        match self {
            Self::Address(ip, port) => Address::Tcp { host: ip.to_string(), port: *port },
            Self::Host(host, port) => Address::Tcp { host: host.clone(), port: *port },
        }
    }

    /// It has the label and the address that the same name would have in a file, and so the same keys.
    pub fn server(&self, zone: Option<String>) -> ServerConfig {
        let address = self.address();
        ServerConfig { label: address.to_string(), named: false, address, weight: 1.0, zone }
    }
}

impl From<&Node> for Target {
    fn from(node: &Node) -> Self {
        match &node.host {
            Host::Name(name, _) => Self::Host(name.clone(), node.port),
            Host::Ip(ip) => Self::Address(*ip, node.port),
        }
    }
}

/// One answer of a source.
pub struct Found {
    pub ranked: Ranked<Target>,
    /// What a cluster said. DNS has no version, and no order.
    pub list: Option<NodeList>,
    /// When to ask again.
    pub fresh_for: Duration,
}

impl Found {
    pub async fn by_srv(resolver: &Resolver, name: &str) -> io::Result<Self> {
        let answer = resolver.services(name).await?;
        let mut ranked = Ranked::new();
        // The best priority comes first, and is the one that counts for a target with two.
        for (priority, host, port) in answer.found {
            ranked.entry(Target::Host(host, port)).or_insert(priority);
        }
        Ok(Self { ranked, list: None, fresh_for: answer.fresh_for })
    }

    pub async fn by_addresses(resolver: &Resolver, host: &str, port: u16) -> io::Result<Self> {
        let answer = resolver.hosts(host).await?;
        // IPv6 is a reserve, or a host that changes family would be in the pool twice.
        let rank = |ip: IpAddr| (Target::Address(ip, port), ip.is_ipv6().into());
        let ranked = answer.found.into_iter().map(rank).collect();
        Ok(Self { ranked, list: None, fresh_for: answer.fresh_for })
    }

    pub fn of_cluster(list: NodeList, fresh_for: Duration) -> Self {
        let ranked = list.nodes.iter().map(|node| (node.into(), 0)).collect();
        Self { ranked, list: Some(list), fresh_for }
    }
}
