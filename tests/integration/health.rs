//! Ejection and readmission, and what clients see while a server is dead or hung.

use std::{
    thread,
    time::{Duration, Instant},
};

use crate::harness::{
    Cluster, Memcached, Pool, Port, Proxy, Scripted, eventually, keys, under_load,
};

#[test]
fn killed_server_is_ejected_and_readmitted_on_default_settings() {
    let mut cluster = Cluster::with(|pool| pool.unset("timeout"));
    let (kb, mut client) = (cluster.pool.key_of("b"), cluster.client());
    cluster.server_mut("b").kill();
    eventually("a stand-in takes the key", || client.try_set(&kb, "x") == "STORED");
    cluster.proxy.wait_for("server ejected pool=main server=b");

    cluster.server_mut("b").restart();
    cluster.proxy.wait_for("server readmitted pool=main server=b");
    eventually("the owner takes the key", || {
        client.try_set(&kb, "y");
        cluster.server("b").client().get(&kb).is_some()
    });
}

#[test]
fn frozen_server_is_ejected_by_probes_alone_on_default_settings() {
    let cluster = Cluster::with(|pool| pool.unset("timeout"));
    cluster.server("b").freeze();
    cluster.proxy.wait_for("server ejected server=b");
    cluster.server("b").thaw();
    cluster.proxy.wait_for("server readmitted server=b");
}

#[test]
fn real_traffic_ejects_a_server_between_probes() {
    let mut cluster = Cluster::with(|pool| pool.set("health.interval", "1h"));
    let (kb, mut client) = (cluster.pool.key_of("b"), cluster.client());
    client.set(&kb, "x");
    cluster.server_mut("b").kill();
    eventually("a stand-in takes the key", || client.try_set(&kb, "x") == "STORED");
}

#[test]
fn ejected_servers_keys_go_to_the_next_on_the_ring_and_no_others_move() {
    let cluster = Cluster::relayed(4, |pool| pool);
    let keys = keys(200);
    cluster.eject("a");
    cluster.client().set_all(&keys, "x");
    for (key, route) in keys.iter().zip(cluster.pool.routes(&keys)) {
        let holder = route.iter().find(|&name| name != "a").unwrap();
        assert!(cluster.server(holder).client().get(key).is_some(), "{key} is not on {holder}");
    }
    cluster.readmit("a");
    let logged = ["server ejected", "server readmitted"].map(|line| cluster.proxy.logged(line));
    assert_eq!(logged, [1, 1]);
}

#[test]
fn on_eject_fail_sends_an_ejected_servers_keys_nowhere() {
    let cluster = Cluster::relayed(2, |pool| pool.set("health.on_eject", "fail"));
    let (ka, mut client) = (cluster.pool.key_of("a"), cluster.client());
    cluster.relay("b").record();
    cluster.eject("a");
    client.assert_fails(&format!("set {ka} 0 0 1\r\nx"));
    assert_eq!(client.get(&ka), None);
    assert_eq!(client.ask(&format!("mg {ka} v k O1")), format!("EN k{ka} O1"));
    assert_eq!(cluster.relay("b").recorded_requests(), "");
}

#[test]
fn read_errors_error_gives_the_values_found_and_then_one_error() {
    let mut cluster =
        Cluster::with(|pool| pool.set("read_errors", "error").set("health.on_eject", "fail"));
    let [ka, kb, kc] = ["a", "b", "c"].map(|owner| cluster.pool.key_of(owner));
    let mut client = cluster.client();
    client.set_all(&[ka.clone(), kc.clone()], "x");
    cluster.server_mut("b").kill();
    let replies = client.exchange(&format!("get {ka} {kb} {kb} {kc}\r\n"));
    let found = format!("VALUE {ka} 0 1\r\nx\r\nVALUE {kc} 0 1\r\nx\r\nSERVER_ERROR ");
    assert!(replies.starts_with(&found) && replies.lines().count() == 5, "{replies}");
    client.assert_fails(&format!("mg {kb} v q"));
}

#[test]
fn multiget_over_hung_servers_gives_the_rest_within_one_timeout() {
    let timeout = Duration::from_secs(3);
    let cluster = Cluster::of(Memcached::several(4), |pool| pool.set("timeout", "3s"));
    let [ka, kb, kc, kd] = ["a", "b", "c", "d"].map(|owner| cluster.pool.key_of(owner));
    let mut client = cluster.client();
    client.set_all(&[&ka, &kb, &kc, &kd].map(String::clone), "x");
    cluster.server("b").freeze();
    cluster.server("d").freeze();
    let start = Instant::now();
    let items = client.retrieve(&format!("get {ka} {kb} {kc} {kd}"));
    assert!(start.elapsed() < 2 * timeout, "waited {:?}", start.elapsed());
    assert_eq!(items.into_iter().map(|item| item.key).collect::<Vec<_>>(), [ka, kc]);
}

#[test]
fn hung_server_delays_no_client_of_another_server() {
    let cluster = Cluster::relayed(2, |pool| pool.set_process("threads", 1));
    let [ka, kb] = ["a", "b"].map(|owner| cluster.pool.key_of(owner));
    let mut waiting = cluster.client();
    waiting.set(&ka, "x");
    cluster.relay("a").record();
    cluster.relay("a").hold();
    waiting.send(format!("get {ka}\r\n"));
    cluster.relay("a").wait_for(&ka);
    cluster.client().set(&kb, "y");
    cluster.relay("a").restore();
    assert_eq!(waiting.items().len(), 1);
}

#[test]
fn ejected_server_gets_only_probes() {
    let cluster = Cluster::relayed(2, |pool| pool.set("timeout", "1s"));
    let (keys, mut client) = (cluster.pool.keys_of("a", 50), cluster.client());
    cluster.relay("a").hold();
    cluster.proxy.wait_for("server ejected server=a");
    cluster.relay("a").record();
    eventually("two probes are sent", || {
        for key in &keys {
            client.try_set(key, "x");
        }
        client.count(&keys, "x") == 50
            && cluster.relay("a").recording().matches("version").count() >= 2
    });
    assert_eq!(cluster.relay("a").recorded_requests(), "");
}

#[test]
fn one_stall_with_five_hundred_requests_queued_ejects_nothing() {
    let cluster = Cluster::relayed(1, |pool| {
        pool.set("timeout", "2s").set("connections", 4).set("health.interval", "1h")
    });
    let mut clients: Vec<_> = (0..10).map(|_| cluster.client()).collect();
    clients.iter_mut().for_each(|client| client.set("k", "x"));
    cluster.relay("a").hold_open_connections();
    clients.iter_mut().for_each(|client| client.send("get k\r\n".repeat(50)));
    let hits =
        clients.iter_mut().map(|client| (0..50).map(|_| client.items().len()).sum::<usize>());
    assert!(hits.sum::<usize>() < 500, "the stall failed no request");
    cluster.relay("a").restore();
    eventually("the server serves again", || clients[0].get("k").is_some());
    assert_eq!(cluster.proxy.logged("server ejected"), 0);
}

#[test]
fn server_that_answers_only_probes_is_ejected_for_longer_each_time() {
    let (a, b) = (Scripted::start(|_| ()), Memcached::start());
    let pool = Pool::new([a.address(), b.address()]).quick_health().set("timeout", "200ms");
    let (proxy, ka) = (Proxy::start(&pool), pool.key_of("a"));
    let mut client = proxy.client();
    let read = || {
        assert_eq!(client.get(&ka), None);
        thread::sleep(Duration::from_millis(5));
    };
    under_load([read], || {
        // Two probes take 100 ms. A busy machine can lengthen an absence, but not shorten it.
        eventually("an absence lasts a second", || {
            proxy.wait_for("server ejected server=a");
            let ejected = Instant::now();
            proxy.wait_for("server readmitted server=a");
            ejected.elapsed() > Duration::from_secs(1)
        });
    });
}

#[test]
fn service_resumes_when_one_of_all_the_stopped_servers_restarts() {
    let mut cluster = Cluster::with(|pool| pool.quick_health().set("timeout", "1m"));
    let (keys, mut client) = (keys(20), cluster.client());
    client.set_all(&keys, "x");
    for name in ["a", "b", "c"] {
        cluster.server_mut(name).kill();
    }
    // A request that waited for the time-out would outlast the client's patience.
    for name in ["a", "b", "c"] {
        assert_eq!(client.get_all(&keys), []);
        cluster.proxy.wait_for(&format!("server ejected server={name}"));
    }
    client.assert_fails("delete k");

    cluster.server_mut("c").restart();
    cluster.proxy.wait_for("server readmitted server=c");
    client.set_all(&keys, "y");
    assert_eq!(client.count(&keys, "y"), 20);
}

#[test]
fn proxy_starts_before_its_servers_do() {
    let mut server = Memcached::start();
    server.kill();
    let never = Port::claim();
    let proxy = Proxy::start(&Pool::new([server.address(), never.address()]).quick_health());
    let (keys, mut client) = (keys(20), proxy.client());
    assert_eq!(client.get_all(&keys), []);
    server.restart();
    eventually("every key is stored", || {
        keys.iter().all(|key| client.try_set(key, "x") == "STORED")
    });
}

#[test]
fn first_request_after_a_quiet_spell_passes_a_forgetful_firewall() {
    let idle_limit = Duration::from_secs(4);
    let cluster = Cluster::relayed(1, |pool| pool);
    cluster.relay("a").forget_idle_after(idle_limit);
    let mut client = cluster.client();
    client.set("k", "before");
    thread::sleep(idle_limit + Duration::from_secs(1));
    client.set("k", "after");
}
