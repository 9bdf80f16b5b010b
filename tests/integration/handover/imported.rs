//! Taking warm servers over from mcrouter, with the file that `mcring import` prints.

use std::io::Write;

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::SHORT;
use crate::harness::{
    Memcached, Pool, Port, Proxy, eventually, keys, mcring, output_of, sidecar::index, under_load,
};

/// Each pool probes often, hands over quickly, and has a `timeout` that a loaded machine cannot reach.
fn import(file: &Value, port: &Port, flags: &[&str]) -> String {
    let mut json = NamedTempFile::new().unwrap();
    write!(json, "{file}").unwrap();
    let mut command = mcring();
    command.arg("import").arg(json.path()).args(["--listen", &port.address()]).args(flags);
    let settings = format!("timeout = '20s'\nhealth.interval = '50ms'\nhandover = '{SHORT}'");
    let toml =
        output_of(&mut command).replace("\nservers = [", &format!("\n{settings}\nservers = ["));
    format!("threads = 1\n{toml}")
}

fn serve(toml: &str, port: &Port) -> Proxy {
    let proxy = Proxy::spawn(toml, &port.address());
    proxy.wait_for("listening");
    proxy
}

fn pool(servers: &[Memcached]) -> Value {
    json!({"servers": Vec::from_iter(servers.iter().map(Memcached::address))})
}

/// Two sharded copies with their own salts. The first has the keys, and the second has been flushed for the switch.
struct Copies {
    first: Vec<Memcached>,
    second: Vec<Memcached>,
    keys: Vec<String>,
    port: Port,
    toml: String,
}

impl Copies {
    fn new() -> Self {
        let (first, second, keys) = (Memcached::several(3), Memcached::several(2), keys(300));
        // Recorded vectors show that this pool places keys as mcrouter does.
        let alone = Pool::new(first.iter().map(Memcached::address));
        let routes = alone.set("placement", "mcrouter-ch3").set("salt", "one").routes(&keys);
        let mut clients = Vec::from_iter(first.iter().map(Memcached::client));
        keys.iter().zip(routes).for_each(|(key, to)| clients[index(&to[0])].set(key, "old"));

        let copy = |pool, salt| json!({"type": "PoolRoute", "pool": pool, "hash": {"salt": salt}});
        let (a, b) = (copy("a", "one"), copy("b", "two"));
        let route = json!({
            "type": "OperationSelectorRoute",
            "operation_policies": {"get": {"type": "MissFailoverRoute", "children": [a, b]}},
            "default_policy": {"type": "AllSyncRoute", "children": [b, a]},
        });
        let file = json!({"pools": {"a": pool(&first), "b": pool(&second)}, "route": route});
        let port = Port::claim();
        Self { toml: import(&file, &port, &[]), first, second, keys, port }
    }

    /// Until each copy has every key once.
    #[track_caller]
    fn wait_until_whole(&self) {
        let mut all = self.keys.clone();
        all.sort();
        let is_whole = |copy: &Vec<Memcached>| {
            let items = copy.iter().flat_map(|server| server.client().get_all(&self.keys));
            let mut held = Vec::from_iter(items.map(|item| item.key));
            held.sort();
            held == all
        };
        eventually("both copies are whole", || is_whole(&self.first) && is_whole(&self.second));
    }
}

#[test]
fn sharded_copies_stay_warm_and_outlive_a_server_and_then_a_whole_copy() {
    let mut copies = Copies::new();
    let proxy = serve(&copies.toml, &copies.port);
    let mut client = proxy.client();
    // `gets` asks the owner alone.
    let from_owners = client.retrieve(&format!("gets {}", copies.keys.join(" ")));
    assert_eq!(from_owners.len(), copies.keys.len());
    copies.wait_until_whole();
    for server in &mut copies.first {
        server.kill();
        assert_eq!(client.count(&copies.keys, "old"), copies.keys.len());
    }
}

#[test]
fn sharded_copies_keep_every_hit_on_the_way_to_the_default_ring() {
    let copies = Copies::new();
    let proxy = serve(&copies.toml, &copies.port);
    copies.wait_until_whole();
    let stays =
        |line: &&str| !["placement", "salt", "owners"].iter().any(|it| line.starts_with(it));
    let mut client = proxy.client();
    under_load([|| assert_eq!(client.count(&copies.keys, "old"), copies.keys.len())], || {
        let ring = Vec::from_iter(copies.toml.lines().filter(stays)).join("\n");
        proxy.reload(ring + "\npoints_per_weight = 160");
        proxy.wait_for("handover finished");
    });
    copies.wait_until_whole();
}

#[test]
fn prefixes_aliases_a_spare_and_a_shadow_serve_traffic() {
    let mut servers = Memcached::several(5);
    let names = ["main", "sessions", "far", "gutter", "next"];
    let pools = Value::from_iter(names.into_iter().zip(servers.chunks(1).map(pool)));
    let shadow =
        json!({"target": "PoolRoute|next", "index_range": [0, 1], "key_fraction_range": [0, 1]});
    let near = json!({
        "type": "PrefixSelectorRoute",
        "policies": {"s:": {
            "type": "FailoverWithExptimeRoute",
            "normal": "PoolRoute|sessions", "failover": "PoolRoute|gutter", "failover_exptime": 100,
        }},
        "wildcard": {"type": "PoolRoute", "pool": "main", "shadows": [shadow]},
    });
    let routes = json!([
        {"aliases": ["/eu/a/", "/eu/b/"], "route": near},
        {"aliases": ["/us/a/"], "route": "PoolRoute|far"},
    ]);
    let (file, port) = (json!({"pools": pools, "routes": routes}), Port::claim());
    let proxy = serve(&import(&file, &port, &["--route-prefix", "/eu/a/"]), &port);
    let mut client = proxy.client();

    for (sent, stored, holders) in [
        ("plain", "plain", &["main", "next"][..]),
        ("s:1", "s:1", &["sessions"]),
        ("/eu/b/s:2", "s:2", &["sessions"]),
        ("/us/a/there", "there", &["far"]),
        ("/*/*/all", "all", &["main", "far", "next"]),
    ] {
        client.set(sent, "v");
        assert_eq!(client.get(sent).as_deref(), Some("v"), "{sent}");
        eventually(&format!("{sent} is on {holders:?} alone"), || {
            let has_it = |(_, server): &(_, &Memcached)| server.client().get(stored).is_some();
            names.iter().zip(&servers).filter(has_it).map(|(name, _)| name).eq(holders)
        });
    }

    servers[1].kill();
    proxy.wait_for("server ejected pool=sessions");
    client.set("s:1", "outage");
    assert_eq!(client.get("/eu/a/s:1").as_deref(), Some("outage"));
    servers[3].client().assert_ttl("s:1", 100);
}
