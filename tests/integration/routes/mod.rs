//! Several pools behind one listener: routes, spares and mirrors.

mod edits;
mod fan_out;
mod mirror;
mod prefixes;
mod spare;

use crate::harness::{Client, Memcached, Pool, Port, Proxy, Relay, mcring, output_of};

/// A pool of one server, which only other pools lead to.
struct Behind {
    server: Memcached,
    relay: Relay,
    pool: Pool,
}

impl Behind {
    fn start(name: &str) -> Self {
        let server = Memcached::start();
        let relay = Relay::to(server.address());
        let pool = Pool::new([relay.address()]).second(name).unset("listen").quick_health();
        Self { server, relay, pool }
    }

    fn pool(&self) -> Pool {
        self.pool.clone()
    }

    /// A connection that bypasses the proxy.
    fn client(&self) -> Client {
        self.server.client()
    }
}

/// A listener's pool of one server, with an admin port.
struct Home {
    server: Memcached,
    pool: Pool,
    admin: Port,
}

impl Home {
    fn start() -> Self {
        let server = Memcached::start();
        Self { pool: Pool::new([server.address()]).quick_health(), server, admin: Port::claim() }
    }

    /// Its file, with these routes and other pools.
    fn file(&self, routes: &str, others: &[&Behind]) -> Pool {
        let pool = self.pool.clone().set_toml("routes", &format!("[{routes}]"));
        others.iter().fold(pool, |pool, other| pool.beside(other.pool()))
    }

    fn serve(&self, file: Pool) -> Proxy {
        Proxy::start(&file.set_process("admin.listen", self.admin.address()))
    }

    /// What the admin port says of a pool.
    fn status(&self, name: &str) -> serde_json::Value {
        let text = output_of(mcring().args(["status", "--json", "--admin", &self.admin.address()]));
        let status: serde_json::Value = serde_json::from_str(&text).unwrap();
        status["pools"]
            .as_array()
            .unwrap()
            .iter()
            .find(|pool| pool["name"] == name)
            .unwrap()
            .clone()
    }

    fn metric(&self, name: &str) -> u64 {
        let mut client = Client::connect(&self.admin.address());
        client.send("GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n");
        let text = String::from_utf8(client.rest()).unwrap();
        let value = text.lines().find_map(|line| line.strip_prefix("mcring_")?.strip_prefix(name));
        value.unwrap_or_else(|| panic!("no {name} in {text}")).trim().parse().unwrap()
    }
}

fn prefixed(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{prefix}{number}")).collect()
}
