//! A server that vanishes from DNS keeps its place for `discovery.grace`.

use std::time::{Duration, Instant};

use super::{
    SERVICE, Zone,
    discovery::{THREE, addresses, by_srv, in_full, warm},
    hosts, ip,
};
use crate::harness::{Dnsmasq, Memcached, Proxy, eventually};

const TWO: [(&str, usize); 2] = [("a", 0), ("c", 2)];
const MISSING: &str = "server is missing from DNS";
const BACK: &str = "server is back in DNS";
const DROPPED: &str = "server is dropped";

#[test]
fn server_whose_records_come_and_go_serves_on_by_default() {
    let zone = Zone::of(3);
    let mut dns = Dnsmasq::start(&zone.services(&THREE));
    let (proxy, keys) = warm(&by_srv(&dns).unset("discovery.grace"));
    let b = zone.address("b.example");
    for _ in 0..2 {
        dns.serve(&zone.services(&TWO));
        proxy.wait_for(&format!("{MISSING} server={b}"));
        dns.wait_until_asked_again("[A] b.example");
        assert_eq!(proxy.client().count(&keys, "warm"), keys.len());
        dns.serve(&zone.services(&THREE));
        proxy.wait_for(&format!("{BACK} server={b}"));
    }
    assert_eq!(proxy.logged("servers changed") + proxy.logged("server ejected"), 0);
}

#[test]
fn pod_that_one_proxy_sees_missing_brings_no_deleted_value_back() {
    let mut zone = Zone::of(4);
    let [mut dns, mut other_dns] = [(); 2].map(|()| Dnsmasq::start(&zone.services(&THREE)));
    let [(proxy, keys), (other, _)] =
        [&dns, &other_dns].map(|dns| warm(&by_srv(dns).unset("discovery.grace").unset("handover")));

    zone.servers[1].kill();
    dns.serve(&zone.services(&TWO));
    proxy.wait_for(MISSING);
    proxy.wait_for("server ejected");
    other.wait_for("server ejected");
    proxy.client().set_all(&keys, "deleted");

    let after = zone.services(&[("a", 0), ("b", 3), ("c", 2)]);
    for (dns, proxy) in [(&mut dns, &proxy), (&mut other_dns, &other)] {
        dns.serve(&after);
        proxy.wait_for("server readmitted");
    }
    let mut client = other.client();
    keys.iter().for_each(|key| drop(client.ask(&format!("delete {key}"))));
    assert_eq!(proxy.client().count(&keys, "deleted"), 0);
    assert_eq!(proxy.logged("servers changed"), 0);
}

#[test]
fn newcomer_joins_at_once_and_in_order_while_another_is_missing() {
    let (zone, mut dns) = (Zone::of(3), Dnsmasq::start(&addresses(&[1, 2])));
    let pool = zone.by_addresses(&dns).set("discovery.grace", "1h");
    let pool = pool.set("placement", "twemproxy-modula");
    let (proxy, keys) = warm(&pool);
    dns.serve(&addresses(&[0, 2]));
    proxy.wait_for("handover finished");
    proxy.client().set_all(&keys, "again");

    dns.serve(&addresses(&[0, 1, 2]));
    let other = Proxy::start(&pool.twin());
    eventually("it has its servers", || other.client().stat("servers") == 3);
    assert_eq!(other.client().count(&keys, "again"), keys.len());
}

#[test]
fn missing_server_is_dropped_on_time_although_the_ttl_is_long() {
    let (zone, mut dns) = (Zone::of(2), Dnsmasq::start(&addresses(&[0, 1])));
    let (proxy, keys) = warm(&zone.by_addresses(&dns).set("discovery.grace", "3s"));
    let start = Instant::now();
    dns.serve(&[addresses(&[0]), vec!["local-ttl=3600".into()]].concat());
    proxy.wait_for(&format!("{DROPPED} server={}", zone.address(&ip(1))));
    assert!((3..28).contains(&start.elapsed().as_secs()), "after {:?}", start.elapsed());
    proxy.wait_for("handover finished");
    assert_eq!(zone.held(0, &keys), keys);
}

#[test]
fn failed_look_ups_drop_no_server_and_a_reload_keeps_its_time() {
    let (zone, mut dns) = (Zone::of(2), Dnsmasq::start(&addresses(&[0, 1])));
    let pool = zone.by_addresses(&dns).set("discovery.grace", "1h");
    let proxy = Proxy::start(&pool);
    eventually("it has its servers", || proxy.client().stat("servers") == 2);
    dns.serve(&addresses(&[0]));
    proxy.wait_for(MISSING);
    let missing = Instant::now();
    proxy.reload(pool.clone().set("connections", 2));
    dns.wait_until_asked_again("[A] cache.example");

    dns.serve(&[]);
    proxy.wait_for("discovery failed");
    proxy.reload(pool.set("discovery.grace", "3s"));
    eventually("the period is over", || missing.elapsed() > Duration::from_secs(3));
    dns.wait_until_asked_again("[A] cache.example");
    assert_eq!(proxy.client().stat("servers"), 2);

    dns.serve(&addresses(&[0]));
    proxy.wait_for(DROPPED);
    assert_eq!(proxy.logged(MISSING), 1, "the period began again");
}

#[test]
fn another_source_replaces_the_list_at_once() {
    let zone = Zone::of(3);
    let dns = Dnsmasq::start(&[zone.services(&THREE), addresses(&[0])].concat());
    let srv = by_srv(&dns).set("discovery.grace", "1h");
    let proxy = Proxy::start(&srv);
    let wait_for_servers =
        |count| eventually("the list is replaced", || proxy.client().stat("servers") == count);
    wait_for_servers(3);

    let bare = srv.unset("discovery.srv");
    let by_addresses = bare.clone().set("discovery.addresses", zone.address("cache.example"));
    proxy.reload(&by_addresses);
    wait_for_servers(1);
    let list = bare.unset("discovery.grace");
    proxy.reload(list.unnamed(&zone.address(&ip(1)), 1).unnamed(&zone.address(&ip(2)), 1));
    wait_for_servers(2);
    proxy.reload(&by_addresses);
    wait_for_servers(1);
    assert_eq!(proxy.logged(MISSING), 0);
}

#[test]
fn reserve_targets_wait_until_the_missing_ones_are_dropped() {
    let zone = Zone::of(2);
    let reserve = [vec![zone.service("b", 20)], hosts(&[("b", 1)])].concat();
    let mut dns = Dnsmasq::start(&[zone.services(&[("a", 0)]), reserve.clone()].concat());
    let pool = by_srv(&dns).set("discovery.grace", "1h");
    let (proxy, keys) = warm(&pool);
    dns.serve(&reserve);
    proxy.wait_for(MISSING);
    dns.wait_until_asked_again(&format!("[SRV] {SERVICE}"));
    assert_eq!(proxy.logged("servers changed"), 0);

    proxy.reload(pool.set("discovery.grace", "1s"));
    proxy.wait_for("handover finished");
    zone.assert_placed(&keys, &in_full(&[("b", 1)]));
}

#[test]
fn ipv4_and_ipv6_addresses_are_never_in_the_pool_together() {
    let mut zone = Zone::of(1);
    zone.servers.push(Memcached::at("[::1]", &zone.port, &[]));
    let six = vec![Dnsmasq::host("cache.example", "::1")];
    let mut dns = Dnsmasq::start(&six);
    let (proxy, keys) = warm(&zone.by_addresses(&dns).set("discovery.grace", "1h"));
    dns.serve(&[addresses(&[0]), six.clone()].concat());
    proxy.wait_for("handover finished");
    assert_eq!(zone.held(0, &keys), keys);

    dns.serve(&six);
    proxy.wait_for(&format!("{MISSING} server={}", zone.address(&ip(0))));
    dns.wait_until_asked_again("[AAAA] cache.example");
    assert_eq!(proxy.logged("servers changed"), 1);
}
