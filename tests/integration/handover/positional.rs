//! Edits under the schemes that go by position in the list, and the move from each to the default ring.

use super::{LONG, SHORT, assert_settled};
use crate::harness::{Cluster, Memcached, Pool, Proxy, keys, under_load};

const SCHEMES: [&str; 3] = ["mcrouter-ch3", "mcrouter-crc32", "memcached-jump"];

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

/// Checks that every key hits all through the handover of an edit, and ends on its owner alone.
#[track_caller]
fn assert_hits_kept(scheme: &str, edit: impl FnOnce(&mut Cluster)) -> Cluster {
    let (mut cluster, keys) = warm(scheme, |pool| pool);
    let mut client = cluster.client();
    under_load([|| assert_eq!(client.count(&keys, "old"), keys.len())], || {
        edit(&mut cluster);
        cluster.proxy.wait_for("handover finished");
    });
    assert_settled(&cluster, &keys);
    cluster
}

/// Gives `b` weight 0, and leaves it between `a` and `c`.
fn retire(cluster: &mut Cluster) {
    let [b, c] = ["b", "c"].map(|name| cluster.address_of(name));
    cluster.edit(|pool| pool.server("b", &b, 0).server("c", &c, 1));
}

#[test]
fn moving_on_to_the_ring_keeps_every_hit() {
    for scheme in SCHEMES {
        assert_hits_kept(scheme, |it| it.edit(|pool| pool.unset("placement").unset("salt")));
    }
}

#[test]
fn appending_a_server_keeps_every_hit_and_warns_only_under_crc32() {
    for scheme in SCHEMES {
        let cluster = assert_hits_kept(scheme, |cluster| cluster.add("d"));
        let summary = cluster.proxy.wait_for("servers changed");
        assert_eq!(summary.contains("warning"), scheme == "mcrouter-crc32", "{summary}");
    }
}

#[test]
fn reordering_the_list_keeps_every_hit_and_warns() {
    let cluster = assert_hits_kept("memcached-jump", |cluster| cluster.edit(Pool::reversed));
    cluster.proxy.wait_for("warning: under memcached-jump, this edit reshuffles the list");
}

#[test]
fn a_retired_server_is_emptied_and_can_then_be_switched_off() {
    let mut cluster = assert_hits_kept("mcrouter-ch3", retire);
    assert_eq!(cluster.server("b").items(), 0);
    cluster.server_mut("b").kill();
    cluster.proxy.wait_for("server ejected server=b");
    let (mut client, keys) = (cluster.client(), keys(100));
    client.set_all(&keys, "new");
    cluster.add("d");
    cluster.proxy.wait_for("handover started");
    assert_eq!(client.count(&keys, "new"), keys.len());
}

#[test]
fn a_proxy_that_starts_in_a_handover_learns_the_salt_and_the_order_from_the_fleet() {
    let (mut cluster, keys) = warm("mcrouter-ch3", |pool| pool.set("handover", LONG));
    retire(&mut cluster);
    cluster.client().set_all(&keys, "new");
    cluster.edit(|pool| pool.reversed().set("salt", "s2"));
    (0..2).for_each(|_| _ = cluster.proxy.wait_for("handover started"));
    let late = Proxy::start(&cluster.pool.twin());
    assert_eq!(late.client().count(&keys, "new"), keys.len());
}

#[test]
fn a_copy_in_each_zone_outlives_a_zone() {
    for scheme in SCHEMES {
        let zones = |pool: Pool| pool.zone("a", "x").zone("b", "x").zone("c", "y");
        let (mut cluster, keys) = warm(scheme, |pool| zones(pool).set("replicas", 2));
        assert_eq!(cluster.server("c").client().count(&keys, "old"), keys.len());
        cluster.server_mut("c").kill();
        assert_eq!(cluster.client().count(&keys, "old"), keys.len());
    }
}
