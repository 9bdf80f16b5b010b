//! Key prefixes, routing prefixes, and the flags that mcrouter's file lacks.

use serde_json::{Value, json};
use toml::toml;

use super::{Converted, Folder, by_command, convert, file, sharded};

fn with_routes(routes: Value) -> Folder {
    let pools = file(&Value::Null)["pools"].take();
    Folder::new().with("file", json!({"pools": pools, "routes": routes}).to_string())
}

#[test]
fn key_prefixes_become_routes() {
    let policies = json!({"s:": "PoolRoute|b", "s:a:": "PoolRoute|a", "no:": "NullRoute", "a b": "PoolRoute|c"});
    let changes =
        toml! { a.routes = [{ prefix = "s:", pool = "b" }, { prefix = "s:a:", pool = "a" }] };
    convert(file(
        &json!({"type": "PrefixSelectorRoute", "policies": policies, "wildcard": "PoolRoute|a"}),
    ))
    .assert(sharded("a b", changes), "\"no:\" reached no server…\"a b\" is dropped");
}

#[test]
fn a_selector_may_be_nested_and_need_no_wildcard() {
    let selector = json!({"type": "PrefixSelectorRoute", "policies": {"a:": "PoolRoute|a", "b:": "PoolRoute|b"}});
    let changes =
        toml! { a.routes = [{ prefix = "a:", pool = "a" }, { prefix = "b:", pool = "b" }] };
    convert(file(&by_command(selector.clone(), selector)))
        .assert(sharded("a b", changes), "keys that match no prefix");
}

#[test]
fn aliases_are_stripped_and_wildcards_write_to_every_route_that_they_match() {
    let selector = json!({"type": "PrefixSelectorRoute", "policies": {"s:": "PoolRoute|c"}, "wildcard": "PoolRoute|b"});
    let folder = with_routes(json!({"/eu/x/": "PoolRoute|a", "/us/x/": selector}));
    let changes = toml! {
        b.routes = [
            { prefix = "/*/*/", pool = ["b", "a"], strip = true },
            { prefix = "/*/*/s:", pool = ["c", "a"], strip = "/*/*/" },
            { prefix = "/*/x/", pool = ["b", "a"], strip = true },
            { prefix = "/*/x/s:", pool = ["c", "a"], strip = "/*/x/" },
            { prefix = "/eu/*/", pool = "a", strip = true },
            { prefix = "/eu/x/", pool = "a", strip = true },
            { prefix = "/us/*/", pool = "b", strip = true },
            { prefix = "/us/*/s:", pool = "c", strip = "/us/*/" },
            { prefix = "/us/x/", pool = "b", strip = true },
            { prefix = "/us/x/s:", pool = "c", strip = "/us/x/" },
            { prefix = "s:", pool = "c" },
        ]
    };
    Converted::new(folder, "file --route-prefix /us/x/")
        .assert(sharded("a b c", changes), "no longer refused");
}

#[test]
fn the_assumed_default_route_is_that_of_the_pool_that_all_read() {
    let folder = with_routes(json!([
        {"aliases": ["/far/x/"], "route": by_command(json!("PoolRoute|a"), json!("PoolRoute|b"))},
        {"aliases": ["/far/y/"], "route": "PoolRoute|b"},
        {"aliases": ["/near/x/"], "route": "PoolRoute|a"},
    ]));
    folder
        .run("import file --route-prefix /other/x/")
        .assert_refused(1, "file:1: no route has the alias /other/x/");
    folder.run("import file --route-prefix near").assert_refused(2, "/region/cluster/");
    let converted = Converted::new(folder, "file");
    assert!(converted.notes.contains("no routing prefix go to /near/x/"));
    let expected = toml! {
        routes = [
            { prefix = "/far/x/", pool = "b", read_from = "a", strip = true },
            { prefix = "/*/x/", pool = ["a", "b"], strip = true },
        ]
    };
    let routes = converted.pools["a"]["routes"].as_array().unwrap();
    assert!(
        expected["routes"].as_array().unwrap().iter().all(|route| routes.contains(route)),
        "{routes:?}"
    );
}

#[test]
fn a_pool_that_keeps_the_routing_prefix_is_sent_the_whole_key() {
    let mut file = file(&json!("PoolRoute|a"));
    file["pools"]["a"]["keep_routing_prefix"] = json!(true);
    let converted =
        Converted::new(Folder::new().with("file", file.to_string()), "file --route-prefix /eu/x/");
    let routes = converted.pools["a"]["routes"].as_array().unwrap();
    assert!(
        routes.len() == 4 && routes.iter().all(|route| route.get("strip").is_none()),
        "{routes:?}"
    );
}

#[test]
fn the_listener_is_on_loopback_and_avoids_the_servers_unless_it_is_given() {
    let file = json!({"pools": {"a": {"servers": ["localhost:5000", "127.0.0.1:5001"]}}, "route": "PoolRoute|a"});
    let converted = convert(file);
    assert_eq!(converted.pools["a"]["listen"].as_str(), Some("127.0.0.1:5002"));
    assert!(converted.notes.contains("listens on 127.0.0.1:5002"));
    let converted = Converted::new(converted.folder, "file --listen unix:/run/mc.sock");
    assert_eq!(converted.pools["a"]["listen"].as_str(), Some("unix:/run/mc.sock"));
}
