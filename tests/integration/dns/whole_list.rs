//! Name servers that sample or truncate their answers, with and without TCP.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use hickory_resolver::proto::rr::Record;

use super::{
    SERVICE, Zone, ip,
    sampler::{Part, Sampler, Tcp, a, alias, srv},
};
use crate::harness::{Pool, Proxy, eventually, keys};

const WHOLE: Tcp = Tcp::Gives(Part::All);

/// These servers, as the addresses of `cache.example` and as SRV records.
fn records(zone: &Zone, indices: Range<usize>) -> Vec<Record> {
    let of = |index| {
        let host = format!("cache-{index}.example");
        let service = srv(SERVICE, &host, zone.port.number());
        [a("cache.example", &ip(index)), service, a(&host, &ip(index))]
    };
    indices.flat_map(of).collect()
}

/// With no grace period, so that none hides a server that the look-up lost.
fn discovering(dns: &Sampler) -> Pool {
    Pool::new([]).asking(&dns.addresses()).set("discovery.grace", "0s").set("handover", "0s")
}

fn by_addresses(zone: &Zone, dns: &Sampler) -> Proxy {
    Proxy::start(&discovering(dns).set("discovery.addresses", zone.address("cache.example")))
}

#[track_caller]
fn wait_for_servers(proxy: &Proxy, count: u64) {
    eventually(&format!("there are {count} servers"), || proxy.client().stat("servers") == count);
}

/// Checks that the pool gets its servers, and that the next look-ups change nothing.
#[track_caller]
fn assert_settles(proxy: &Proxy, dns: &Sampler, count: u64) {
    wait_for_servers(proxy, count);
    let changes = proxy.logged("servers changed");
    dns.wait_for_look_ups(3);
    assert_eq!((proxy.client().stat("servers"), proxy.logged("servers changed")), (count, changes));
}

/// Checks that the whole list is found, and followed as it grows and shrinks.
fn assert_list_is_followed(udp: Part, tcp: Tcp) {
    let zone = Zone::of(7);
    let dns = Sampler::start(udp, tcp, records(&zone, 0..6));
    let proxy = by_addresses(&zone, &dns);
    assert_settles(&proxy, &dns, 6);
    dns.serve(records(&zone, 0..7));
    wait_for_servers(&proxy, 7);
    dns.serve(records(&zone, 0..4));
    assert_settles(&proxy, &dns, 4);
    dns.serve(records(&zone, 0..2));
    wait_for_servers(&proxy, 2);
}

#[test]
fn random_sample_is_completed_over_tcp() {
    assert_list_is_followed(Part::Random(3), WHOLE);
}

#[test]
fn sample_that_never_varies_is_completed_over_tcp() {
    assert_list_is_followed(Part::First(3), WHOLE);
}

#[test]
fn answer_that_ends_in_mid_record_is_asked_again_over_tcp() {
    assert_list_is_followed(Part::Cut { shuffled: false }, WHOLE);
}

#[test]
fn samples_add_up_where_tcp_is_refused() {
    assert_list_is_followed(Part::Random(3), Tcp::Refused);
}

#[test]
fn samples_add_up_where_tcp_is_silent() {
    assert_list_is_followed(Part::Random(3), Tcp::Silent);
}

#[test]
fn truncated_answers_add_up_if_they_are_shuffled() {
    assert_list_is_followed(Part::Cut { shuffled: true }, Tcp::Refused);
}

#[test]
fn samples_add_up_where_tcp_samples_too() {
    let zone = Zone::of(12);
    let dns = Sampler::start(Part::Random(5), Tcp::Gives(Part::Random(5)), records(&zone, 0..12));
    assert_settles(&by_addresses(&zone, &dns), &dns, 12);
}

#[test]
fn sampled_srv_records_give_every_server() {
    let zone = Zone::of(6);
    for tcp in [WHOLE, Tcp::Refused] {
        let dns = Sampler::start(Part::Random(3), tcp, records(&zone, 0..6));
        let proxy = Proxy::start(&discovering(&dns).set("discovery.srv", SERVICE));
        wait_for_servers(&proxy, 6);
        let keys = keys(300);
        proxy.client().set_all(&keys, "value");
        assert!((0..6).all(|index| !zone.held(index, &keys).is_empty()));
    }
}

#[test]
fn list_that_grows_beyond_a_fixed_sample_is_noticed() {
    let zone = Zone::of(4);
    let dns = Sampler::start(Part::First(3), WHOLE, records(&zone, 0..3));
    let proxy = by_addresses(&zone, &dns);
    assert_settles(&proxy, &dns, 3);
    dns.serve(records(&zone, 0..4));
    wait_for_servers(&proxy, 4);
}

#[test]
fn list_stays_whole_when_tcp_breaks() {
    let zone = Zone::of(6);
    for udp in [Part::First(3), Part::Cut { shuffled: false }] {
        let dns = Sampler::start(udp, WHOLE, records(&zone, 0..6));
        let proxy = by_addresses(&zone, &dns);
        wait_for_servers(&proxy, 6);
        dns.break_tcp();
        assert_settles(&proxy, &dns, 6);
    }
}

#[test]
fn truncated_answer_that_cannot_be_completed_is_not_believed() {
    let zone = Zone::of(0);
    let dns = Sampler::start(Part::Cut { shuffled: false }, Tcp::Refused, records(&zone, 0..6));
    let proxy = by_addresses(&zone, &dns);
    let failure = proxy.wait_for("discovery failed");
    assert!(failure.contains("truncated") && failure.contains("TCP"), "{failure}");
    assert_eq!(proxy.client().stat("servers"), 0);
}

#[test]
fn silent_tcp_holds_up_no_look_up() {
    let zone = Zone::of(3);
    let dns = Sampler::start(Part::All, Tcp::Silent, records(&zone, 0..1));
    let proxy = by_addresses(&zone, &dns);
    let start = Instant::now();
    wait_for_servers(&proxy, 1);
    for count in [3, 2] {
        dns.serve(records(&zone, 0..count));
        wait_for_servers(&proxy, count as u64);
    }
    assert!(start.elapsed() < Duration::from_secs(15), "look-ups waited their 8 s for TCP");
}

#[test]
fn answer_that_stays_the_same_costs_one_datagram() {
    let zone = Zone::of(1);
    for (tcp, settled) in [(WHOLE, 1), (Tcp::Refused, 0)] {
        let dns = Sampler::start(Part::All, tcp, records(&zone, 0..1));
        let _proxy = by_addresses(&zone, &dns);
        eventually("TCP has been asked", || dns.asked()[1] >= settled);
        dns.wait_for_look_ups(2);
        let (start, before) = (Instant::now(), dns.asked());
        dns.wait_for_look_ups(2);
        let [udp, tcp] = dns.asked();
        // A datagram is sent twice more if its answer is late.
        assert!(udp - before[0] <= 3 * (start.elapsed().as_secs() as usize + 1));
        assert_eq!(tcp, before[1]);
    }
}

#[test]
fn server_listed_by_name_does_not_hop_between_sampled_addresses() {
    let zone = Zone::of(6);
    for tcp in [WHOLE, Tcp::Refused] {
        let dns = Sampler::start(Part::Random(1), tcp, records(&zone, 0..6));
        let pool = Pool::new([zone.address("cache.example")]).asking(&dns.addresses());
        let proxy = Proxy::start(&pool);
        proxy.client().set("k", "value");
        dns.wait_for_look_ups(4);
        assert_eq!(proxy.client().get("k").unwrap(), "value");
        assert_eq!(proxy.logged("server has a new address"), 0);

        dns.serve(records(&zone, 6..7));
        proxy.wait_for(&format!("server has a new address address={}", zone.address(&ip(6))));
    }
}

#[test]
fn alias_that_comes_without_its_addresses_is_followed_but_not_in_a_circle() {
    let zone = Zone::of(1);
    let records = vec![
        alias("a.example", "real.example"),
        a("real.example", &ip(0)),
        alias("b.example", "b.example"),
    ];
    let dns = Sampler::start(Part::All, WHOLE, records);
    let pool = Pool::new(["a.example", "b.example"].map(|name| zone.address(name)));
    let proxy = Proxy::start(&pool.clone().asking(&dns.addresses()));
    proxy.client().set(&pool.key_of("a"), "value");
    proxy.wait_for("name does not resolve server=b");
}
