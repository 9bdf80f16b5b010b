//! A cluster grows, shrinks, replaces a node, and is made anew.

use serde_json::Value;

use super::{Endpoint, framed};
use crate::{
    dns::{
        Zone,
        discovery::{THREE, assert_handed_over, in_full, warm},
        hosts, ip,
    },
    harness::{Dnsmasq, Port, Proxy, eventually, mcring, output_of},
};

#[test]
fn growth_and_shrinkage_keep_every_hit_and_place_keys_as_a_file_would() {
    let (zone, dns) = (Zone::of(3), Dnsmasq::start(&[]));
    let endpoint = Endpoint::listing(1, &zone.nodes(&THREE[..2]));
    let (proxy, keys) = warm(&endpoint.pool(&dns));
    zone.assert_placed(&keys, &in_full(&THREE[..2]));
    for (version, nodes) in [(2, &THREE[..]), (3, &THREE[1..])] {
        assert_handed_over(&proxy, &keys, || endpoint.list(version, &zone.nodes(nodes)));
        zone.assert_placed(&keys, &in_full(nodes));
    }
    proxy.wait_for(&format!("can be switched off server={}", zone.address("a.example")));
    assert_eq!(proxy.logged("WARN"), 0);
}

#[test]
fn proxies_that_hear_different_versions_are_one_fleet() {
    // The second proxy hears of `c` only from its fleet, and finds it by DNS.
    let (zone, dns) = (Zone::of(3), Dnsmasq::start(&hosts(&THREE[2..])));
    let endpoint = Endpoint::listing(2, &zone.nodes(&THREE));
    let (first, keys) = warm(&endpoint.pool(&dns));
    endpoint.list(1, &zone.nodes(&THREE[..2]));
    let second = Proxy::start(&endpoint.pool(&dns));
    second.wait_for("edit is waiting for the rest of the fleet");
    assert_eq!(second.client().count(&keys, "warm"), keys.len());
    assert_eq!(first.logged("servers changed"), 0);
}

#[test]
fn memorystore_nodes_keep_their_order_and_their_zone_through_the_grace_period() {
    let (zone, admin) = (Zone::of(4), Port::claim());
    let dns = Dnsmasq::start(&hosts(&[("west", 3)]));
    let endpoint = Endpoint::listing(0, "");
    // Google's own test server hangs up in place of the END.
    let list = |version, indices: &[usize]| {
        let node = |&index| format!("{0}|{0}|{1}", ip(index), zone.port.number());
        let reply = framed(version, &Vec::from_iter(indices.iter().map(node)).join(" "));
        endpoint.follow(move |request| {
            request.reply(reply.strip_suffix("END\r\n").unwrap());
            request.close();
        });
    };
    let pool = endpoint.pool(&dns).unset("discovery.elasticache").unset("discovery.grace");
    let pool = pool.set("placement", "dalli").set_process("admin.listen", admin.address());
    let with_grace = |grace: &str| {
        let (cluster, west) = (endpoint.server.address(), zone.address("west.example"));
        let first = toml::toml! { elasticache = cluster zone = "a" grace = grace };
        pool.clone().set("discovery", vec![first, toml::toml! { addresses = west zone = "b" }])
    };
    let expect = |servers: &[(usize, &str)]| {
        let expected = servers.iter().map(|&(index, it)| [zone.address(&ip(index)), it.into()]);
        eventually(&format!("the servers are {servers:?}"), || {
            let status =
                output_of(mcring().args(["status", "--json", "--admin", &admin.address()]));
            let status: Value = serde_json::from_str(&status).unwrap();
            let shown = status["pools"][0]["servers"].as_array().unwrap().iter();
            let shown = shown.map(|it| ["name", "zone"].map(|key| it[key].as_str().unwrap()));
            shown.eq(expected.clone())
        });
    };
    let missing = zone.address(&ip(0));

    list(1, &[2, 0, 1]);
    let proxy = Proxy::start(&with_grace("1h"));
    expect(&[(3, "b"), (2, "a"), (0, "a"), (1, "a")]);
    list(2, &[2, 1]);
    proxy.wait_for(&format!("server is missing from the cluster server={missing} grace=1h"));
    expect(&[(3, "b"), (2, "a"), (0, "a"), (1, "a")]);
    proxy.reload(with_grace("1ms"));
    proxy.wait_for(&format!("server is dropped, since the cluster server={missing}"));
    expect(&[(3, "b"), (2, "a"), (1, "a")]);
}

#[test]
fn replaced_node_keeps_its_keys_at_the_address_in_the_list_though_dns_lags() {
    let (zone, dns) = (Zone::of(3), Dnsmasq::start(&hosts(&THREE)));
    let endpoint = Endpoint::listing(1, &zone.nodes(&THREE[..2]));
    let (proxy, keys) = warm(&endpoint.pool(&dns));
    let after = [("a", 0), ("b", 2)];
    endpoint.list(2, &zone.nodes(&after));
    proxy.wait_for(&format!("server has a new address address={}", zone.address(&ip(2))));
    proxy.client().set_all(&keys, "again");
    zone.assert_placed(&keys, &in_full(&after));
    assert_eq!(proxy.logged("servers changed"), 0);
}

#[test]
fn dns_finds_a_node_with_no_address_and_one_that_is_replaced_while_the_endpoint_is_down() {
    let (mut zone, dns) = (Zone::of(3), Dnsmasq::start(&hosts(&[("a", 0), ("b", 2)])));
    let nodes = format!("a.example||{} {}", zone.port.number(), zone.nodes(&[("b", 1)]));
    let endpoint = Endpoint::listing(1, &nodes);
    let (proxy, keys) = warm(&endpoint.pool(&dns));
    zone.assert_placed(&keys, &in_full(&THREE[..2]));
    endpoint.follow(|request| request.close());
    zone.servers[1].kill();
    proxy.wait_for(&format!("server has a new address address={}", zone.address(&ip(2))));
}

#[test]
fn older_version_is_not_believed_even_after_a_reload_until_the_cluster_is_made_anew() {
    let (mut zone, dns) = (Zone::of(3), Dnsmasq::start(&[]));
    let endpoint = Endpoint::listing(7, &zone.nodes(&THREE[..2]));
    let pool = endpoint.pool(&dns);
    let (proxy, keys) = warm(&pool);
    endpoint.list(1, &zone.nodes(&THREE[2..]));
    proxy.wait_for("version 1 of the list is older than version 7");
    proxy.reload(pool.set("connections", 2));
    proxy.wait_for("version 1 of the list is older than version 7");
    assert_eq!(proxy.client().count(&keys, "warm"), keys.len());
    assert_eq!(proxy.logged("servers changed"), 0);

    zone.servers[..2].iter_mut().for_each(|server| server.kill());
    proxy.wait_for("made anew version=1 before=7");
    eventually("the new node serves", || proxy.client().try_set("key", "new") == "STORED");
    assert_eq!(zone.servers[2].client().get("key").unwrap(), "new");
}

#[test]
fn nodes_are_asked_when_the_endpoint_lags() {
    let dns = Dnsmasq::start(&[]);
    let [node, newcomer] = [(); 2].map(|()| Endpoint::listing(0, ""));
    let entry =
        |name, node: &Endpoint| format!("{name}|{}", node.server.address().replace(':', "|"));
    let endpoint = Endpoint::listing(5, &entry("a.example", &node));
    let proxy = Proxy::start(&endpoint.pool(&dns).set("fleet", false).set("shared_servers", true));
    eventually("it has one server", || proxy.client().stat("servers") == 1);
    node.list(6, &[entry("a.example", &node), entry("b.example", &newcomer)].join(" "));
    endpoint.list(4, &entry("b.example", &newcomer));
    proxy.wait_for("handover finished");
    assert_eq!((proxy.client().stat("servers"), proxy.logged("discovery failed")), (2, 0));
}
