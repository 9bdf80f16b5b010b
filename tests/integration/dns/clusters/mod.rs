//! Pools that follow the configuration endpoint of an ElastiCache or Memorystore cluster. The endpoint is
//! scripted, and the nodes are real.

mod changes;
mod faults;
mod settings;

use std::sync::{Arc, Mutex};

use super::{Zone, ip};
use crate::harness::{Dnsmasq, Pool, Request, Scripted};

type Script = Box<dyn Fn(&Request) + Send>;

struct Endpoint {
    server: Scripted,
    script: Arc<Mutex<Script>>,
}

impl Endpoint {
    fn listing(version: u64, nodes: &str) -> Self {
        let script = Arc::new(Mutex::<Script>::new(Box::new(|_| {})));
        let its_script = script.clone();
        let server = Scripted::start(move |request| its_script.lock().unwrap()(request));
        let endpoint = Self { server, script };
        endpoint.list(version, nodes);
        endpoint
    }

    fn list(&self, version: u64, nodes: &str) {
        let reply = framed(version, nodes);
        self.follow(move |request| match request.words[..] {
            ["config", "get", "cluster"] => request.reply(&reply),
            _ => request.reply("ERROR\r\n"),
        });
    }

    fn follow(&self, script: impl Fn(&Request) + Send + 'static) {
        *self.script.lock().unwrap() = Box::new(script);
    }

    fn pool(&self, dns: &Dnsmasq) -> Pool {
        following(&self.server.address(), dns)
    }
}

impl Zone {
    /// As ElastiCache lists them: each name, under `.example`, at the address of the server with that index.
    fn nodes(&self, names: &[(&str, usize)]) -> String {
        let port = self.port.number();
        let node = |&(name, index)| format!("{name}.example|{}|{port}", ip(index));
        Vec::from_iter(names.iter().map(node)).join(" ")
    }
}

fn framed(version: u64, nodes: &str) -> String {
    let list = format!("{version}\n{nodes}\n");
    format!("CONFIG cluster 0 {}\r\n{list}\r\nEND\r\n", list.len())
}

/// A pool that asks `endpoint` every second, and has no grace.
fn following(endpoint: &str, dns: &Dnsmasq) -> Pool {
    super::discovery::discovering(dns)
        .set("discovery.elasticache", endpoint)
        .set("discovery.grace", "0s")
}
