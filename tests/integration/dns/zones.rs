//! Pools that take each zone's servers from a source of its own.

use std::time::Duration;

use serde_json::Value;

use super::{Zone, hosts, ip};
use crate::harness::{Dnsmasq, Pool, Port, Proxy, eventually, keys, mcring, output_of};

const FOUR: [(&str, usize); 4] = [("east", 0), ("east", 1), ("west", 2), ("west", 3)];

/// Four servers, a name server, and an admin port for the proxy.
struct Scene {
    zone: Zone,
    dns: Dnsmasq,
    admin: Port,
}

impl Scene {
    fn new(names: &[(&str, usize)]) -> Self {
        Self { zone: Zone::of(4), dns: Dnsmasq::start(&hosts(names)), admin: Port::claim() }
    }

    /// Each source is a name under `.example`, its zone and its grace.
    fn sources(&self, sources: &[(&str, &str, &str)]) -> toml::Value {
        let source = |&(name, zone, grace): &(&str, &str, &str)| {
            let addresses = self.zone.address(&format!("{name}.example"));
            toml::toml! { addresses = addresses zone = zone grace = grace }
        };
        Vec::from_iter(sources.iter().map(source)).into()
    }

    /// `east.example` is zone a, and `west.example` is zone b.
    fn pool(&self) -> Pool {
        let pool = Pool::new([]).asking(&[self.dns.address()]).quick_health();
        pool.set_process("admin.listen", self.admin.address())
            .set("discovery", self.sources(&[("east", "a", "0s"), ("west", "b", "0s")]))
            .set("replicas", 2)
            .set("handover", "100ms")
    }

    /// Each server's index and zone, as in `0a 1b`.
    fn servers(&self) -> String {
        let status =
            output_of(mcring().args(["status", "--json", "--admin", &self.admin.address()]));
        let status: Value = serde_json::from_str(&status).unwrap();
        let shown = |server: &Value| {
            let index = (0..4).find(|&index| server["address"] == self.zone.address(&ip(index)));
            let name =
                index.map_or(server["name"].as_str().unwrap()[..1].into(), |it| it.to_string());
            format!("{name}{}", server["zone"].as_str().unwrap_or("-"))
        };
        let servers = status["pools"][0]["servers"].as_array().into_iter().flatten();
        Vec::from_iter(servers.map(shown)).join(" ")
    }

    #[track_caller]
    fn expect(&self, servers: &str) {
        eventually(&format!("the servers are {servers}"), || self.servers() == servers);
    }
}

#[test]
fn pool_begins_with_every_zone_though_one_source_is_slower() {
    let scene = Scene::new(&FOUR);
    let slow = scene.dns.delayed("west", Duration::from_millis(100));
    let proxy = Proxy::start(&scene.pool().asking(&[slow]));
    assert_eq!(proxy.logged("listening servers=4"), 1);
    scene.expect("0a 1a 2b 3b");
    scene.dns.wait_until_asked_again("[A] west.example");
    assert_eq!((proxy.logged("servers changed"), proxy.logged("WARN")), (0, 0));
}

#[test]
fn source_that_hangs_holds_up_neither_the_start_nor_the_others_changes() {
    let mut scene = Scene::new(&FOUR);
    let slow = scene.dns.delayed("west", Duration::from_secs(60));
    let proxy = Proxy::start(&scene.pool().asking(&[slow]));
    scene.expect("0a 1a");
    proxy.client().set("key", "value");
    scene.dns.serve(&hosts(&[("east", 0), ("east", 1), ("east", 2)]));
    scene.expect("0a 1a 2a");
    assert_eq!(proxy.logged("discovery failed"), 0, "the first question is still unanswered");
}

#[test]
fn source_that_is_empty_keeps_its_servers_while_the_other_changes() {
    let mut scene = Scene::new(&FOUR);
    let proxy = Proxy::start(&scene.pool());
    scene.dns.serve(&hosts(&[("east", 0)]));
    scene.expect("0a 2b 3b");
    eventually("the log names the source", || {
        proxy
            .lines("discovery failed")
            .iter()
            .any(|line| line.contains("addresses of west.example"))
    });
    proxy.wait_for("zone \"a\" must hold a full copy with only 33%");
}

#[test]
fn source_that_is_empty_at_the_start_is_warned_of_and_joins_later() {
    let mut scene = Scene::new(&FOUR[..1]);
    let proxy = Proxy::start_with(&scene.pool(), &[("MCRING_ZONE", "b")]);
    proxy.wait_for("this process is in zone \"b\", which has no servers");
    scene.dns.wait_until_asked_again("[A] east.example");
    assert_eq!(proxy.logged("is more copies than servers"), 1);
    scene.dns.serve(&hosts(&FOUR));
    scene.expect("0a 1a 2b 3b");
}

#[test]
fn each_source_has_its_own_grace() {
    let mut scene = Scene::new(&FOUR);
    let sources = scene.sources(&[("east", "a", "1h"), ("west", "b", "0s")]);
    let proxy = Proxy::start(&scene.pool().set("discovery", sources));
    scene.dns.serve(&hosts(&[("east", 0), ("west", 2)]));
    proxy.wait_for(&format!("missing from DNS server={} grace=1h", scene.zone.address(&ip(1))));
    scene.expect("0a 1a 2b");
}

#[test]
fn server_that_two_sources_list_counts_once_in_the_zone_of_the_first() {
    let scene = Scene::new(&[("east", 0), ("east", 1), ("west", 1), ("west", 2)]);
    let sources = scene.sources(&[("west", "b", "0s"), ("east", "a", "0s")]);
    let _proxy = Proxy::start(&scene.pool().set("discovery", sources));
    scene.expect("0a 1b 2b");
}

#[test]
fn reload_gives_a_sources_servers_their_new_zone_even_while_dns_is_down() {
    let mut scene = Scene::new(&FOUR);
    let pool = scene.pool();
    let proxy = Proxy::start(&pool);
    scene.expect("0a 1a 2b 3b");
    scene.dns.kill();
    proxy.reload(pool.set("discovery", scene.sources(&[("east", "a", "0s"), ("west", "c", "0s")])));
    scene.expect("0a 1a 2c 3c");
}

#[test]
fn replaced_source_keeps_its_servers_until_the_new_name_answers() {
    let mut scene = Scene::new(&FOUR[..3]);
    let pool = scene.pool();
    let proxy = Proxy::start(&pool);
    proxy
        .reload(pool.set("discovery", scene.sources(&[("east", "a", "1h"), ("north", "b", "1h")])));
    scene.dns.wait_until_asked_again("[A] north.example");
    assert_eq!(scene.servers(), "0a 1a 2b");
    scene.dns.serve(&hosts(&[("east", 0), ("east", 1), ("north", 3)]));
    scene.expect("0a 1a 3b");
}

#[test]
fn srv_and_addresses_mix_and_a_single_table_may_have_a_zone() {
    let mut scene = Scene::new(&[]);
    scene.dns.serve(&[scene.zone.services(&[("x", 0)]), hosts(&[("west", 2)])].concat());
    let (srv, addresses) = (super::SERVICE, scene.zone.address("west.example"));
    let first = toml::toml! { srv = srv zone = "a" };
    let pool = scene.pool().set("discovery", first.clone());
    let proxy = Proxy::start(&pool);
    scene.expect("xa");
    proxy.reload(pool.set("discovery", vec![first, toml::toml! { addresses = addresses }]));
    scene.expect("2- xa");
    let (keys, mut client) = (keys(50), proxy.client());
    client.set_all(&keys, "value");
    assert_eq!(client.count(&keys, "value"), 50);
}

#[test]
fn proxies_that_list_the_same_sources_in_another_order_are_one_fleet() {
    let scene = Scene::new(&FOUR[..3]);
    let _first = Proxy::start(&scene.pool());
    // With another answer, only the sources can tell it that it belongs to that fleet.
    let newer = Dnsmasq::start(&hosts(&FOUR));
    let (sources, admin) =
        (scene.sources(&[("west", "b", "0s"), ("east", "a", "0s")]), Port::claim());
    let pool = scene.pool().asking(&[newer.address()]).set("discovery", sources);
    let later = Proxy::start(&pool.set_process("admin.listen", admin.address()));
    later.wait_for("edit is waiting for the rest of the fleet");
}
