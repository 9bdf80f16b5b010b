//! An endpoint that fails, or answers wrongly, changes nothing.

use super::{Endpoint, following, framed};
use crate::{
    dns::{Zone, ip},
    harness::{Client, Dnsmasq, Memcached, Pool, Port, Proxy, Request, eventually},
};

/// What the log says, and what the endpoint does. It is given the port of the pool's listener.
type Fault = (&'static str, fn(&Request, u16));

const FAULTS: [Fault; 11] = [
    ("hung up without an answer", |request, _| request.reset()),
    ("in the middle of its answer", |request, _| {
        request.reply(&framed(9, "a.example||1 b.example||1")[..36]);
        request.close();
    }),
    ("no complete answer within 1s", |request, _| request.reply("CONFIG cluster 0 90\r\n9\n")),
    ("the list of nodes is empty", |request, _| request.reply(framed(9, ""))),
    ("longer than 256 KiB", |request, _| request.reply(framed(9, &"a||1 ".repeat(200_000)))),
    ("not a list of nodes", |request, _| request.reply("x".repeat(100_000))),
    ("node 2 of the list has an invalid host", |request, _| {
        request.reply(framed(9, "a||1 unix||1"))
    }),
    ("give the cluster's configuration endpoint", |request, _| {
        request.reply(if request.words[0] == "get" { "END\r\n" } else { "ERROR\r\n" });
    }),
    ("own listener", |request, own| {
        request.reply(framed(9, &format!("a.example|127.0.0.1|{own}")))
    }),
    ("own listener", |request, own| request.reply(framed(9, &format!("127.0.0.1||{own}")))),
    ("own listener", |request, own| request.reply(framed(9, &format!("localhost||{own}")))),
];

#[test]
fn each_bad_answer_is_logged_with_its_cause_and_leaves_neither_its_list_nor_its_version() {
    let (zone, dns) = (Zone::of(2), Dnsmasq::start(&[]));
    let endpoints = FAULTS.map(|_| Endpoint::listing(1, &zone.nodes(&[("a", 0)])));
    let pool = |(index, endpoint): (usize, &Endpoint)| {
        let is_hung = FAULTS[index].0.starts_with("no complete answer");
        let pool = endpoint.pool(&dns).set("timeout", if is_hung { "250ms" } else { "20s" });
        let pool = pool.set("fleet", false).set("shared_servers", true);
        if index == 0 { pool } else { pool.second(&format!("p{index}")) }
    };
    let pools = Vec::from_iter(endpoints.iter().enumerate().map(pool));
    let names =
        || (0..pools.len()).map(|it| if it == 0 { "main".into() } else { format!("p{it}") });
    let proxy =
        Proxy::spawn(String::from_iter(pools.iter().map(Pool::to_string)), &pools[0].listen());
    names().for_each(|name| drop(proxy.wait_for(&format!("listening pool={name}"))));
    for pool in &pools {
        eventually("it has its server", || Client::connect(&pool.listen()).stat("servers") == 1);
    }

    for ((endpoint, pool), (_, fault)) in endpoints.iter().zip(&pools).zip(FAULTS) {
        let own = pool.port();
        endpoint.follow(move |request| fault(request, own));
    }
    for (name, (cause, _)) in names().zip(FAULTS) {
        let line = proxy.wait_for(&format!("{cause} pool={name}"));
        assert!(line.contains("discovery failed; keeping the last servers"), "{line}");
    }
    assert_eq!(proxy.logged("servers changed"), 0);

    endpoints.iter().for_each(|it| it.list(2, &zone.nodes(&[("a", 0), ("b", 1)])));
    for pool in &pools {
        eventually("it has both servers", || Client::connect(&pool.listen()).stat("servers") == 2);
    }
}

#[test]
fn proxy_starts_without_its_endpoint_and_takes_the_older_key_once_that_is_there() {
    let (mut zone, node) = (Zone::of(1), Memcached::on_host("[::1]", &[]));
    let dns = Dnsmasq::start(&[]);
    zone.servers[0].kill();
    let proxy = Proxy::start(&following(&zone.address(&ip(0)), &dns));
    assert!(proxy.wait_for("discovery failed").contains("Connection refused"));
    proxy.client().assert_fails("set key 0 0 1\r\nx");

    zone.servers[0].restart();
    let list = format!("1\nsix.example|::1|{}\n", node.address().rsplit(':').next().unwrap());
    zone.servers[0].client().set("AmazonElastiCache:cluster", &list);
    eventually("the node serves", || proxy.client().try_set("key", "value") == "STORED");
    assert_eq!(node.client().get("key").unwrap(), "value");
}

#[test]
fn pools_own_listener_is_no_endpoint() {
    let (port, dns) = (Port::claim(), Dnsmasq::start(&[]));
    let proxy = Proxy::start(&following(&port.address(), &dns).set("listen", port.address()));
    assert!(proxy.wait_for("discovery failed").contains("this pool's own listener"));
}
