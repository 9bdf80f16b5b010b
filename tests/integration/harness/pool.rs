//! A pool's settings, which print as a configuration file.
//!
//! Servers are named `a`, `b`, `c` and so on, so a key has the same owner in every run.

use std::{collections::BTreeMap, fmt, io::Write};

use tempfile::NamedTempFile;
use toml::Value;

use super::{Port, keys, mcring, output_of};

#[derive(Clone)]
pub struct Pool {
    name: String,
    port: Port,
    /// Each server's name and its entry in `servers`.
    servers: Vec<(String, String)>,
    settings: BTreeMap<&'static str, Value>,
    process_settings: BTreeMap<&'static str, Value>,
    /// Those that follow it in the file.
    others: Vec<Self>,
}

impl Pool {
    /// A pool on two workers, with a `timeout` that a loaded machine cannot reach.
    pub fn new(addresses: impl IntoIterator<Item = String>) -> Self {
        let port = Port::claim();
        let pool = Self {
            name: "main".into(),
            servers: Vec::new(),
            settings: BTreeMap::from([
                ("listen", port.address().into()),
                ("timeout", "20s".into()),
            ]),
            process_settings: BTreeMap::from([("threads", 2.into())]),
            port,
            others: Vec::new(),
        };
        let names = ('a'..='z').map(String::from);
        names.zip(addresses).fold(pool, |pool, (name, address)| pool.server(&name, &address, 1))
    }

    /// The same pool under another name, to be printed after a first pool in the same file.
    pub fn second(mut self, name: &str) -> Self {
        self.name = name.into();
        self.process_settings.clear();
        self
    }

    /// Adds another pool to the file, or replaces the one of that name.
    pub fn beside(self, other: Self) -> Self {
        let mut pool = self.not_beside(&other.name);
        pool.others.push(other);
        pool
    }

    pub fn not_beside(mut self, name: &str) -> Self {
        self.others.retain(|other| other.name != name);
        self
    }

    /// Sets a key of the pool to a value that is written in TOML.
    pub fn set_toml(self, key: &'static str, value: &str) -> Self {
        self.set(key, value.parse::<Value>().unwrap())
    }

    /// The same servers and settings behind another port, for a second proxy.
    pub fn twin(&self) -> Self {
        let port = Port::claim();
        Self { port: port.clone(), ..self.clone() }.set("listen", port.address())
    }

    /// Sets a key of the pool, such as `timeout` or `health.interval`.
    pub fn set(mut self, key: &'static str, value: impl Into<Value>) -> Self {
        self.settings.insert(key, value.into());
        self
    }

    /// Leaves a key of the pool at mcring's default.
    pub fn unset(mut self, key: &str) -> Self {
        self.settings.remove(key);
        self
    }

    /// Sets a key outside the pool, such as `threads` or `admin.listen`.
    pub fn set_process(mut self, key: &'static str, value: impl Into<Value>) -> Self {
        self.process_settings.insert(key, value.into());
        self
    }

    /// Probes often, so that ejection and readmission take a test little time.
    pub fn quick_health(self) -> Self {
        self.set("health.interval", "50ms")
    }

    /// Adds a server, or replaces the one of that name.
    pub fn server(self, name: &str, address: &str, weight: u32) -> Self {
        let mut pool = self.without(name);
        let entry = format!("{{ name = {name:?}, address = {address:?}, weight = {weight} }}");
        pool.servers.push((name.into(), entry));
        pool
    }

    /// Adds a server that is placed by its address.
    pub fn unnamed(mut self, address: &str, weight: u32) -> Self {
        let entry = format!("{{ address = {address:?}, weight = {weight} }}");
        self.servers.push((address.into(), entry));
        self
    }

    pub fn zone(mut self, name: &str, zone: &str) -> Self {
        for (_, entry) in self.servers.iter_mut().filter(|(other, _)| other == name) {
            entry.insert_str(1, &format!(" zone = {zone:?},"));
        }
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.servers.retain(|(other, _)| other != name);
        self
    }

    pub fn reversed(mut self) -> Self {
        self.servers.reverse();
        self
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    pub fn listen(&self) -> String {
        self.settings["listen"].as_str().unwrap().into()
    }

    pub fn admin(&self) -> Option<&str> {
        self.process_settings.get("admin.listen")?.as_str()
    }

    /// For each key, the names of all servers in failover order, as `mcring route` gives them.
    pub fn routes(&self, keys: &[String]) -> Vec<Vec<String>> {
        let (mut config, mut input) =
            (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        write!(
            config,
            "{}",
            Self { others: Vec::new(), ..self.clone() }.unset("replicas").unset("spare")
        )
        .unwrap();
        input.write_all(keys.join("\n").as_bytes()).unwrap();
        let mut command = mcring();
        command.args(["route", "--count", &self.servers.len().to_string(), "--config"]);
        let output = output_of(command.arg(config.path()).stdin(input.reopen().unwrap()));
        output.lines().map(|line| line.split('\t').skip(1).map(String::from).collect()).collect()
    }

    /// `count` keys whose failover order begins with the servers in `order`.
    pub fn keys_routed(&self, order: &[&str], count: usize) -> Vec<String> {
        let candidates = keys((count * 3 / 2 + 50) * self.servers.len().pow(order.len() as u32));
        let routes = self.routes(&candidates);
        let fitting =
            candidates.into_iter().zip(routes).filter(|(_, to)| to[..order.len()] == *order);
        let found: Vec<_> = fitting.map(|(key, _)| key).take(count).collect();
        assert_eq!(found.len(), count, "too few keys go to {order:?}");
        found
    }

    pub fn keys_of(&self, owner: &str, count: usize) -> Vec<String> {
        self.keys_routed(&[owner], count)
    }

    pub fn key_of(&self, owner: &str) -> String {
        self.keys_of(owner, 1).remove(0)
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (key, value) in &self.process_settings {
            writeln!(out, "{key} = {value}")?;
        }
        writeln!(out, "[pools.{}]", self.name)?;
        for (key, value) in &self.settings {
            writeln!(out, "{key} = {value}")?;
        }
        if !self.settings.keys().any(|key| key.starts_with("discovery")) {
            writeln!(out, "servers = [")?;
            for (_, entry) in &self.servers {
                writeln!(out, "  {entry},")?;
            }
            writeln!(out, "]")?;
        }
        self.others.iter().try_for_each(|other| other.fmt(out))
    }
}
