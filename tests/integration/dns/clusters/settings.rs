//! The file of a pool that follows a cluster: its TLS and login, its edits, and what the commands say of it.

use std::fs;

use tempfile::TempDir;

use super::{Endpoint, following};
use crate::{
    dns::{Zone, discovery::warm, hosts, ip},
    harness::{Authority, Dnsmasq, Login, Memcached, Proxy, eventually, mcring},
};

#[test]
fn endpoint_and_nodes_get_the_pools_tls_and_login_under_their_own_names() {
    let (authority, login) = (Authority::new(), Login::new("sesame"));
    let [(endpoint, endpoint_port), (node, node_port)] = ["cache.cfg.example", "a.example"]
        .map(|name| Memcached::with_tls(&authority.issue(name), &login.flags()));
    let list = format!("1\na.example|127.0.0.1|{}\n", node_port.number());
    login.enter(endpoint.client()).set("AmazonElastiCache:cluster", &list);
    // Nothing listens at the name's other address.
    let records = ["127.0.0.1", "127.0.0.3"].map(|ip| Dnsmasq::host("cache.cfg.example", ip));
    let dns = Dnsmasq::start(&records);
    let pool = following(&format!("cache.cfg.example:{}", endpoint_port.number()), &dns);
    let pool = pool.set("server_tls.ca", authority.path());
    let proxy = Proxy::start(&pool);
    assert!(proxy.wait_for("discovery failed").contains("set server_auth"));

    proxy.reload(pool.server_auth(&login));
    eventually("the node serves", || proxy.client().try_set("key", "value") == "STORED");
    assert_eq!(login.enter(node.client()).get("key").unwrap(), "value");
}

#[test]
fn edit_to_a_list_of_the_same_names_moves_no_key_and_leaves_them_to_dns() {
    let (zone, dns) = (Zone::of(3), Dnsmasq::start(&hosts(&[("a", 0), ("b", 2)])));
    let endpoint = Endpoint::listing(1, &zone.nodes(&[("a", 0), ("b", 1)]));
    let pool = endpoint.pool(&dns);
    let (proxy, keys) = warm(&pool);
    let listed = pool.unset("discovery.elasticache").unset("discovery.grace");
    proxy.reload(
        listed.unnamed(&zone.address("a.example"), 1).unnamed(&zone.address("b.example"), 1),
    );
    proxy.wait_for(&format!("server has a new address address={}", zone.address(&ip(2))));
    assert_eq!(proxy.client().count(&keys, "warm"), zone.held(0, &keys).len());
    assert_eq!(proxy.logged("handover started"), 0);
}

/// Whether the command succeeds on a file with this `discovery`, and all that it prints.
fn run(arguments: &str, discovery: &str) -> (bool, String) {
    let folder = TempDir::new().unwrap();
    let file = format!("[pools.main]\nlisten = '127.0.0.1:11211'\ndiscovery = {discovery}\n");
    fs::write(folder.path().join("a.toml"), file).unwrap();
    let output = mcring().args(arguments.split(' ')).current_dir(&folder).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn commands_describe_the_pool_and_ask_nobody() {
    const NODES: &str = "the nodes of the cluster at cache.cfg.example:11211";
    for (arguments, succeeds, expected) in [
        ("check --config a.toml", true, NODES),
        ("route --config a.toml key", false, NODES),
        ("plan a.toml a.toml", true, "which plan does not ask"),
    ] {
        let (succeeded, text) = run(arguments, "{ elasticache = 'cache.cfg.example' }");
        assert!(succeeded == succeeds && text.contains(expected), "{arguments}: {text}");
    }
}

#[test]
fn check_refuses_what_is_not_one_endpoint() {
    for (discovery, expected) in [
        ("{ elasticache = 'unix:/run/mc.sock' }", "expected a cluster's configuration endpoint"),
        ("{ elasticache = 'a.example:0' }", "expected a cluster's configuration endpoint"),
        ("{ elasticache = 'a.example', srv = 'b.example' }", "or elasticache alone"),
        (
            "[{ elasticache = 'a.example' }, { elasticache = 'A.example.:11211' }]",
            "duplicate source",
        ),
    ] {
        let (succeeded, text) = run("check --config a.toml", discovery);
        assert!(!succeeded && text.contains("a.toml:3:") && text.contains(expected), "{text}");
    }
}
