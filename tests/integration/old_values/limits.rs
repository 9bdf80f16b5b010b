//! Where the guarantee ends: a full journal, locks and counters.

use super::filled;
use crate::harness::{Cluster, Memcached, Pool, Proxy, Relay, keys};

/// Overflows the journal during an outage, and returns how many of the keys that were overwritten,
/// and how many of 100 that were not, read as "old" afterwards.
fn after_overflow(settings: impl FnOnce(Pool) -> Pool) -> (Cluster, [usize; 2]) {
    let cluster = Cluster::relayed(2, |pool| settings(pool.set("journal.max_size", "16KiB")));
    let (keys, mut client) = (cluster.pool.keys_of("a", 5100), cluster.client());
    let (written, untouched) = keys.split_at(5000);
    client.set_all(&keys, "old");
    cluster.eject("a");
    client.set_all(written, "during");
    cluster.proxy.wait_for("journal overflowed server=a");
    cluster.readmit("a");
    let old = [written, untouched].map(|keys| client.count(keys, "old"));
    (cluster, old)
}

#[test]
fn overflow_flushes_the_returning_server_and_leaves_no_copy_on_its_stand_in() {
    let (cluster, old) = after_overflow(|pool| pool);
    assert_eq!(old, [0, 0]);
    assert_eq!(cluster.proxy.logged("journal overflowed server=a"), 1);

    let (keys, mut client) = (cluster.pool.keys_of("a", 5000), cluster.client());
    client.set_all(&keys, "after");
    cluster.eject("a");
    assert_eq!(client.count(&keys, "during"), 0);
}

#[test]
fn overflow_flushes_nothing_when_that_is_declined_or_the_servers_are_shared() {
    for (setting, value) in [("journal.flush_on_overflow", false), ("shared_servers", true)] {
        let (_, [_, untouched]) = after_overflow(|pool| pool.set(setting, value));
        assert_eq!(untouched, 100, "{setting}");
    }
}

#[test]
fn server_that_cannot_be_emptied_stays_out_unless_old_values_are_accepted() {
    let server = Memcached::with_flags(&["-F", "-X"]);
    let relay = Relay::to(server.address());
    let pool = Pool::new([relay.address()]).quick_health().set("journal.max_size", "1KiB");
    let proxy = Proxy::start(&pool);
    let (mut client, keys) = (proxy.client(), keys(500));
    client.set_all(&keys, "old");
    relay.cut();
    proxy.wait_for("server ejected");
    keys.iter().for_each(|key| client.assert_fails(&format!("delete {key}")));
    relay.restore();
    proxy.wait_for("server stays ejected");
    assert_eq!(client.count(&keys, "old"), 0);

    proxy.reload(pool.set("journal.flush_on_overflow", false));
    proxy.wait_for("server refuses flush_all, so it may serve old values");
    proxy.wait_for("server readmitted");
    assert_eq!(client.count(&keys, "old"), keys.len());
}

#[test]
fn add_that_is_refused_in_an_outage_still_ends_the_lock() {
    let cluster = Cluster::relayed(2, |pool| pool.set("health.on_eject", "fail"));
    let take_lock = format!("add {} 0 0 1\r\nx", cluster.pool.key_of("a"));
    let mut client = cluster.client();
    assert_eq!(client.ask(&take_lock), "STORED");
    cluster.eject("a");
    client.assert_fails(&take_lock);
    cluster.readmit("a");
    assert_eq!(client.ask(&take_lock), "STORED");
}

#[test]
fn outage_lets_a_lock_be_taken_twice_and_a_counter_start_again() {
    let (cluster, keys) = filled(2);
    let (lock, counter, mut client) = (&keys[0], &keys[1], cluster.client());
    let take_lock = format!("add {lock} 0 0 1\r\nx");
    client.set(counter, "41");
    assert_eq!(client.ask(&take_lock), "NOT_STORED");
    for change in [Cluster::eject, Cluster::readmit] {
        change(&cluster, "a");
        assert_eq!(client.ask(&take_lock), "STORED");
        assert_eq!(client.ask(&format!("incr {counter} 1")), "NOT_FOUND");
    }
}
