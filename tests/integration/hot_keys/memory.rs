//! Hot keys within the buffer budget.

use std::thread;

use super::{alone, heat, in_one_turn, reads_on};
use crate::harness::{Cluster, Memcached, eventually, keys};

#[test]
fn crowd_of_readers_of_a_large_hot_value_is_served_within_the_budget() {
    let settings =
        |pool| alone(pool).set_process("threads", 1).set_process("buffer_budget", "16MiB");
    let cluster =
        Cluster::of(Memcached::several(1), |pool| settings(pool).set("max_value_size", "256KiB"));
    let (mut writer, value) = (cluster.client(), "x".repeat(200_000));
    for (clients, reads, is_loaded) in [(120, 1, true), (12, 16, false)] {
        for read in ["get big\r\n", "mg big v\r\n"] {
            let mut crowd: Vec<_> = (0..clients).map(|_| cluster.client()).collect();
            writer.set("big", "small");
            heat(&mut writer, "big", &[cluster.server("a")]);
            writer.set("big", &value);
            if is_loaded {
                writer.get("big");
            }
            let length = cluster.server("a").client().exchange(read).len() * reads;
            in_one_turn(&cluster, || crowd.iter_mut().for_each(|it| it.send(read.repeat(reads))));
            thread::scope(|scope| {
                for client in &mut crowd {
                    scope.spawn(move || assert!(client.bytes(length).ends_with(b"\r\n")));
                }
            });
        }
    }
    assert_eq!(cluster.proxy.logged("client disconnected"), 0);
}

#[test]
fn hottest_key_gets_into_a_cache_that_warm_ones_have_filled() {
    let settings =
        |pool| alone(pool).set_process("threads", 1).set_process("buffer_budget", "4MiB");
    let (cluster, warm) = (Cluster::of(Memcached::several(1), settings), keys(700));
    let (mut client, value) = (cluster.client(), "x".repeat(600));
    client.set_all(&warm, &value);
    let mut read_warm = || assert_eq!(client.count(&warm, &value), warm.len());
    (0..40).for_each(|_| read_warm());
    let mut newcomer = cluster.client();
    eventually("the new key is absorbed", || {
        read_warm();
        let burst = "get new\r\n".repeat(100);
        reads_on(&[cluster.server("a")], || drop(newcomer.exchange(&burst))) == 0
    });
}
