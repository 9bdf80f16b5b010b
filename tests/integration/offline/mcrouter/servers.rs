//! Pools, their servers, and where keys are placed on them.

use std::fs;

use serde_json::{Value, json};
use toml::toml;

use super::{Converted, Folder, convert};

fn one_pool(pool: Value) -> Value {
    json!({"pools": {"a": pool}, "route": "PoolRoute|a"})
}

#[test]
fn an_imported_file_places_keys_where_mcrouter_did() {
    let vector = |name: &str| {
        fs::read(format!("{}/tests/vectors/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
    };
    for (name, function) in [
        ("ch3-equal3", "Ch3"),
        ("ch3-salt-equal17", "Ch3"),
        ("ch3-salt-starved", "WeightedCh3"),
        ("ch3-weighted", "WeightedCh3"),
        ("crc32-salt-equal7", "Crc32"),
    ] {
        let recorded: Value =
            serde_json::from_slice(&vector(&format!("mcrouter-{name}.json"))).unwrap();
        let column = |key| {
            Vec::from_iter(
                recorded["servers"].as_array().unwrap().iter().map(|server| &server[key]),
            )
        };
        let hash = json!({"hash_func": function, "salt": recorded["salt"].as_str().unwrap_or(""), "weights": column("weight")});
        let route = json!({"type": "PoolRoute", "pool": {"name": "a", "servers": column("address")}, "hash": hash});
        let folder = Folder::new()
            .with("file", json!({"route": route}).to_string())
            .with("stdin", vector("keys.txt"));
        let routed = Converted::new(folder, "file").folder.run("route -c mcring.toml").success();
        let found: Vec<_> = routed.lines().map(|line| line.rsplit('\t').next().unwrap()).collect();
        let (addresses, owners) = (column("address"), recorded["owners"].as_array().unwrap());
        let owners: Vec<_> = owners
            .iter()
            .map(|owner| addresses[owner.as_u64().unwrap() as usize].as_str().unwrap())
            .collect();
        assert_eq!(found, owners, "{name}");
    }
}

#[test]
fn a_pools_settings_carry_over_and_are_inherited() {
    let servers = ["[::1]:1:ascii:ssl", "b.example:2:ascii"];
    let mut file = one_pool(
        json!({"inherit": "base", "servers": servers, "weights": [1, 0.25], "region": "eu"}),
    );
    file["pools"]["base"] = json!({"servers": [], "server_timeout": 250, "use_ssl": true});
    let expected = toml! {
        [a]
        placement = "mcrouter-ch3"
        servers = [{ address = "[::1]:1", weight = 1.0 }, { address = "b.example:2", weight = 0.25 }]
        timeout = "250ms"
        server_tls = {}
        health.on_eject = "fail"
    };
    let ran = super::import(&file);
    super::assert_in_order(&ran.err, "\"region\" of pool \"a\" is dropped…uses TLS");
    let mut pools = ran.success().parse::<toml::Table>().unwrap().remove("pools").unwrap();
    pools["a"].as_table_mut().unwrap().remove("listen");
    assert_eq!(pools, expected.into());
}

#[test]
fn the_last_server_takes_the_place_of_one_that_is_listed_again() {
    let converted = convert(one_pool(
        json!({"servers": ["a.example:1", "A.example:1", "unix:/b:ascii", "[c.example]:1"]}),
    ));
    assert_eq!(
        converted.pools["a"]["servers"],
        vec!["a.example:1", "c.example:1", "unix:/b"].into()
    );
    assert!(converted.notes.contains("listed again") && converted.notes.contains("some keys move"));
}

#[test]
fn a_name_for_dns_becomes_discovery() {
    let mut file = one_pool(json!({"servers": ["dnssrv:_mc._tcp.example"]}));
    convert(&file).assert(
        toml! { a = { discovery = { srv = "_mc._tcp.example" }, health = { on_eject = "fail" } } },
        "in DNS",
    );
    file["route"] = json!("AllSyncRoute|Pool|a");
    convert(&file).assert(
        toml! { a = { discovery = { srv = "_mc._tcp.example" }, replicas = "all" } },
        "in DNS",
    );
}

#[test]
fn text_from_the_file_stays_text() {
    let text = "x\"]\n[pools.evil]\r\u{1B}[2J\u{202E}'''";
    let pool = |name: &str, host: &str| json!({"name": name, "servers": [format!("{host}.example:1"), format!("{host}.example:2")], text: 1});
    let route = |pool| json!({"type": "PoolRoute", "pool": pool, "hash": {"salt": text}});
    let policies = json!({"\"}]#": route(pool("", "b")), "c": route(pool(&"é".repeat(300), "c"))});
    let converted = convert(
        json!({"route": {"type": "PrefixSelectorRoute", "policies": policies, "wildcard": route(pool(text, "a"))}}),
    );
    assert_eq!(converted.pools.len(), 3);
    assert!(converted.pools.values().all(|pool| pool["salt"].as_str() == Some(text)));
    assert!(converted.notes.lines().all(|line| line.starts_with("warning: file:1: ")));
    let printed = converted.folder.read("mcring.toml") + &converted.notes;
    assert!(!printed.contains(['\r', '\u{1B}', '\u{202E}']), "{printed:?}");
}
