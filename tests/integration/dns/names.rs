//! Servers that the file lists by name.

use std::time::{Duration, Instant};

use super::{Zone, hosts};
use crate::harness::{Dnsmasq, Pool, Proxy, eventually, keys};

#[test]
fn name_that_does_not_resolve_at_start_joins_later() {
    let (zone, mut dns) = (Zone::of(2), Dnsmasq::start(&hosts(&[("a", 0)])));
    let pool = zone.pool(&["a", "b"], &dns);
    let (proxy, kb) = (Proxy::start(&pool), pool.keys_of("b", 1));
    let ejection = proxy.wait_for("server ejected server=b");
    assert!(ejection.contains("b.example"), "{ejection}");
    let mut client = proxy.client();
    client.set(&kb[0], "on a stand-in");

    dns.serve(&hosts(&[("a", 0), ("b", 1)]));
    proxy.wait_for("server readmitted server=b");
    client.set(&kb[0], "at home");
    assert_eq!(zone.held(1, &kb), kb);
    assert_eq!(proxy.logged("name does not resolve server=b"), 1);
}

#[test]
fn name_that_takes_five_seconds_delays_no_other_and_joins_later() {
    let (zone, dns) = (Zone::of(2), Dnsmasq::start(&hosts(&[("a", 0), ("slow", 1)])));
    let slow = dns.delayed("slow", Duration::from_secs(5));
    let pool = zone
        .pool(&["a", "slow"], &dns)
        .asking(&[slow])
        .set("timeout", "3s")
        .set("health.eject_after", 1);
    let (ka, kb) = (pool.keys_of("a", 1), pool.keys_of("b", 1));
    let proxy = Proxy::start(&pool);
    let mut client = proxy.client();
    client.set(&ka[0], "value");
    assert_eq!(proxy.logged("server ejected"), 0, "a was served before b had even timed out");

    proxy.wait_for("server readmitted server=b");
    client.set(&kb[0], "value");
    assert_eq!((zone.held(0, &ka), zone.held(1, &kb)), (ka, kb));
    assert_eq!(proxy.logged("server=a"), 0);
}

#[test]
fn traffic_follows_a_name_from_an_address_that_hangs_and_stays_when_dns_goes_down() {
    let (zone, mut dns) = (Zone::of(3), Dnsmasq::start(&hosts(&[("a", 0), ("b", 1)])));
    let (proxy, keys) = (Proxy::start(&zone.pool(&["a", "b"], &dns)), keys(200));
    let mut client = proxy.client();
    client.set_all(&keys, "old");
    let (on_a, on_b) = (zone.held(0, &keys), zone.held(1, &keys));

    zone.servers[1].freeze();
    dns.serve(&hosts(&[("a", 0), ("b", 2)]));
    proxy.wait_for("server has a new address server=b");
    assert_eq!(client.count(&keys, "old"), on_a.len());
    client.set_all(&keys, "new");
    assert_eq!((zone.held(0, &keys), zone.held(2, &keys)), (on_a, on_b));

    dns.kill();
    proxy.wait_for("name does not resolve server=b");
    // The second client is on the other worker, which has yet to connect.
    assert_eq!((client.count(&keys, "new"), proxy.client().count(&keys, "new")), (200, 200));
    assert_eq!(proxy.logged("server ejected") + proxy.logged("handover"), 0);
}

#[test]
fn failure_brings_the_next_look_up_forward() {
    let for_an_hour = |index| [hosts(&[("a", index)]), vec!["local-ttl=3600".into()]].concat();
    let (mut zone, mut dns) = (Zone::of(2), Dnsmasq::start(&for_an_hour(0)));
    let (start, proxy) = (Instant::now(), Proxy::start(&zone.pool(&["a"], &dns)));
    proxy.client().set("k", "value");

    dns.serve(&for_an_hour(1));
    zone.servers[0].kill();
    proxy.wait_for("server has a new address server=a");
    assert!(start.elapsed() < Duration::from_secs(25), "it was the look-up that is due at 30 s");
    eventually("the new address serves", || proxy.client().try_set("k", "value") == "STORED");
}

#[test]
fn name_with_several_addresses_keeps_to_one_in_whatever_order_they_come() {
    let (zone, mut dns) = (Zone::of(3), Dnsmasq::start(&hosts(&[("a", 1), ("a", 2)])));
    let (proxy, keys) = (Proxy::start(&zone.pool(&["a"], &dns)), keys(100));
    let mut client = proxy.client();
    client.set_all(&keys, "value");

    dns.serve(&hosts(&[("a", 0), ("a", 2), ("a", 1)]));
    dns.wait_until_asked_again("[A] a.example");
    assert_eq!((client.count(&keys, "value"), proxy.client().count(&keys, "value")), (100, 100));
    assert_eq!(proxy.logged("server has a new address"), 0);
}

#[test]
fn ejected_server_moves_to_another_of_its_addresses() {
    let (mut zone, dns) = (Zone::of(2), Dnsmasq::start(&hosts(&[("a", 0), ("a", 1)])));
    zone.servers[0].kill();
    let (proxy, keys) = (Proxy::start(&zone.pool(&["a"], &dns)), keys(10));
    proxy.client().set_all(&keys, "value");
    assert_eq!(zone.held(1, &keys), keys);

    zone.servers[0].restart();
    zone.servers[1].kill();
    proxy.wait_for("server readmitted server=a");
    proxy.client().set_all(&keys, "value");
    assert_eq!(zone.held(0, &keys), keys);
}

#[test]
fn name_that_returns_to_an_earlier_address_brings_no_old_value() {
    let (zone, mut dns) = (Zone::of(2), Dnsmasq::start(&hosts(&[("a", 0)])));
    let proxy = Proxy::start(&zone.pool(&["a"], &dns));
    let mut client = proxy.client();
    client.set("k", "old");
    dns.serve(&hosts(&[("a", 1)]));
    proxy.wait_for("server has a new address");
    client.set("k", "new");

    dns.serve(&hosts(&[("a", 0)]));
    proxy.wait_for("server has a new address");
    assert_eq!(client.get("k"), None);
    eventually("it is flushed", || zone.servers[0].client().get("k").is_none());
    client.set("k", "newest");
    assert_eq!(client.get("k").unwrap(), "newest");
}

#[test]
fn name_that_leads_to_the_pools_own_listener_is_not_followed() {
    let dns = Dnsmasq::start(&[Dnsmasq::host("a.example", "127.0.0.1")]);
    let pool = Pool::new([]).asking(&[dns.address()]).quick_health();
    let proxy = Proxy::start(&pool.clone().server("a", &format!("a.example:{}", pool.port()), 1));
    let ejection = proxy.wait_for("server ejected server=a");
    assert!(ejection.contains("own listener"), "{ejection}");
    proxy.client().assert_fails("delete k");
}
