//! Name look-ups: the hosts file first, and then DNS under each search domain.
//!
//! Every look-up asks anew: each caller keeps its last good answer and asks again when that is due. A
//! fault is never taken for "no such record", since that would move a server to other addresses.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    pin::pin,
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use hickory_resolver::{
    net::{DnsError, NetError},
    proto::rr::{Name, RecordType},
};
use tokio::time::timeout;

use super::{exchange::Record, name_servers::NameServers, pins::Pins, system::System};

/// How long IPv6 addresses are waited for once the IPv4 ones are known.
const IPV6_WAIT: Duration = Duration::from_millis(100);

pub struct Resolver {
    name_servers: Vec<SocketAddr>,
    /// Read at the first name, so that a pool of plain addresses reads no system file.
    system: Arc<Mutex<Option<Reading>>>,
    pub pins: Pins,
}

/// The system's files, and when they were read.
type Reading = (Instant, Arc<System>);

pub struct Resolved<T> {
    /// Sorted if they come from name servers, which shuffle. Never empty.
    pub found: Vec<T>,
    /// When to ask again.
    pub fresh_for: Duration,
    /// The question for IPv6 addresses went unanswered, so there may be some.
    pub partial: bool,
}

/// What one name has of one kind, which may be nothing.
struct Records<T> {
    found: Vec<T>,
    ttl: Duration,
    partial: bool,
}

impl<T: Ord> Records<T> {
    fn fixed(found: Vec<T>, ttl: Duration) -> Self {
        Self { found, ttl, partial: false }
    }

    fn answer<U>(mut self, convert: impl FnMut(T) -> U) -> Resolved<U> {
        self.found.sort();
        self.found.dedup();
        Resolved {
            found: self.found.into_iter().map(convert).collect(),
            fresh_for: self.ttl.clamp(Resolver::RETRY, Resolver::LONGEST_TRUST),
            partial: self.partial,
        }
    }
}

impl Resolver {
    /// The shortest time between two look-ups of one name.
    pub const RETRY: Duration = Duration::from_secs(1);
    pub const LONGEST_TRUST: Duration = Duration::from_secs(30);

    /// With no `name_servers`, the system's are used.
    pub fn new(name_servers: Vec<SocketAddr>) -> Self {
        Self { name_servers, system: Arc::default(), pins: Pins::default() }
    }

    /// The same name servers with pins of its own, so that one pool's cluster cannot redirect another's servers.
    pub fn for_pool(&self) -> Self {
        Self { system: self.system.clone(), ..Self::new(self.name_servers.clone()) }
    }

    /// The addresses that are pinned to a host, or else all that it has, IPv4 first.
    pub async fn addresses(&self, host: &str, port: u16) -> io::Result<Resolved<SocketAddr>> {
        match self.pins.get(host, port) {
            Some(found) => Ok(Resolved { found, fresh_for: Self::RETRY, partial: false }),
            None => self.unpinned_addresses(host, port).await,
        }
    }

    pub async fn unpinned_addresses(
        &self,
        host: &str,
        port: u16,
    ) -> io::Result<Resolved<SocketAddr>> {
        let records = match self.without_dns(host) {
            Some(records) => records,
            None => self.search(host, both_families).await?,
        };
        Ok(records.answer(|ip| (ip, port).into()))
    }

    /// The hosts behind a name. One with both kinds of address must count once, so these are its IPv4
    /// addresses if it has any.
    pub async fn hosts(&self, name: &str) -> io::Result<Resolved<IpAddr>> {
        let mut records = match self.without_dns(name) {
            Some(records) => records,
            None => self.search(name, one_family).await?,
        };
        if records.found.iter().any(IpAddr::is_ipv4) {
            records.found.retain(IpAddr::is_ipv4);
        }
        Ok(records.answer(|ip| ip))
    }

    /// The priority, host and port of each SRV record. Hosts have no final dot.
    pub async fn services(&self, name: &str) -> io::Result<Resolved<(u16, String, u16)>> {
        Ok(self.search(name, services).await?.answer(|service| service))
    }

    fn without_dns(&self, host: &str) -> Option<Records<IpAddr>> {
        if let Ok(ip) = host.parse() {
            return Some(Records::fixed(vec![ip], Self::LONGEST_TRUST));
        }
        let host = host.trim_end_matches('.').to_ascii_lowercase();
        let mut found = self.system().listed(&host).to_vec();
        // Hosts files differ on which of the two they list, and memcached may listen on either.
        if host == "localhost" || (found.is_empty() && host.ends_with(".localhost")) {
            found.extend([IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()]);
        }
        (!found.is_empty()).then(|| Records::fixed(found, Self::RETRY))
    }

    /// The records of the first spelling of `name` that has any. As in the C library, a name server
    /// that refuses one spelling is asked the next, and one that is silent ends the search.
    async fn search<T>(
        &self,
        name: &str,
        ask: impl AsyncFn(&NameServers, &Name) -> Result<Records<T>, NetError>,
    ) -> io::Result<Records<T>> {
        let system = self.system();
        let mut refusal = None;
        for spelling in system.spellings(name)? {
            match ask(&system.dns, &spelling).await {
                Ok(records) if records.found.is_empty() => {}
                Ok(records) => return Ok(records),
                Err(NetError::Dns(DnsError::ResponseCode(code))) => refusal = Some(code),
                Err(error) => {
                    return Err(io::Error::other(format!("no name server answers: {error}")));
                }
            }
        }
        Err(match refusal {
            Some(code) => {
                io::Error::other(format!("the name server answers \"{code}\" for {name}"))
            }
            None => io::Error::new(io::ErrorKind::NotFound, format!("DNS has no record of {name}")),
        })
    }

    /// The system's files, read again for each round of look-ups.
    fn system(&self) -> Arc<System> {
        let mut slot = self.system.lock().unwrap_or_else(PoisonError::into_inner);
        let system = match slot.take() {
            Some((read, system)) if read.elapsed() < Self::RETRY / 2 => (read, system),
            known => {
                (Instant::now(), System::read(known.map(|(_, system)| system), &self.name_servers))
            }
        };
        slot.insert(system).1.clone()
    }
}

async fn both_families(dns: &NameServers, name: &Name) -> Result<Records<IpAddr>, NetError> {
    let mut six = pin!(addresses(dns, name, RecordType::AAAA));
    let mut four = pin!(addresses(dns, name, RecordType::A));
    let (mut four, six) = tokio::select! {
        six = &mut six => (four.await?, six),
        four = &mut four => match four? {
            four if four.found.is_empty() => (four, six.await),
            four => (four, timeout(IPV6_WAIT, six).await.unwrap_or(Err(NetError::Timeout))),
        },
    };
    match six {
        _ if four.found.is_empty() => return six,
        Ok(six) => {
            four.found.extend(six.found);
            four.ttl = four.ttl.min(six.ttl);
        }
        Err(_) => four.partial = true,
    }
    Ok(four)
}

async fn one_family(dns: &NameServers, name: &Name) -> Result<Records<IpAddr>, NetError> {
    match addresses(dns, name, RecordType::A).await? {
        four if four.found.is_empty() => addresses(dns, name, RecordType::AAAA).await,
        four => Ok(four),
    }
}

async fn addresses(
    dns: &NameServers,
    name: &Name,
    kind: RecordType,
) -> Result<Records<IpAddr>, NetError> {
    let (records, ttl) = dns.ask(name, kind).await?;
    let address = |record| match record {
        Record::Address(ip) => Some(ip),
        Record::Service { .. } => None,
    };
    Ok(Records::fixed(records.into_iter().filter_map(address).collect(), ttl))
}

async fn services(dns: &NameServers, name: &Name) -> Result<Records<(u16, String, u16)>, NetError> {
    let (records, ttl) = dns.ask(name, RecordType::SRV).await?;
    let service = |record| match record {
        Record::Service { priority, host, port } => Some((priority, host, port)),
        Record::Address(_) => None,
    };
    Ok(Records::fixed(records.into_iter().filter_map(service).collect(), ttl))
}
