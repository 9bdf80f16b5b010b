//! A flush hides every item, on every release, whatever other flushes and edits come near it.

use super::{before_edit, edit, relayed};
use crate::harness::{Cluster, Memcached, Pool, Proxy, Relay, eventually, keys, under_load};

/// memcached's clock counts seconds from this number.
const CLOCK_AT_START: u64 = 60;

/// Leaves the server owed a flush, and unable to take it until the relay is restored.
fn owe_flush(relay: &Relay, proxy: &Proxy) {
    relay.cut();
    proxy.wait_for("server ejected");
    proxy.client().assert_fails("flush_all");
}

#[test]
fn owed_flush_spares_no_item_that_others_are_reading() {
    let server = Memcached::start();
    let (relay, proxy) = relayed(&server, |pool| pool);
    let (mut reader, keys) = (server.client(), keys(1500));
    proxy.client().set_all(&keys, "old");
    owe_flush(&relay, &proxy);
    under_load([|| drop(reader.get_all(&keys))], || {
        relay.restore();
        proxy.wait_for("server readmitted");
    });
    assert_eq!(proxy.client().count(&keys, "old"), 0);
}

#[test]
fn clients_flush_spares_no_item_that_was_just_read() {
    let cluster = Cluster::start();
    let (mut client, keys) = (cluster.client(), keys(1500));
    for _ in 0..3 {
        client.set_all(&keys, "old");
        (0..3).for_each(|_| drop(client.get_all(&keys)));
        assert_eq!(client.ask("flush_all"), "OK");
        assert_eq!(client.count(&keys, "old"), 0);
    }
}

#[test]
fn delayed_flush_does_not_cancel_one_that_is_owed() {
    let server = Memcached::start();
    let (relay, proxy) = relayed(&server, |pool| pool);
    let (mut client, keys) = (proxy.client(), keys(300));
    client.set_all(&keys, "old");
    owe_flush(&relay, &proxy);
    client.assert_fails("flush_all 600");
    relay.restore();
    proxy.wait_for("server readmitted");
    eventually("the server has the later time", || {
        let mut server = server.client();
        let oldest: u64 = server.stats("stats settings")["oldest"].parse().unwrap();
        oldest > server.stat("uptime") + 500
    });
    assert_eq!(client.count(&keys, "old"), 0);
}

#[test]
fn delayed_flush_does_not_uncover_what_the_last_flush_hid() {
    let cluster = Cluster::start();
    let (mut client, keys) = (cluster.client(), keys(300));
    client.set_all(&keys, "old");
    assert_eq!(client.exchange("flush_all\r\nflush_all 600\r\n"), "OK\r\nOK\r\n");
    assert_eq!(client.count(&keys, "old"), 0);
    client.set_all(&keys, "new");
    assert_eq!(client.count(&keys, "new"), keys.len());
}

/// Asks for a flush in a few seconds, adds `d` by way of `add`, and checks that no key is left.
fn assert_flush_outlasts(add: impl FnOnce(&mut Cluster)) {
    let mut cluster = Cluster::relayed(4, |pool| pool.without("d").set("handover", "100ms"));
    let keys = keys(600);
    cluster.client().set_all(&keys, "old");
    assert_eq!(cluster.client().ask("flush_all 8"), "OK");
    add(&mut cluster);
    cluster.proxy.wait_for("handover finished");
    cluster.client().set_all(&keys[..300], "old");
    // A read could save an item from the flush, so the clocks are watched instead.
    let flushed_at = cluster.server("a").client().stats("stats settings")["oldest"].clone();
    let clock = || cluster.server("a").client().stat("uptime") + CLOCK_AT_START;
    eventually("the flush is past", || clock() > flushed_at.parse::<u64>().unwrap() + 2);
    assert_eq!(cluster.client().count(&keys, "old"), 0);
}

#[test]
fn delayed_flush_reaches_a_server_that_joins() {
    assert_flush_outlasts(|cluster| cluster.add("d"));
}

#[test]
fn delayed_flush_outlives_the_proxy_that_took_it() {
    assert_flush_outlasts(|cluster| {
        cluster.proxy.process.kill();
        cluster.proxy = Proxy::start(&cluster.pool);
        cluster.add("d");
    });
}

#[test]
fn flush_reaches_the_items_of_a_leaving_server_that_refuses_it() {
    for flags in [&["-F"][..], &["-F", "-X"]] {
        let mut cluster = before_edit(Memcached::with_flags(flags), Memcached::start(), "1s");
        let (mut client, keys) = (cluster.client(), keys(300));
        client.set_all(&keys, "old");
        edit(&mut cluster);
        assert_eq!(client.ask("flush_all"), "OK");
        assert_eq!(client.count(&keys, "old"), 0);
        cluster.proxy.wait_for("handover finished");
        assert_eq!(client.count(&keys, "old"), 0);
    }
}

#[test]
fn server_that_is_first_reached_after_a_flush_is_flushed_if_it_can_be() {
    for (flags, left) in [(&[][..], 0), (&["-F", "-X"], 100)] {
        let (server, keys) = (Memcached::with_flags(flags), keys(100));
        server.client().set_all(&keys, "old");
        let relay = Relay::to(server.address());
        relay.cut();
        let proxy = Proxy::start(&Pool::new([relay.address()]).quick_health());
        owe_flush(&relay, &proxy);
        proxy.client().assert_fails("flush_all 600");
        relay.restore();
        proxy.wait_for("server readmitted");
        assert_eq!(proxy.client().count(&keys, "old"), left);
    }
}
