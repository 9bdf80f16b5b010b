//! Servers that cannot do all that a handover asks, or that go by two names.

use super::{LONG, SHORT, assert_settled, owned_by, warm};
use crate::harness::{Cluster, Dnsmasq, Memcached, Scripted, eventually, keys};

#[test]
fn server_without_metadump_gets_one_warning_and_the_others_are_swept() {
    let servers = vec![Memcached::with_flags(&["-X"]), Memcached::start(), Memcached::start()];
    let mut cluster =
        Cluster::of(servers, |pool| pool.without("c").set("handover", SHORT).quick_health());
    let (keys, mut client) = (keys(1000), cluster.client());
    client.set_all(&keys, "old");
    let on_b = owned_by(&cluster.pool, "b", &keys);
    cluster.add("c");
    cluster.proxy.wait_for("handover finished");
    assert_eq!(cluster.proxy.logged("cannot be swept"), 1);
    assert_eq!(cluster.proxy.logged("cannot be swept server=a"), 1);
    assert_eq!(client.count(&on_b, "old"), on_b.len());
}

#[test]
fn newcomer_without_meta_commands_gets_one_warning_and_plain_reads_fall_back() {
    let old = Scripted::of_version("1.4.39", |request| match request.words[0] {
        "get" | "gets" => request.reply("END\r\n"),
        "add" => request.reply("STORED\r\n"),
        _ => request.reply("ERROR\r\n"),
    });
    let (mut cluster, keys) = warm(LONG);
    cluster.edit(|pool| pool.server("d", &old.address(), 1));
    let (moved, mut client) = (owned_by(&cluster.pool, "d", &keys), cluster.client());
    assert_eq!(client.count(&keys, "old"), 1000);
    for key in &moved[..10] {
        assert_eq!(client.retrieve(&format!("gets {key}")), []);
    }
    assert_eq!(cluster.proxy.logged("server lacks meta commands server=d"), 1);
    assert_eq!(cluster.proxy.logged("server ejected"), 0);
}

#[test]
fn old_owner_that_cannot_delete_is_not_read_again() {
    let stubborn = Scripted::start(|request| match request.words[..] {
        ["get", key] => request.reply(format!("VALUE {key} 0 3\r\nold\r\nEND\r\n")),
        _ => request.reply("SERVER_ERROR busy\r\n"),
    });
    let mut cluster = Cluster::relayed(2, |pool| {
        pool.without("b").server("a", &stubborn.address(), 1).set("handover", LONG)
    });
    cluster.add("b");
    let (key, mut client) = (cluster.pool.key_of("b"), cluster.client());
    assert_eq!(client.get(&key).unwrap(), "old");
    assert_eq!(client.ask(&format!("delete {key}")), "NOT_FOUND");
    assert_eq!(client.get(&key), None);
}

#[test]
fn server_whose_address_becomes_a_host_name_keeps_its_items() {
    let dns = Dnsmasq::start(&[Dnsmasq::host("a.example", "127.0.0.1")]);
    let mut cluster =
        Cluster::relayed(4, |pool| pool.set("handover", "1s").asking(&[dns.address()]));
    let keys = keys(1000);
    cluster.client().set_all(&keys, "old");
    let named = cluster.address_of("a").replace("127.0.0.1", "a.example");
    let (connections, key) = (cluster.relay("a").open_connections(), cluster.pool.key_of("a"));
    cluster.edit(|pool| pool.server("a", &named, 1));
    eventually("the name resolves", || {
        cluster.relay("a").open_connections().last() > connections.last()
    });
    assert_eq!(cluster.client().retrieve(&format!("gets {key}")).len(), 1);
    cluster.proxy.wait_for("handover finished");
    assert_eq!(cluster.client().count(&keys, "old"), 1000);
    assert_settled(&cluster, &keys);
    assert_eq!(cluster.proxy.logged("can be switched off"), 0);
}
