//! A server is known by its process, and not by its address.

use super::{
    Zone,
    discovery::{THREE, addresses, by_srv, warm},
    hosts,
};
use crate::harness::{Cluster, Dnsmasq, Memcached, Proxy, eventually, keys};

/// Puts somebody else's server, with items of its own under `keys`, in the place of `server`.
fn replace_by_stranger(server: &mut Memcached, keys: &[String]) {
    server.restart();
    server.client().set_all(keys, "theirs");
}

#[track_caller]
fn assert_left_alone(stranger: &Memcached, proxy: &Proxy, keys: &[String]) {
    assert_eq!(proxy.client().count(keys, "theirs"), 0);
    assert_eq!(stranger.client().count(keys, "theirs"), keys.len());
}

#[test]
fn names_that_swap_addresses_bring_no_old_value_back() {
    let (mut zone, mut dns) = (Zone::of(2), Dnsmasq::start(&hosts(&[("a", 0), ("b", 1)])));
    let (proxy, keys) = warm(&zone.pool(&["a", "b"], &dns));
    dns.serve(&hosts(&[("a", 1), ("b", 0)]));
    (0..2).for_each(|_| drop(proxy.wait_for("server has a new address")));
    let mut client = proxy.client();
    eventually("all keys are overwritten", || {
        keys.iter().all(|key| client.try_set(key, "new") == "STORED")
    });
    zone.servers[0].kill();
    proxy.wait_for("server ejected server=b");
    assert_eq!(client.count(&keys, "warm"), 0);
}

#[test]
fn stranger_at_a_leaving_servers_address_is_never_read_swept_or_flushed() {
    let mut cluster = Cluster::with(|pool| pool.set("handover", "3s").quick_health());
    let (mut client, keys) = (cluster.client(), keys(300));
    client.set_all(&keys, "ours");
    cluster.edit(|pool| pool.without("c"));
    replace_by_stranger(cluster.server_mut("c"), &keys);

    assert_left_alone(cluster.server("c"), &cluster.proxy, &keys);
    for key in &keys {
        client.exchange(&format!("touch {key} 0\r\ndelete {key}\r\n"));
    }
    assert_eq!(client.ask("flush_all"), "OK");
    cluster.proxy.wait_for("handover finished");
    assert_left_alone(cluster.server("c"), &cluster.proxy, &keys);
}

#[test]
fn stranger_at_an_address_that_dns_has_dropped_is_left_alone() {
    let (mut zone, mut dns) = (Zone::of(2), Dnsmasq::start(&addresses(&[0, 1])));
    let (proxy, keys) = warm(&zone.by_addresses(&dns).set("discovery.grace", "3s"));
    dns.serve(&addresses(&[0]));
    proxy.wait_for("server is missing from DNS");
    replace_by_stranger(&mut zone.servers[1], &keys);
    proxy.wait_for("server ejected");
    assert_left_alone(&zone.servers[1], &proxy, &keys);
    proxy.wait_for("handover finished");
    assert_left_alone(&zone.servers[1], &proxy, &keys);
}

#[test]
fn stranger_that_came_before_dns_noticed_is_given_up_when_it_does() {
    let (mut zone, mut dns) = (Zone::of(2), Dnsmasq::start(&addresses(&[0, 1])));
    let (proxy, keys) = warm(&zone.by_addresses(&dns));
    zone.servers[1].restart();
    proxy.wait_for("server is a new process");
    zone.servers[1].client().set_all(&keys, "theirs");
    dns.serve(&addresses(&[0]));
    proxy.wait_for("handover finished");
    assert_left_alone(&zone.servers[1], &proxy, &keys);
}

#[test]
fn new_process_behind_a_name_that_has_gone_serves_once_the_name_is_back() {
    let (mut zone, mut dns) = (Zone::of(2), Dnsmasq::start(&hosts(&[("a", 0), ("b", 1)])));
    let (proxy, keys) = warm(&zone.pool(&["a", "b"], &dns));
    dns.serve(&hosts(&[("a", 0)]));
    proxy.wait_for("name does not resolve server=b");
    replace_by_stranger(&mut zone.servers[1], &keys);
    proxy.wait_for("server ejected server=b");
    assert_left_alone(&zone.servers[1], &proxy, &keys);

    dns.serve(&hosts(&[("a", 0), ("b", 1)]));
    proxy.wait_for("server readmitted server=b");
}

#[test]
fn stranger_that_came_just_before_an_edit_dropped_its_address_is_given_up() {
    let mut cluster = Cluster::with(|pool| pool.set("handover", "100ms").quick_health());
    let keys = keys(300);
    cluster.client().set_all(&keys, "ours");
    cluster.server_mut("c").restart();
    cluster.proxy.wait_for("server is a new process");
    cluster.server("c").client().set_all(&keys, "theirs");
    cluster.edit(|pool| pool.without("c"));
    assert_left_alone(cluster.server("c"), &cluster.proxy, &keys);
    cluster.proxy.wait_for("handover finished");
    assert_left_alone(cluster.server("c"), &cluster.proxy, &keys);
}

#[test]
fn stranger_behind_a_name_that_has_left_the_srv_records_is_left_alone() {
    let mut zone = Zone::of(3);
    let mut dns = Dnsmasq::start(&zone.services(&THREE));
    let (proxy, keys) = warm(&by_srv(&dns).set("discovery.grace", "1h"));
    dns.serve(&[zone.services(&THREE[..2]), hosts(&THREE[2..])].concat());
    proxy.wait_for("server is missing from DNS");
    replace_by_stranger(&mut zone.servers[2], &keys);
    proxy.wait_for("server ejected");
    assert_left_alone(&zone.servers[2], &proxy, &keys);
}
