//! Pools that take their servers from DNS.

use std::time::{Duration, Instant};

use super::{SERVICE, Zone, hosts, ip};
use crate::harness::{Dnsmasq, Pool, Proxy, eventually, keys, under_load};

pub(super) const THREE: [(&str, usize); 3] = [("a", 0), ("b", 1), ("c", 2)];

impl Zone {
    /// An SRV record and an address for each of `names`.
    pub(super) fn services(&self, names: &[(&str, usize)]) -> Vec<String> {
        names.iter().map(|(name, _)| self.service(name, 10)).chain(hosts(names)).collect()
    }

    pub(super) fn service(&self, name: &str, priority: u16) -> String {
        format!("srv-host={SERVICE},{name}.example,{},{priority}", self.port.number())
    }

    pub(super) fn by_addresses(&self, dns: &Dnsmasq) -> Pool {
        let pool = discovering(dns).set("discovery.grace", "0s");
        pool.set("discovery.addresses", self.address("cache.example"))
    }

    /// Checks that each server has the keys that it would have if a file listed `hosts`.
    #[track_caller]
    pub(super) fn assert_placed(&self, keys: &[String], hosts: &[(String, usize)]) {
        let listed = |pool: Pool, (host, _): &(String, _)| pool.unnamed(&self.address(host), 1);
        let routes = hosts.iter().fold(Pool::new([]), listed).routes(keys);
        for (host, index) in hosts {
            let owned = keys.iter().zip(&routes).filter(|(_, to)| to[0] == self.address(host));
            let owned: Vec<_> = owned.map(|(key, _)| key.clone()).collect();
            assert_eq!(self.held(*index, keys), owned, "the keys on {host}");
        }
    }
}

pub(super) fn discovering(dns: &Dnsmasq) -> Pool {
    Pool::new([]).asking(&[dns.address()]).quick_health().set("handover", "100ms")
}

pub(super) fn by_srv(dns: &Dnsmasq) -> Pool {
    discovering(dns).set("discovery.srv", SERVICE).set("discovery.grace", "0s")
}

/// Records that give `cache.example` the addresses of these servers.
pub(super) fn addresses(indices: &[usize]) -> Vec<String> {
    hosts(&indices.iter().map(|&index| ("cache", index)).collect::<Vec<_>>())
}

pub(super) fn in_full(names: &[(&str, usize)]) -> Vec<(String, usize)> {
    names.iter().map(|&(name, index)| (format!("{name}.example"), index)).collect()
}

pub(super) fn warm(pool: &Pool) -> (Proxy, Vec<String>) {
    let (proxy, keys) = (Proxy::start(pool), keys(300));
    proxy.client().set_all(&keys, "warm");
    (proxy, keys)
}

/// Checks that every key hits all through the handover that `change` brings about.
#[track_caller]
pub(super) fn assert_handed_over(proxy: &Proxy, keys: &[String], change: impl FnOnce()) {
    let mut client = proxy.client();
    under_load([|| assert_eq!(client.count(keys, "warm"), keys.len())], || {
        change();
        proxy.wait_for("handover finished");
    });
    assert_eq!(client.count(keys, "warm"), keys.len());
}

#[test]
fn srv_targets_of_the_best_priority_are_placed_as_a_file_would_place_them() {
    let zone = Zone::of(4);
    let reserve = [vec![zone.service("d", 20)], hosts(&[("d", 3)])].concat();
    let dns = Dnsmasq::start(&[zone.services(&THREE), reserve].concat());
    let (_proxy, keys) = warm(&by_srv(&dns));
    zone.assert_placed(&keys, &in_full(&THREE));
}

#[test]
fn change_of_srv_targets_is_handed_over() {
    let zone = Zone::of(4);
    let mut dns = Dnsmasq::start(&zone.services(&THREE));
    let (proxy, keys) = warm(&by_srv(&dns));
    // The name of b goes with its SRV record, while the server is still there to be emptied.
    let after = [("a", 0), ("c", 2), ("d", 3)];
    assert_handed_over(&proxy, &keys, || dns.serve(&zone.services(&after)));
    zone.assert_placed(&keys, &in_full(&after));
    assert!(zone.held(1, &keys).is_empty());
    proxy.wait_for(&format!("can be switched off server={}", zone.address("b.example")));
}

#[test]
fn proxies_that_see_a_change_at_different_times_switch_together() {
    let zone = Zone::of(4);
    let [mut early_dns, mut late_dns] = [(); 2].map(|()| Dnsmasq::start(&zone.services(&THREE)));
    let [(early, keys), (late, _)] = [&early_dns, &late_dns].map(|dns| warm(&by_srv(dns)));
    let after = [("a", 0), ("c", 2), ("d", 3)];
    early_dns.serve(&zone.services(&after));
    early.wait_for("edit is waiting for the rest of the fleet");
    late.client().set_all(&keys, "late");
    assert_eq!(early.client().count(&keys, "late"), keys.len());
    early.client().set_all(&keys, "early");
    assert_eq!(late.client().count(&keys, "early"), keys.len());

    late_dns.serve(&zone.services(&after));
    for proxy in [&early, &late] {
        proxy.wait_for("handover finished");
        assert_eq!(proxy.client().count(&keys, "early"), keys.len());
    }
    zone.assert_placed(&keys, &in_full(&after));
}

#[test]
fn proxy_that_starts_on_a_newer_answer_than_the_others_have_joins_their_fleet() {
    let zone = Zone::of(4);
    let dns = Dnsmasq::start(&zone.services(&THREE));
    let (first, keys) = warm(&by_srv(&dns));
    let newer = Dnsmasq::start(&zone.services(&[("a", 0), ("b", 1), ("c", 2), ("d", 3)]));
    let later = Proxy::start(&by_srv(&newer));
    later.wait_for("edit is waiting for the rest of the fleet");
    assert_eq!(later.client().count(&keys, "warm"), keys.len());
    later.client().set_all(&keys, "new");
    assert_eq!(first.client().count(&keys, "new"), keys.len());
}

#[test]
fn change_of_a_names_addresses_is_handed_over() {
    let (zone, mut dns) = (Zone::of(3), Dnsmasq::start(&addresses(&[0, 1])));
    let (proxy, keys) = warm(&zone.by_addresses(&dns));
    zone.assert_placed(&keys, &[(ip(0), 0), (ip(1), 1)]);
    assert_handed_over(&proxy, &keys, || dns.serve(&addresses(&[1, 2])));
    zone.assert_placed(&keys, &[(ip(1), 1), (ip(2), 2)]);
}

#[test]
fn pod_that_restarts_at_a_new_address_keeps_its_keys() {
    let mut zone = Zone::of(4);
    let mut dns = Dnsmasq::start(&zone.services(&THREE));
    let (proxy, keys) = warm(&by_srv(&dns));
    let lost = zone.held(1, &keys).len();

    zone.servers[1].kill();
    proxy.wait_for("server ejected");
    let after = [("a", 0), ("b", 3), ("c", 2)];
    dns.serve(&zone.services(&after));
    proxy.wait_for("server readmitted");
    assert_eq!(proxy.client().count(&keys, "warm"), keys.len() - lost);
    proxy.client().set_all(&keys, "again");
    zone.assert_placed(&keys, &in_full(&after));
    assert_eq!(proxy.logged("servers changed"), 0);
}

#[test]
fn pod_that_is_unlisted_while_it_restarts_gets_its_keys_back() {
    let mut zone = Zone::of(4);
    let mut dns = Dnsmasq::start(&zone.services(&THREE));
    let (proxy, keys) = warm(&by_srv(&dns));

    zone.servers[1].kill();
    dns.serve(&zone.services(&[("a", 0), ("c", 2)]));
    proxy.wait_for("handover finished");
    proxy.client().set_all(&keys, "warm");

    let after = [("a", 0), ("b", 3), ("c", 2)];
    assert_handed_over(&proxy, &keys, || dns.serve(&zone.services(&after)));
    zone.assert_placed(&keys, &in_full(&after));
}

#[test]
fn ejection_brings_the_next_discovery_forward() {
    let for_an_hour = |indices| [addresses(indices), vec!["local-ttl=3600".into()]].concat();
    let (mut zone, mut dns) = (Zone::of(3), Dnsmasq::start(&for_an_hour(&[0, 1])));
    let (start, (proxy, keys)) = (Instant::now(), warm(&zone.by_addresses(&dns)));
    dns.serve(&for_an_hour(&[0, 2]));
    zone.servers[1].kill();
    proxy.wait_for("handover finished");
    assert!(start.elapsed() < Duration::from_secs(25), "it was the look-up that is due at 30 s");
    proxy.client().set_all(&keys, "again");
    zone.assert_placed(&keys, &[(ip(0), 0), (ip(2), 2)]);
}

#[test]
fn order_of_answers_moves_no_key_even_where_placement_depends_on_order() {
    let zone = Zone::of(3);
    let mut records = [zone.services(&THREE), addresses(&[0, 1, 2])].concat();
    let mut dns = Dnsmasq::start(&records);
    let pools = [by_srv(&dns), zone.by_addresses(&dns)]
        .map(|pool| pool.set("placement", "twemproxy-modula").set("handover", "0s"));
    let warmed = pools.each_ref().map(warm);

    records.reverse();
    dns.serve(&records);
    dns.wait_until_asked_again(&format!("[SRV] {SERVICE}"));
    dns.wait_until_asked_again("[A] cache.example");
    for (pool, (proxy, keys)) in pools.iter().zip(warmed) {
        assert_eq!(proxy.logged("servers changed"), 0);
        assert_eq!(Proxy::start(&pool.twin()).client().count(&keys, "warm"), keys.len());
    }
}

/// Checks that both kinds of discovery keep their servers after `fault`.
fn assert_last_servers_stay(fault: impl FnOnce(&mut Dnsmasq)) {
    let zone = Zone::of(3);
    let mut dns = Dnsmasq::start(&[zone.services(&THREE), addresses(&[0, 1, 2])].concat());
    let warmed = [by_srv(&dns), zone.by_addresses(&dns)].each_ref().map(warm);
    fault(&mut dns);
    for (proxy, keys) in warmed {
        proxy.wait_for("discovery failed");
        assert_eq!(proxy.client().count(&keys, "warm"), keys.len());
        assert_eq!(proxy.logged("servers changed") + proxy.logged("server ejected"), 0);
    }
}

#[test]
fn unknown_name_keeps_the_last_servers() {
    assert_last_servers_stay(|dns| dns.serve(&[]));
}

#[test]
fn empty_answer_keeps_the_last_servers() {
    // An SRV record with no target says that there is no such service.
    let records = [format!("srv-host={SERVICE}"), "txt-record=cache.example,nothing".into()];
    assert_last_servers_stay(|dns| dns.serve(&records));
}

#[test]
fn refusal_keeps_the_last_servers() {
    assert_last_servers_stay(|dns| dns.serve(&["server=/cache.example/#".into()]));
}

#[test]
fn dead_name_server_keeps_the_last_servers() {
    assert_last_servers_stay(Dnsmasq::kill);
}

#[test]
fn pool_with_no_answer_at_start_misses_until_there_is_one() {
    let (zone, mut dns) = (Zone::of(1), Dnsmasq::start(&[]));
    let proxy = Proxy::start(&by_srv(&dns));
    let mut client = proxy.client();
    assert_eq!(client.get("k"), None);
    client.assert_fails("set k 0 0 1\r\nx");
    client.assert_fails("flush_all");

    dns.serve(&zone.services(&[("a", 0)]));
    eventually("the pool has a server", || client.try_set("k", "x") == "STORED");
    assert_eq!(proxy.logged("handover"), 0);
}

#[test]
fn answer_too_large_for_a_datagram_is_taken_whole() {
    let zone = Zone::of(1);
    let names: Vec<_> = (0..100).map(|n| format!("cache-{n}.a-rather-long-service-name")).collect();
    let names: Vec<_> = names.iter().map(|name| (name.as_str(), 0)).collect();
    let dns = Dnsmasq::start(&zone.services(&names));
    let proxy = Proxy::start(&by_srv(&dns).unset("health.interval"));
    let (mut client, keys) = (proxy.client(), keys(1000));
    eventually("the pool has its servers", || client.stat("servers") == 100);
    client.set_all(&keys, "value");
    assert_eq!(zone.held(0, &keys), keys);
}

#[test]
fn moving_from_a_list_to_discovery_and_reloading_without_dns_move_no_key() {
    let zone = Zone::of(3);
    let mut dns = Dnsmasq::start(&zone.services(&THREE));
    let list = |pool: Pool, (host, _): (String, _)| pool.unnamed(&zone.address(&host), 1);
    let listed = in_full(&THREE).into_iter().fold(discovering(&dns), list);
    let (proxy, keys) = warm(&listed);

    let discovered = listed.set("discovery.srv", SERVICE);
    proxy.reload(&discovered);
    dns.wait_until_asked_again(&format!("[SRV] {SERVICE}"));
    dns.kill();
    proxy.reload(discovered.set("connections", 2));
    assert_eq!(proxy.client().count(&keys, "warm"), keys.len());
    assert_eq!(proxy.logged("handover"), 0);
}
