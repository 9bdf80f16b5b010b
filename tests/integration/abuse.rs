//! Promise 6: whoever asks for more than they take is held back or let go, and nobody else pays.
//!
//! The memory that these cases cost is measured by `make bench ARGS=abuse`.

use std::{io::Write, thread, time::Duration};

use crate::harness::{Client, Cluster, Memcached, Pool, Proxy, eventually, keys};

const LARGE: usize = 500_000;

/// A cluster in which `a` holds a large value under the first key, and `b` a small one under the second.
fn filled(settings: impl FnOnce(Pool) -> Pool) -> (Cluster, String, String) {
    let cluster = Cluster::with(settings);
    let (large, small) = (cluster.pool.key_of("a"), cluster.pool.key_of("b"));
    cluster.client().set(&large, &"x".repeat(LARGE));
    cluster.client().set(&small, "small");
    (cluster, large, small)
}

/// Sends `request` over and over until the proxy stops taking it. Returns how often it went.
fn flood(client: &Client, request: &str, most: usize) -> usize {
    let mut socket = client.socket();
    socket.set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    (0..most).take_while(|_| socket.write_all(request.as_bytes()).is_ok()).count()
}

#[test]
fn replies_that_are_not_read_are_not_fetched() {
    let (cluster, large, small) = filled(|pool| pool);
    let mut server = cluster.server("a").client();
    let pipeline = format!("get {large}\r\n").repeat(4000);
    let multiget = format!("get{}\r\n", format!(" {large}").repeat(4000));
    for requests in [pipeline, multiget] {
        let (before, mut greedy) = (server.stat("get_hits"), cluster.client());
        greedy.send(requests);
        eventually("the server is asked", || server.stat("get_hits") > before);
        let mut other = cluster.client();
        for _ in 0..20 {
            assert_eq!(other.get(&small).unwrap(), "small");
            assert_eq!(other.get(&large).unwrap().len(), LARGE);
        }
        // Its window, what the sockets hold, and the other client's twenty.
        assert!(server.stat("get_hits") - before < 150);
    }
}

#[test]
fn slow_client_gets_everything_and_no_server_is_blamed() {
    let (cluster, large, _) = filled(|pool| pool.set("timeout", "2s"));
    let mut slow = cluster.client();
    slow.send(format!("get {large}\r\n").repeat(200));
    // Longer than the time-out, which is the server's and not the client's.
    thread::sleep(Duration::from_millis(2500));
    for _ in 0..200 {
        assert_eq!(slow.items()[0].value.len(), LARGE);
    }
    assert_eq!(cluster.proxy.logged("WARN"), 0);
}

#[test]
fn clients_that_hold_most_are_disconnected_at_the_budget() {
    let (cluster, large, small) = filled(|pool| pool.set_process("buffer_budget", "8MiB"));
    let mut modest = cluster.client();
    let mut crowd: Vec<_> = (0..60).map(|_| cluster.client()).collect();
    crowd.iter_mut().for_each(|greedy| greedy.send(format!("get {large}\r\n").repeat(200)));
    cluster.proxy.wait_for("client disconnected: buffer_budget is used up");
    eventually("most are gone", || modest.stat("curr_connections") < 30);
    assert_eq!(modest.get(&small).unwrap(), "small");
    assert_eq!(modest.get(&large).unwrap().len(), LARGE);
    assert!(cluster.proxy.logged("client disconnected") < 20, "each has a line in the log");
    assert_eq!(cluster.proxy.logged("server ejected"), 0);
}

#[test]
fn modest_clients_are_spared_while_values_for_a_hung_server_fill_the_budget() {
    let (cluster, large, small) = filled(|pool| {
        let patient = pool.set("timeout", "60s").set("health.eject_after", 1000);
        patient.set_process("buffer_budget", "8MiB").set_process("threads", 1)
    });
    cluster.server("a").freeze();
    let mut clients: Vec<_> = (0..100).map(|_| cluster.client()).collect();
    let (crowd, modest) = clients.split_at_mut(60);
    let set = format!("set {large} 0 0 {LARGE}\r\n{}\r\n", "y".repeat(LARGE));
    crowd.iter().for_each(|greedy| drop(greedy.socket().write_all(set.as_bytes())));
    eventually("the crowd is shed", || modest[0].stat("curr_connections") < 60);

    // Each holds more than an equal share until its last two bytes arrive.
    let unfinished = format!("set {small} 0 0 120000\r\n{}", "z".repeat(120_000));
    modest.iter_mut().for_each(|client| client.send(&unfinished));
    modest.iter_mut().for_each(|client| assert_eq!(client.ask(""), "STORED"));
}

#[test]
fn writes_to_a_hung_server_are_held_back_in_the_client() {
    let (cluster, large, small) = filled(|pool| pool);
    cluster.server("a").freeze();
    let set = format!("set {large} 0 0 {LARGE} noreply\r\n{}\r\n", "y".repeat(LARGE));
    assert!(flood(&cluster.client(), &set, 4000) < 100);
    assert_eq!(cluster.client().get(&small).unwrap(), "small");
}

#[test]
fn requests_that_the_proxy_answers_itself_are_held_back_too() {
    let (cluster, _, small) = filled(|pool| pool);
    for request in ["stats\r\n", "version\r\n", "nonsense\r\n"] {
        assert!(flood(&cluster.client(), &request.repeat(10_000), 2000) < 2000, "{request}");
        assert_eq!(cluster.client().get(&small).unwrap(), "small");
    }
}

#[test]
fn get_of_a_hundred_thousand_keys_is_answered_in_order() {
    let (cluster, keys) = (Cluster::start(), keys(100_000));
    let stored: Vec<_> = keys.iter().step_by(100).cloned().collect();
    let mut client = cluster.client();
    client.set_all(&stored, "x");
    let found = client.retrieve(&format!("get {}", keys.join(" ")));
    assert_eq!(found.into_iter().map(|item| item.key).collect::<Vec<_>>(), stored);
}

#[test]
fn get_line_past_its_limit_is_refused() {
    let cluster = Cluster::with(|pool| pool.set_process("buffer_budget", "6MiB"));
    let mut client = cluster.client();
    client.send(format!("get{}", " k".repeat(1 << 20)));
    assert_eq!(client.rest(), b"CLIENT_ERROR line too long\r\n");
}

#[test]
fn large_pool_serves_though_all_but_one_server_are_down() {
    let server = Memcached::start();
    let folder = tempfile::tempdir().unwrap();
    let absent = |n| format!("unix:{}/{n}", folder.path().display());
    let pool = Pool::new([server.address()]).set("points_per_weight", 16);
    let proxy = Proxy::start(&(1..200).fold(pool, |pool, n| pool.unnamed(&absent(n), 1)));
    let (mut client, keys) = (proxy.client(), keys(100));
    eventually("the others are ejected", || client.stat("servers_ejected") == 199);
    client.set_all(&keys, "x");
    assert_eq!(client.count(&keys, "x"), 100);
}

#[test]
fn repeated_failures_share_a_line_in_the_log() {
    let mut cluster = Cluster::with(|pool| pool.set("health.eject_after", 1000));
    let (key, mut client) = (cluster.pool.key_of("a"), cluster.client());
    client.set(&key, "x");
    cluster.server_mut("a").kill();
    // Each needs a connection of its own, after a longer back-off.
    (0..5).for_each(|_| client.assert_fails(&format!("incr {key} 1")));
    cluster.proxy.wait_for("requests failed server=a");
    assert!(cluster.proxy.logged("requests failed") < 4);
}
