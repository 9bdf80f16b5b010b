//! Edits under the schemes that go by position in the list, and the move from each to the default ring.

use super::{LONG, SHORT, assert_settled};
use crate::harness::{Cluster, Memcached, Pool, Proxy, keys, under_load};

/// Servers `a` to `c` in a salted pool and `d` beside it, with keys that hold "old".
fn warm(scheme: &str, settings: impl FnOnce(Pool) -> Pool) -> (Cluster, Vec<String>) {
    let cluster = Cluster::of(Memcached::several(4), |pool| {
        let pool = pool.without("d").set("placement", scheme).set("salt", "s1");
        settings(pool.set("handover", SHORT).quick_health())
    });
    let forms = ["KEY", "/eu/main/KEY", "KEY|#|v2"].into_iter().cycle();
    let keys: Vec<_> = forms.zip(keys(300)).map(|(form, key)| form.replace("KEY", &key)).collect();
    cluster.client().set_all(&keys, "old");
    (cluster, keys)
}

/// Checks that every key hits all through the handover that has just begun, and ends on its owner alone.
#[track_caller]
fn assert_hits_kept(cluster: &Cluster, keys: &[String]) {
    let mut client = cluster.client();
    under_load([|| assert_eq!(client.count(keys, "old"), keys.len())], || {
        cluster.proxy.wait_for("handover finished")
    });
    assert_settled(cluster, keys);
}

/// Returns the log's summary of the append.
fn append_and_move_on(scheme: &str) -> String {
    let (mut cluster, keys) = warm(scheme, |pool| pool);
    cluster.add("d");
    assert_hits_kept(&cluster, &keys);
    cluster.edit(|pool| pool.unset("placement").unset("salt"));
    assert_hits_kept(&cluster, &keys);
    cluster.proxy.wait_for("servers changed")
}

#[test]
fn an_append_under_ch3_and_then_the_ring_keep_every_hit() {
    assert!(!append_and_move_on("mcrouter-ch3").contains("warning"));
}

#[test]
fn an_append_under_crc32_warns_but_it_and_then_the_ring_keep_every_hit() {
    assert!(append_and_move_on("mcrouter-crc32").contains("warning: under mcrouter-crc32"));
}

#[test]
fn an_append_under_jump_and_then_the_ring_keep_every_hit() {
    assert!(!append_and_move_on("memcached-jump").contains("warning"));
}

#[test]
fn reordering_the_list_keeps_every_hit_and_warns() {
    let (mut cluster, keys) = warm("memcached-jump", |pool| pool);
    cluster.edit(Pool::reversed);
    assert_hits_kept(&cluster, &keys);
    cluster.proxy.wait_for("warning: under memcached-jump, this edit reshuffles the list");
}

#[test]
fn a_retired_server_is_emptied_and_stands_in_for_no_other() {
    let (mut cluster, keys) = warm("mcrouter-ch3", |pool| pool);
    let [b, c] = ["b", "c"].map(|name| cluster.address_of(name));
    // Each goes to the end of the list, so the order stays as it was.
    cluster.edit(|pool| pool.server("b", &b, 0).server("c", &c, 1));
    assert_hits_kept(&cluster, &keys);
    cluster.server_mut("a").kill();
    cluster.proxy.wait_for("server ejected server=a");
    cluster.client().set_all(&keys, "new");
    assert_eq!(cluster.server("c").client().count(&keys, "new"), keys.len());
    assert_eq!(cluster.server("b").client().get_all(&keys), []);
}

#[test]
fn a_proxy_that_starts_in_a_handover_learns_the_salt_and_the_order_from_the_fleet() {
    let (mut cluster, keys) = warm("mcrouter-ch3", |pool| pool.reversed().set("handover", LONG));
    cluster.edit(|pool| pool.reversed().set("salt", "s2"));
    cluster.proxy.wait_for("handover started");
    let late = Proxy::start(&cluster.pool.twin());
    assert_eq!(late.client().count(&keys, "old"), keys.len());
}

#[test]
fn a_copy_in_each_zone_outlives_a_zone() {
    for scheme in ["mcrouter-ch3", "mcrouter-crc32", "memcached-jump"] {
        let zones = |pool: Pool| pool.zone("a", "x").zone("b", "x").zone("c", "y");
        let (mut cluster, keys) = warm(scheme, |pool| zones(pool).set("replicas", 2));
        assert_eq!(cluster.server("c").client().count(&keys, "old"), keys.len());
        cluster.server_mut("c").kill();
        assert_eq!(cluster.client().count(&keys, "old"), keys.len());
    }
}
