//! Another pool stands in for ejected servers, under the same promises as a neighbour.

use super::Behind;
use crate::harness::{Cluster, Memcached, Pool, Proxy, eventually, keys};

fn with_spare(servers: usize, gutter: &Behind) -> Cluster {
    Cluster::relayed(servers, |pool| {
        pool.set("spare", "gutter").set("journal.stand_in_ttl", "100s").beside(gutter.pool())
    })
}

#[track_caller]
fn eject(cluster: &Cluster, proxy: &Proxy) {
    cluster.relay("a").cut();
    proxy.wait_for("server ejected pool=main server=a");
}

#[track_caller]
fn readmit(cluster: &Cluster, proxy: &Proxy) {
    cluster.relay("a").restore();
    proxy.wait_for("server readmitted pool=main server=a");
}

#[test]
fn spare_takes_an_ejected_servers_keys_for_a_while_and_its_neighbours_none() {
    let gutter = Behind::start("gutter");
    let cluster = with_spare(3, &gutter);
    let (mut client, keys) = (cluster.client(), cluster.pool.keys_of("a", 50));
    client.set_all(&keys, "old");
    assert_eq!(gutter.server.items(), 0);

    eject(&cluster, &cluster.proxy);
    assert_eq!(client.get_all(&keys), []);
    client.set_all(&keys, "outage");
    assert_eq!((client.count(&keys, "outage"), gutter.server.items()), (50, 50));
    assert_eq!(["b", "c"].map(|name| cluster.server(name).items()), [0, 0]);
    gutter.client().assert_ttl(&keys[0], 100);

    readmit(&cluster, &cluster.proxy);
    assert_eq!(client.count(&keys, "old"), 0);
    client.set_all(&keys, "new");
    eject(&cluster, &cluster.proxy);
    assert_eq!(client.get_all(&keys), []);
}

#[test]
fn hints_on_the_spare_outlive_their_proxy_even_if_no_server_of_the_pool_is_up() {
    let (gutter, server) = (Behind::start("gutter"), Behind::start("main"));
    let pool = Pool::new([server.relay.address()])
        .quick_health()
        .set("spare", "gutter")
        .beside(gutter.pool());
    let (first, keys) = (Proxy::start(&pool), keys(40));
    first.client().set_all(&keys, "old");
    server.relay.cut();
    first.wait_for("server ejected pool=main");
    first.client().set_all(&keys[..20], "outage");
    drop(first);

    server.relay.restore();
    let second = Proxy::start(&pool.twin());
    eventually("the keys that were not written are served", || {
        second.client().count(&keys[20..], "old") == 20
    });
    assert_eq!(second.client().count(&keys[..20], "old"), 0);
    eventually("the spare has lost its copies", || gutter.server.items() == 0);
}

#[test]
fn keys_miss_while_the_spare_is_down_too_and_follow_an_edit_of_its_servers() {
    let (gutter, new) = (Behind::start("gutter"), Memcached::start());
    let mut cluster = with_spare(2, &gutter);
    let (mut client, key) = (cluster.client(), cluster.pool.key_of("a"));
    client.set(&key, "old");
    eject(&cluster, &cluster.proxy);
    client.set(&key, "first");
    gutter.relay.cut();
    cluster.proxy.wait_for("server ejected pool=main server=gutter/a");
    client.assert_fails(&format!("set {key} 0 0 1\r\nv"));
    assert_eq!((client.get(&key), cluster.server("b").items()), (None, 0));

    cluster.edit(|pool| pool.beside(gutter.pool().server("a", &new.address(), 1)));
    client.set(&key, "second");
    assert_eq!(
        [client.get(&key), new.client().get(&key)],
        [Some("second".into()), Some("second".into())]
    );
    gutter.relay.restore();
    cluster.edit(|pool| pool.beside(gutter.pool()));
    assert_ne!(client.get(&key).as_deref(), Some("first"));
    cluster.edit(|pool| pool.unset("spare").not_beside("gutter"));
    client.set(&key, "third");
    assert_eq!(cluster.server("b").client().get(&key).as_deref(), Some("third"));
}

#[test]
fn proxies_that_differ_in_their_spare_serve_no_stand_in_copy_that_the_other_has_replaced() {
    let gutter = Behind::start("gutter");
    let cluster = with_spare(2, &gutter);
    let other = Proxy::start(&cluster.pool.twin().unset("spare").not_beside("gutter"));
    let key = cluster.pool.key_of("a");
    eject(&cluster, &cluster.proxy);
    other.wait_for("server ejected server=a");
    eventually("a copy has outlived the first seconds of the outage", || {
        cluster.client().set(&key, "old");
        gutter.client().ttl(&key) > Some(50)
    });
    other.client().set(&key, "new");
    eventually("the first has heard of that", || cluster.client().get(&key).is_none());
}

#[test]
fn pools_name_plays_no_part_in_its_use_of_a_spare() {
    let gutter = Behind::start("gutter");
    let mut cluster = with_spare(2, &gutter);
    let as_core = |pool: Pool| pool.second("core").set_process("threads", 2);
    let other = Proxy::start(&as_core(cluster.pool.twin()));
    let (mut client, key) = (cluster.client(), cluster.pool.key_of("a"));
    eject(&cluster, &cluster.proxy);
    other.wait_for("server ejected server=a");
    eventually("they share the spare", || {
        client.set(&key, "first's");
        other.client().set(&key, "old");
        gutter.client().ttl(&key) > Some(50) && client.get(&key).is_some()
    });
    cluster.edit(as_core);
    cluster.readmit("a");
    eventually("the spare has lost its copy", || gutter.server.items() == 0);
}
