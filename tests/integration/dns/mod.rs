//! Host names and discovery, against a real name server.

mod clusters;
mod discovery;
mod grace;
mod identity;
mod names;
mod resolver;
mod sampler;
mod whole_list;
mod zones;

use crate::harness::{Dnsmasq, Memcached, Pool, Port};

const SERVICE: &str = "_memcache._tcp.cache.example";

/// Servers `a.example`, `b.example` and so on. They have an address each, and one port.
struct Zone {
    port: Port,
    servers: Vec<Memcached>,
}

impl Zone {
    fn of(count: usize) -> Self {
        let port = Port::claim();
        let servers = (0..count).map(|index| Memcached::at(&ip(index), &port, &[])).collect();
        Self { port, servers }
    }

    /// `host` with the servers' port.
    fn address(&self, host: &str) -> String {
        format!("{host}:{}", self.port.number())
    }

    /// A pool that lists servers, such as `a` at `a.example`, and asks `dns` for them.
    fn pool(&self, names: &[&str], dns: &Dnsmasq) -> Pool {
        let addresses = names.iter().map(|name| self.address(&format!("{name}.example")));
        Pool::new(addresses).asking(&[dns.address()]).quick_health()
    }

    /// Those of `keys` that a server holds.
    fn held(&self, index: usize, keys: &[String]) -> Vec<String> {
        self.servers[index].client().get_all(keys).into_iter().map(|item| item.key).collect()
    }
}

fn ip(index: usize) -> String {
    format!("127.0.0.{}", 11 + index)
}

/// Records that give each name, under `.example`, the address of the server with that index.
fn hosts(names: &[(&str, usize)]) -> Vec<String> {
    let record = |&(name, index)| Dnsmasq::host(&format!("{name}.example"), &ip(index));
    names.iter().map(record).collect()
}
