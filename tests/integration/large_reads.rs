//! Multigets that are far larger than a client's window stream at the pace of the reader.

use std::{thread, time::Duration};

use crate::harness::{Cluster, Memcached, keys};

fn filled(keys: &[String], size: usize, budget: &str) -> Cluster {
    let servers = (0..3).map(|_| Memcached::with_flags(&["-m", "256"])).collect();
    let cluster = Cluster::of(servers, |pool| pool.set_process("buffer_budget", budget));
    let mut client = cluster.client();
    keys.iter().for_each(|key| client.set(key, &value(key, size)));
    cluster
}

fn value(key: &str, size: usize) -> String {
    format!("{key:.<50}").repeat(size / 50)
}

#[test]
fn steady_readers_get_everything_though_it_is_many_times_the_budget() {
    const SIZE: usize = 1_000_000;
    let keys = keys(32);
    let cluster = filled(&keys, SIZE, "96MiB");
    let read = || {
        let mut client = cluster.client();
        client.send(format!("get {}\r\n", keys.join(" ")));
        for key in &keys {
            thread::sleep(Duration::from_millis(50));
            assert_eq!(client.line(), format!("VALUE {key} 0 {SIZE}"));
            assert!(client.bytes(SIZE) == value(key, SIZE).as_bytes(), "the value of {key}");
            client.line();
        }
        assert_eq!(client.line(), "END");
    };
    thread::scope(|scope| (0..16).for_each(|_| drop(scope.spawn(read))));
    assert_eq!(cluster.proxy.logged("client disconnected"), 0);
}

#[test]
fn write_behind_a_large_read_is_not_seen_by_it() {
    const SIZE: usize = 200_000;
    let keys = keys(100);
    let cluster = filled(&keys, SIZE, "8MiB");
    let mut client = cluster.client();
    let (all, last) = (keys.join(" "), &keys[99]);
    client.send(format!("get {all}\r\nset {last} 0 0 3\r\nnew\r\nget {last}\r\n"));
    for (item, key) in client.items().iter().zip(&keys) {
        assert!(item.key == *key && item.value == value(key, SIZE), "the value of {key}");
    }
    assert_eq!(client.line(), "STORED");
    assert_eq!(client.items()[0].value, "new");
}
