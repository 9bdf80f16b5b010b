//! Random trees of handles, against a model of where mcrouter stores a key.

use std::{collections::BTreeSet, path::Path};

use fastrand::Rng;
use serde_json::{Value, json};

use super::{McrouterFlags, convert};
use crate::config::{Config, PoolConfig};

/// The servers of each pool, by port. The last two pools overlap others.
const POOLS: [&[u16]; 6] = [&[1], &[2], &[3, 4], &[5, 6, 7], &[8, 9], &[4, 5]];
const KEYS: [&str; 6] = ["one", "two", "p:three", "p:four", "p:q:five", "six"];

fn route(rng: &mut Rng, depth: u8) -> Value {
    let pool = rng.usize(..POOLS.len()).to_string();
    let (kind, salt) = (rng.u8(..if depth == 0 { 2 } else { 13 }), ["", "", "x"][rng.usize(..3)]);
    let mut child = || route(rng, depth.saturating_sub(1));
    let spread = |kind| json!({"type": kind, "children": format!("Pool|{pool}")});
    match kind {
        0 => json!({"type": "PoolRoute", "pool": pool, "hash": {"salt": salt}}),
        1 => spread(if salt.is_empty() { "AllSyncRoute" } else { "FailoverRoute" }),
        2 => json!({"type": "AllSyncRoute", "children": [child(), child()]}),
        3 => json!({"type": "FailoverRoute", "children": [child(), child()]}),
        4 => json!({"type": "HashRoute", "children": [child(), child()], "salt": salt}),
        5 => json!({"type": "RandomRoute", "children": [child(), child()]}),
        6 => json!({"type": "WarmUpRoute", "cold": child(), "warm": child()}),
        7 => json!({"type": "ModifyExptimeRoute", "target": child(), "exptime": 9}),
        8 => {
            json!({"type": "PrefixSelectorRoute", "policies": {"p:": child(), "p:q:": child()}, "wildcard": child()})
        }
        9 => {
            let shadow =
                json!({"target": child(), "index_range": [0, 9], "key_fraction_range": [0, 1]});
            json!({"type": "PoolRoute", "pool": pool, "shadows": [shadow]})
        }
        10 => {
            let copies = json!([route(rng, 0), route(rng, 0), route(rng, 0)]);
            json!({"type": "AllSyncRoute", "children": copies})
        }
        _ => {
            json!({"type": "OperationSelectorRoute", "operation_policies": {"get": child(), "delete": child()}, "default_policy": child()})
        }
    }
}

/// The position that Ch3 chooses.
fn position(key: &str, salt: &Value, count: usize) -> usize {
    let servers: Vec<_> = (1..=count).map(|port| format!("a.example:{port}")).collect();
    let toml = format!(
        "[pools.a]\nlisten = '127.0.0.1:1'\nplacement = 'mcrouter-ch3'\nservers = {servers:?}"
    );
    let pool = &Config::parse(toml.as_bytes(), Path::new("model")).unwrap().pools[0];
    pool.placement().owner(format!("{key}{}", salt.as_str().unwrap_or_default()).as_bytes())
}

/// The ports of the servers that mcrouter may send a `set` of `key` to, while all are up.
fn stored(route: &Value, key: &str) -> BTreeSet<u16> {
    let ports = |name: &Value| {
        POOLS[name.as_str().unwrap().trim_start_matches("Pool|").parse::<usize>().unwrap()]
    };
    let children = match &route["children"] {
        Value::Array(children) => children.iter().map(|child| stored(child, key)).collect(),
        Value::Null => Vec::new(),
        pool => ports(pool).iter().map(|&port| [port].into()).collect(),
    };
    match route["type"].as_str().unwrap() {
        "PoolRoute" => {
            let ports = ports(&route["pool"]);
            [ports[position(key, &route["hash"]["salt"], ports.len())]].into()
        }
        "HashRoute" => children[position(key, &route["salt"], 2)].clone(),
        "FailoverRoute" => children[0].clone(),
        "WarmUpRoute" => stored(&route["cold"], key),
        "ModifyExptimeRoute" => stored(&route["target"], key),
        "OperationSelectorRoute" => stored(&route["default_policy"], key),
        "PrefixSelectorRoute" => {
            let prefix = ["p:q:", "p:"].into_iter().find(|prefix| key.starts_with(prefix));
            stored(prefix.map_or(&route["wildcard"], |prefix| &route["policies"][prefix]), key)
        }
        _ => children.into_iter().flatten().collect(),
    }
}

/// The pool that answers a write of `key`.
fn pool_of<'a>(config: &'a Config, key: &str) -> &'a PoolConfig {
    let listening = config.pools.iter().find(|pool| pool.listen.is_some()).unwrap();
    let matching = listening.routes.iter().filter(|route| key.starts_with(&route.prefix));
    let name = matching
        .max_by_key(|route| route.prefix.len())
        .map_or(&listening.name, |route| &route.pools[0].pool);
    config.pools.iter().find(|pool| pool.name == *name).unwrap()
}

#[test]
fn any_tree_converts_and_keeps_its_keys_and_servers_or_says_otherwise() {
    let address = |port: &u16| format!("a.example:{port}");
    let pools = POOLS.iter().enumerate().map(|(name, ports)| {
        (name.to_string(), json!({"servers": Vec::from_iter(ports.iter().map(address))}))
    });
    let (pools, mut warm, mut joined) = (Value::from_iter(pools), 0, 0);
    let trees = 150;
    for seed in 0..trees {
        let route = route(&mut Rng::with_seed(seed), 1 + seed as u8 % 3);
        let text = json!({"pools": pools, "route": route}).to_string();
        let flags = McrouterFlags { keep_pools: seed % 5 == 0, ..McrouterFlags::default() };
        let imported = convert(&text, Path::new("file"), &flags)
            .unwrap_or_else(|error| panic!("{error}: {route}"));
        let (toml, notes) = (imported.toml.unwrap(), imported.differences.join("\n"));
        for (name, ports) in POOLS.iter().enumerate() {
            let is_told = |port| {
                toml.contains(&address(port))
                    || notes.contains(&format!("pool \"{name}\" is left out"))
            };
            assert!(ports.iter().all(is_told), "{route}\n{toml}");
        }
        if notes.contains("cold") || notes.contains("some keys move") {
            continue;
        }
        warm += 1;
        let config = Config::parse(toml.as_bytes(), Path::new("file")).unwrap();
        for key in KEYS {
            let (pool, stored) =
                (pool_of(&config, key), Vec::from_iter(stored(&route, key).iter().map(address)));
            if pool.scheme.owners.is_some() {
                // The owner is warm, each of mcrouter's copies still has the key, and no other pool has its servers.
                let copies = pool.placement().copies(key.as_bytes());
                let copies = Vec::from_iter(copies.iter().map(|&server| &pool.servers[server]));
                let zones = BTreeSet::from_iter(pool.servers.iter().map(|server| &server.zone));
                assert!(stored.contains(&copies[0].label), "{key} in {route}\n{toml}");
                assert_eq!(BTreeSet::from_iter(copies.iter().map(|server| &server.zone)), zones);
                assert!(!flags.keep_pools && !pool.shared_servers, "{route}\n{toml}");
                joined += 1;
                continue;
            }
            let mut copies = match pool.copies() == pool.servers.len() {
                true => Vec::from_iter(0..pool.copies()),
                false => pool.placement().failover(key.as_bytes()).take(pool.copies()).collect(),
            }
            .into_iter();
            assert!(
                copies.any(|server| stored.contains(&pool.servers[server].label)),
                "{key} in {route}\n{toml}"
            );
        }
    }
    assert!(warm > trees * 2 / 3, "only {warm} were warm");
    assert!(joined > 30, "only {joined} keys were in joined copies");
}
