//! The servers that DNS names.

use std::{io, net::IpAddr, time::Duration};

use crate::{
    config::{Address, Query, ServerConfig},
    control::grace::Ranked,
    net::Resolver,
};

/// A server as DNS gives it. Some placements depend on the order, in which addresses sort as numbers.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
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

/// The servers that `query` finds now, and how long that is good for.
pub async fn look_up(resolver: &Resolver, query: &Query) -> io::Result<(Ranked<Target>, Duration)> {
    Ok(match query {
        Query::Srv(name) => {
            let answer = resolver.services(name).await?;
            let mut ranked = Ranked::new();
            // The best priority comes first, and is the one that counts for a target with two.
            for (priority, host, port) in answer.found {
                ranked.entry(Target::Host(host, port)).or_insert(priority);
            }
            (ranked, answer.fresh_for)
        }
        Query::Addresses { host, port } => {
            let answer = resolver.hosts(host).await?;
            // IPv6 is a reserve, or a host that changes family would be in the pool twice.
            let rank = |ip: IpAddr| (Target::Address(ip, *port), ip.is_ipv6().into());
            (answer.found.into_iter().map(rank).collect(), answer.fresh_for)
        }
    })
}
