//! How workers get their clients, and how they wait.

use std::fs;

use crate::harness::{Cluster, Memcached, Signal, eventually, keys};

/// What a file of /proc says of each of the proxy's threads whose name begins so.
fn of_threads(cluster: &Cluster, name: &str, file: &str) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{}/task", cluster.proxy.process.pid())).unwrap();
    let read = |thread: fs::DirEntry| {
        let is_named = fs::read_to_string(thread.path().join("comm")).ok()?.starts_with(name);
        fs::read_to_string(thread.path().join(file)).ok().filter(|_| is_named)
    };
    threads.flatten().filter_map(read).collect()
}

#[test]
fn clients_that_stay_are_spread_over_the_workers() {
    let cluster = Cluster::relayed(1, |pool| pool.set_process("threads", 3));
    let mut clients = [(); 3].map(|()| cluster.client());
    clients.iter_mut().for_each(|client| client.set("key", "value"));
    // Each worker opens its own connection at its first request, and the probes have one.
    eventually("each worker has a client", || cluster.relay("a").open_connections().len() == 4);
}

#[test]
fn burst_of_clients_that_waited_together_is_served_whole() {
    let cluster = Cluster::of(Memcached::several(1), |pool| pool);
    cluster.proxy.process.freeze();
    let mut clients: Vec<_> = keys(300).into_iter().map(|key| (cluster.client(), key)).collect();
    cluster.proxy.process.signal(Signal::CONT);
    for (client, key) in &mut clients {
        assert_eq!(client.get(key), None);
    }
}

#[test]
fn busy_poll_keeps_a_worker_awake_after_a_request_and_lets_an_idle_one_sleep() {
    let mut cluster = Cluster::of(Memcached::several(1), |pool| pool.set_process("threads", 1));
    cluster.edit(|pool| pool.set_process("busy_poll", "100ms"));
    let sleeps = || {
        let status = of_threads(&cluster, "worker", "status").concat();
        let line = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
        line.unwrap().trim().parse::<u64>().unwrap()
    };
    let mut client = cluster.client();
    eventually("it serves requests without sleeping", || {
        client.get("key");
        let before = sleeps();
        (0..3).for_each(|_| drop(client.get("key")));
        sleeps() == before
    });
    let before = sleeps();
    eventually("it sleeps from tick to tick", || sleeps() > before + 2);
}
