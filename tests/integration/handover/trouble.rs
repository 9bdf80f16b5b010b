//! Handovers that are interrupted: by further edits and by failures.

use super::{LONG, SHORT, assert_settled, grown, owned_by, warm};
use crate::harness::{Client, Cluster, Proxy, eventually};

/// Overwrites the first third of `keys` with "new" and deletes the second.
fn change_some(client: &mut Client, keys: &[String]) {
    let third = keys.len() / 3;
    client.set_all(&keys[..third], "new");
    for key in &keys[third..2 * third] {
        assert_eq!(client.ask(&format!("delete {key}")), "DELETED");
    }
}

/// Checks that each of `keys` is as `change_some` left it.
#[track_caller]
fn assert_changed(client: &mut Client, keys: &[String]) {
    let third = keys.len() / 3;
    assert_eq!(client.count(&keys[..third], "new"), third, "overwritten keys");
    assert_eq!(client.get_all(&keys[third..2 * third]), [], "deleted keys");
    assert_eq!(client.count(&keys[2 * third..], "old"), keys.len() - 2 * third, "untouched keys");
}

#[test]
fn revert_midway_keeps_hits_writes_and_deletes() {
    let (mut cluster, moved) = grown(LONG);
    let mut client = cluster.client();
    change_some(&mut client, &moved);
    cluster.edit(|pool| pool.without("d"));
    assert_changed(&mut client, &moved);
}

#[test]
fn second_edit_midway_keeps_hits_writes_and_deletes() {
    let (mut cluster, keys) = warm(LONG);
    let mut client = cluster.client();
    cluster.add("d");
    change_some(&mut client, &keys);
    cluster.edit(|pool| pool.without("a"));
    assert_changed(&mut client, &keys);
    cluster.edit(|pool| pool.set("placement", "twemproxy-ketama"));
    assert_changed(&mut client, &keys);
}

#[test]
fn edit_that_is_reverted_and_made_again_is_still_swept() {
    // Longer than the slack in a lease's clock, so that the first sweep's notice looks recent.
    let (mut cluster, keys) = warm("4s");
    cluster.add("d");
    cluster.edit(|pool| pool.without("d"));
    cluster.add("d");
    (0..3).for_each(|_| drop(cluster.proxy.wait_for("handover finished")));
    assert_eq!(cluster.client().count(&keys, "old"), 1000);
    assert_settled(&cluster, &keys);
}

#[test]
fn server_that_is_added_before_it_is_started_costs_no_hit() {
    let (mut cluster, keys) = warm("3s");
    cluster.relay("d").cut();
    cluster.add("d");
    cluster.proxy.wait_for("sweep is waiting for a new server that is down server=d");
    assert_eq!(cluster.client().count(&keys, "old"), 1000);
    cluster.readmit("d");
    cluster.proxy.wait_for("handover finished");
    assert_eq!(cluster.client().count(&keys, "old"), 1000);
    assert_settled(&cluster, &keys);
}

#[test]
fn server_that_one_sweep_passed_over_is_flushed_if_it_returns_before_the_next() {
    let (mut cluster, keys) = warm(SHORT);
    let mut client = cluster.client();
    cluster.eject("c");
    cluster.add("d");
    cluster.edit(|pool| pool.set("handover", LONG).without("c"));
    cluster.proxy.wait_for("handover finished");
    client.set_all(&keys, "new");
    cluster.readmit("c");
    let c = cluster.address_of("c");
    cluster.edit(|pool| pool.without("d").server("c", &c, 1));
    assert_eq!(client.count(&keys, "old"), 0);
}

#[test]
fn ninth_edit_ends_the_first_handover_early_and_keeps_every_hit() {
    let (mut cluster, keys) = warm(LONG);
    let d = cluster.address_of("d");
    (1..=9).for_each(|weight| cluster.edit(|pool| pool.server("d", &d, weight)));
    cluster.proxy.wait_for("handover finished");
    assert_eq!(cluster.client().count(&keys, "old"), 1000);
}

#[test]
fn server_that_is_down_at_the_ninth_edit_is_flushed_instead_of_swept() {
    let (mut cluster, keys) = warm(LONG);
    cluster.eject("a");
    let d = cluster.address_of("d");
    (1..=9).for_each(|weight| cluster.edit(|pool| pool.server("d", &d, weight)));
    cluster.proxy.wait_for("will be flushed instead server=a");
    cluster.proxy.wait_for("handover finished");
    let mut client = cluster.client();
    client.set_all(&keys, "new");
    cluster.readmit("a");
    cluster.eject("d");
    assert_eq!(client.count(&keys, "old"), 0);
}

#[test]
fn edits_during_a_sweep_end_with_each_key_on_its_owner() {
    let (mut cluster, keys) = warm(SHORT);
    cluster.edit(|pool| pool.set("sweep_rate", 300));
    cluster.add("d");
    let mut newcomer = cluster.server("d").client();
    eventually("the sweep is under way", || !newcomer.get_all(&keys).is_empty());
    cluster.edit(|pool| pool.without("a").unset("sweep_rate"));
    cluster.proxy.wait_for("can be switched off server=a");
    eventually("every handover ends", || {
        cluster.proxy.lines("handover").last().unwrap().contains("handover finished")
    });
    assert_eq!(cluster.client().count(&keys, "old"), 1000);
    assert_settled(&cluster, &keys);
}

#[test]
fn sweep_overwrites_no_write_and_undoes_no_delete() {
    let (mut cluster, keys) = warm(SHORT);
    let mut client = cluster.client();
    cluster.edit(|pool| pool.set("sweep_rate", 1000).without("a"));
    change_some(&mut client, &keys);
    cluster.proxy.wait_for("handover finished");
    assert_changed(&mut client, &keys);
}

#[test]
fn newcomer_that_dies_brings_no_old_value_back() {
    for period in [LONG, SHORT] {
        let (cluster, moved) = grown(period);
        if period == SHORT {
            cluster.proxy.wait_for("handover finished");
        }
        let mut client = cluster.client();
        client.set_all(&moved, "new");
        cluster.eject("d");
        assert_eq!(client.count(&moved, "old"), 0, "with a period of {period}");
    }
}

#[test]
fn old_owner_that_was_down_brings_no_old_value_back() {
    let (cluster, moved) = grown(LONG);
    let mut client = cluster.client();
    cluster.eject("a");
    for key in &moved {
        assert!(matches!(&*client.ask(&format!("delete {key}")), "DELETED" | "NOT_FOUND"));
    }
    cluster.readmit("a");
    assert_eq!(client.get_all(&moved), []);
    cluster.eject("d");
    assert_eq!(client.get_all(&moved), []);
}

#[test]
fn old_owner_that_misses_the_sweep_brings_no_old_value_back() {
    let (mut cluster, keys) = warm(SHORT);
    let mut client = cluster.client();
    cluster.eject("a");
    cluster.add("d");
    let moved = owned_by(&cluster.pool, "d", &keys);
    let mut newcomer = cluster.server("d").client();
    eventually("the others are swept", || !newcomer.get_all(&moved).is_empty());
    client.set_all(&moved, "new");
    cluster.readmit("a");
    cluster.proxy.wait_for("handover finished");
    assert_eq!(client.count(&moved, "new"), moved.len());
    cluster.eject("d");
    assert_eq!(client.count(&moved, "old"), 0);
}

#[test]
fn server_removed_while_down_and_added_again_brings_no_old_value_back() {
    let (mut cluster, keys) = warm(SHORT);
    let mut client = cluster.client();
    cluster.eject("a");
    cluster.edit(|pool| pool.without("a"));
    client.set_all(&keys, "new");
    cluster.relay("a").restore();
    cluster.add("a");
    let mut returned = cluster.server("a").client();
    eventually("the server takes keys again", || {
        assert_eq!(client.count(&keys, "old"), 0);
        returned.count(&keys, "new") > 0
    });
    assert_eq!(client.count(&keys, "old"), 0);
}

#[test]
fn dead_server_can_be_replaced() {
    let (mut cluster, keys) = warm(SHORT);
    let lost = owned_by(&cluster.pool, "b", &keys).len();
    cluster.eject("b");
    let d = cluster.address_of("d");
    cluster.edit(|pool| pool.without("b").server("d", &d, 1));
    let mut client = cluster.client();
    assert_eq!(client.count(&keys, "old"), 1000 - lost);
    client.set_all(&keys, "new");
    assert_eq!(client.count(&keys, "new"), 1000);
}

#[test]
fn sweep_waits_for_a_busy_crawler() {
    let (mut cluster, keys) = warm(SHORT);
    // A listing that nobody reads fills its socket and keeps the crawler busy until it is closed.
    let padding: Vec<_> = (0..40_000).map(|n| format!("{n:0250}")).collect();
    let mut hog = cluster.server("a").client();
    hog.set_all(&padding, "");
    eventually("the crawler starts", || {
        hog.send("lru_crawler metadump all\r\n");
        hog.bytes(4) != b"BUSY" || hog.line().is_empty()
    });
    assert_eq!(cluster.server("a").client().ask("flush_all"), "OK");
    cluster.client().set_all(&keys, "old");

    cluster.relay("a").record();
    cluster.add("d");
    cluster.relay("a").wait_for("metadump");
    drop(hog);
    cluster.proxy.wait_for("handover finished");
    assert_settled(&cluster, &keys);
}

#[test]
fn slow_sweep_does_not_keep_the_crawler_waiting() {
    let mut cluster =
        Cluster::relayed(2, |pool| pool.without("b").set("handover", SHORT).set("sweep_rate", 1));
    // More of a listing than the sockets hold.
    let keys: Vec<_> = (0..60_000).map(|n| format!("{n:0250}")).collect();
    let mut server = cluster.server("a").client();
    server.set_all(&keys, "");
    cluster.relay("a").record();
    cluster.add("b");
    cluster.relay("a").wait_for("metadump");
    eventually("a key is moved", || cluster.relay("a").recording().contains("mg 0"));
    eventually("the crawler is free", || server.stat("lru_crawler_running") == 0);
}

#[test]
fn restart_midway_carries_the_handover_on() {
    let (mut cluster, moved) = grown(LONG);
    cluster.client().set_all(&moved[..50], "new");
    cluster.proxy.process.kill();
    let restarted = Proxy::start(&cluster.pool);
    let found = ["new", "old"].map(|value| restarted.client().count(&moved, value));
    assert_eq!(found, [50, moved.len() - 50]);
}
