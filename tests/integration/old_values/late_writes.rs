//! Writes that failed or timed out, and that the server may yet apply.

use std::{thread, time::Duration};

use crate::harness::{Client, Cluster, eventually};

/// Writes "old" to a key of `a`, and then "late", which the network keeps back until it times out.
fn time_out_a_write(cluster: &Cluster, client: &mut Client) -> String {
    let key = cluster.pool.key_of("a");
    eventually("the key is stored", || client.try_set(&key, "old") == "STORED");
    cluster.relay("a").hold_open_connections();
    client.assert_fails(&format!("set {key} 0 0 4\r\nlate"));
    key
}

/// Restores the network, and waits until the server has applied what was kept back.
fn deliver(cluster: &Cluster) {
    let mut server = cluster.server("a").client();
    let sets = server.stat("cmd_set");
    cluster.relay("a").restore();
    eventually("the late write is applied", || server.stat("cmd_set") > sets);
}

#[test]
fn write_that_timed_out_never_replaces_a_later_one() {
    let cluster =
        Cluster::relayed(2, |pool| pool.set("timeout", "1s").set("health.eject_after", 99));
    let mut client = cluster.client();
    let key = time_out_a_write(&cluster, &mut client);
    assert_eq!(client.get(&key), None);
    // The proxy may refuse this write; if it accepts it, the late one must never show.
    let acknowledged = cluster.client().try_set(&key, "new") == "STORED";
    deliver(&cluster);
    assert!(!acknowledged || client.get(&key).is_none_or(|value| value == "new"));
    eventually("the key works again", || {
        client.try_set(&key, "newest") == "STORED" && client.get(&key).is_some()
    });
    assert_eq!(client.get(&key).unwrap(), "newest");
}

#[test]
fn write_that_arrives_after_the_server_answers_again_does_not_undo_a_delete() {
    let cluster = Cluster::relayed(2, |pool| pool.set("timeout", "1s"));
    let mut client = cluster.client();
    let key = time_out_a_write(&cluster, &mut client);
    cluster.relay("a").hold();
    cluster.proxy.wait_for("server ejected server=a");
    eventually("the delete is acknowledged", || {
        client.ask(&format!("delete {key}")) == "NOT_FOUND"
    });

    cluster.relay("a").hold_open_connections();
    // Time for a replay that does not wait for the old connection, but well under the 5 s allowed.
    thread::sleep(Duration::from_millis(1500));
    assert_eq!(client.get(&key), None);
    deliver(&cluster);
    assert_eq!(client.get(&key), None);
    cluster.proxy.wait_for("server readmitted server=a");
    assert_eq!(client.get(&key), None);
}

#[test]
fn frozen_server_applies_no_queued_write_over_a_later_one() {
    let cluster = Cluster::with(|pool| pool.quick_health().set("timeout", "1s"));
    let (keys, mut client) = (cluster.pool.keys_of("a", 100), cluster.client());
    client.get_all(&keys);
    cluster.server("a").freeze();
    client
        .exchange(&keys.iter().map(|key| format!("ms {key} 4 q\r\nlate\r\n")).collect::<String>());
    cluster.proxy.wait_for("server ejected server=a");
    for key in &keys {
        eventually("a stand-in takes the key", || client.try_set(key, "new") == "STORED");
    }
    cluster.server("a").thaw();
    cluster.proxy.wait_for("server readmitted server=a");
    assert_eq!(client.count(&keys, "late"), 0);
}

#[test]
fn write_that_failed_without_an_ejection_removes_the_old_value() {
    let cluster = Cluster::relayed(2, |pool| pool.set("health.eject_after", 1000));
    let (keys, mut client) = (cluster.pool.keys_of("a", 3), cluster.client());
    client.set_all(&keys, "old");
    cluster.relay("a").cut();
    client.assert_fails(&format!("delete {}", keys[0]));
    assert_eq!(client.exchange(&format!("set {} 0 0 3 noreply\r\nnew\r\n", keys[1])), "");
    cluster.relay("a").restore();
    eventually("the server serves again", || {
        let items = client.get_all(&keys);
        assert!(items.iter().all(|item| item.key == keys[2]), "{items:?}");
        !items.is_empty()
    });
    assert_eq!(cluster.proxy.logged("server ejected"), 0);
}

#[test]
fn write_refused_under_on_eject_fail_removes_the_old_value() {
    let cluster = Cluster::relayed(2, |pool| pool.set("health.on_eject", "fail"));
    let (key, mut client) = (cluster.pool.key_of("a"), cluster.client());
    client.set(&key, "old");
    cluster.eject("a");
    assert_eq!(client.exchange(&format!("delete {key} noreply\r\n")), "");
    cluster.readmit("a");
    assert_eq!(client.get(&key), None);
}
