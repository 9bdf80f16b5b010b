//! Two proxies with `fleet = false` that make the same edit, each in its own time.

use super::{LONG, assert_settled, owned_by, warm};
use crate::harness::{Cluster, Proxy, eventually};

fn alone(period: &str) -> (Cluster, Vec<String>) {
    let (mut cluster, keys) = warm(period);
    cluster.edit(|pool| pool.set("fleet", false));
    (cluster, keys)
}

#[test]
fn two_proxies_that_reload_apart_both_keep_their_hits() {
    let (mut cluster, keys) = alone(LONG);
    let late_pool = cluster.pool.twin();
    let late = Proxy::start(&late_pool);
    let (mut early_client, mut late_client) = (cluster.client(), late.client());
    cluster.add("d");
    let moved = owned_by(&cluster.pool, "d", &keys);
    assert_eq!(early_client.count(&keys, "old"), 1000);
    assert_eq!(late_client.count(&keys, "old"), 1000);

    let (by_early, by_late) = moved.split_at(50);
    early_client.set_all(by_early, "early");
    late_client.set_all(by_late, "late");
    assert_eq!(late_client.count(by_early, "old"), 0);
    assert_eq!(early_client.count(by_late, "late"), by_late.len());

    late.reload(late_pool.server("d", &cluster.address_of("d"), 1));
    assert_eq!(late_client.count(by_early, "early"), 50);
    assert_eq!(late_client.get_all(&keys).len(), 1000);
}

#[test]
fn two_proxies_finish_one_sweep_between_them() {
    let (mut cluster, keys) = alone("5s");
    let other_pool = cluster.pool.twin();
    let other = Proxy::start(&other_pool);
    cluster.relay("a").record();
    cluster.add("d");
    other.reload(other_pool.server("d", &cluster.address_of("d"), 1));
    for proxy in [&cluster.proxy, &other] {
        proxy.wait_for("handover finished");
        assert_eq!(proxy.client().count(&keys, "old"), 1000);
    }
    assert_settled(&cluster, &keys);
    // One sweep lists a server until nothing is left to move.
    assert_eq!(cluster.relay("a").recording().matches("metadump hash").count(), 2);
}

#[test]
fn sweep_is_taken_over_when_its_proxy_dies() {
    let (mut cluster, keys) = alone("1s");
    let other_pool = cluster.pool.twin();
    let other = Proxy::start(&other_pool);
    cluster.edit(|pool| pool.set("sweep_rate", 1));
    cluster.add("d");
    let mut newcomer = cluster.server("d").client();
    eventually("the sweep is under way", || !newcomer.get_all(&keys).is_empty());
    other.reload(other_pool.server("d", &cluster.address_of("d"), 1));
    cluster.proxy.process.kill();
    other.wait_for("handover finished");
    assert_settled(&cluster, &keys);
}
