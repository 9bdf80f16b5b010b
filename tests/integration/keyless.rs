//! Text commands that name no key: `version`, `stats`, `flush_all`, and those that are refused.

use crate::harness::{Cluster, Memcached, eventually, keys};

#[test]
fn version_begins_with_three_dotted_numbers() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    let version = client.stats("stats").remove("version").unwrap();
    assert_eq!(client.ask("version"), format!("VERSION {version}"));
    let patch = version.strip_prefix("1.6.").expect(&version);
    assert!(patch.starts_with(|c: char| c.is_ascii_digit()), "{version}");
}

#[test]
fn every_kind_of_stats_ends_in_end() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    assert_eq!(client.stats("stats ")["pid"], cluster.proxy.process.pid().to_string());
    for request in ["stats settings", "stats slabs", "stats items"] {
        client.stats(request);
        assert_eq!(client.ask("mn"), "MN", "after {request}");
    }
}

#[test]
fn stats_count_the_traffic_of_every_worker() {
    let cluster = Cluster::start();
    let mut clients: Vec<_> = (0..4).map(|_| cluster.client()).collect();
    for client in &mut clients {
        client.set("k", "v");
        client.retrieve("get k k absent");
    }
    let names = ["cmd_set", "cmd_get", "get_hits", "get_misses", "curr_connections"];
    eventually("stats add up", || names.map(|name| clients[0].stat(name)) == [4, 12, 8, 4, 4]);
}

#[test]
fn administrative_commands_are_refused() {
    let cluster = Cluster::of(vec![Memcached::with_flags(&["-A"])], |pool| pool);
    let mut client = cluster.client();
    for request in [
        "shutdown",
        "watch fetchers",
        "slabs automove 0",
        "lru mode flat",
        "lru_crawler metadump all",
        "cache_memlimit 8",
        "extstore drop_unread 1",
        "refresh_certs",
        "stats cachedump 1 0",
        "stats detail on",
    ] {
        let reply = client.ask(request);
        assert!(reply.starts_with("CLIENT_ERROR "), "{request}: {reply}");
    }
    client.set("k", "v");
}

#[test]
fn flush_all_empties_every_server() {
    let cluster = Cluster::start();
    let (mut client, keys) = (cluster.client(), keys(30));
    for (request, reply) in [("flush_all", "OK\r\n"), ("flush_all noreply", "")] {
        client.set_all(&keys, "x");
        assert_eq!(client.exchange(&format!("{request}\r\n")), reply);
        assert_eq!(client.get_all(&keys), []);
    }
}

#[test]
fn flush_all_passes_its_delay_on() {
    let cluster = Cluster::start();
    let (mut client, keys) = (cluster.client(), keys(30));
    client.set_all(&keys, "x");
    assert_eq!(client.ask("flush_all 1000"), "OK");
    assert_eq!(client.count(&keys, "x"), 30);
    assert_eq!(client.ask("flush_all 2"), "OK");
    eventually("the flush takes effect", || client.get_all(&keys).is_empty());
}

#[test]
fn flush_all_with_a_server_down_is_an_error() {
    let mut cluster = Cluster::with(|pool| pool.quick_health());
    cluster.server_mut("b").kill();
    cluster.client().assert_fails("flush_all");
    cluster.proxy.wait_for("server ejected server=b");
    cluster.client().assert_fails("flush_all");
}

#[test]
fn flush_all_can_be_forbidden() {
    let cluster = Cluster::with(|pool| pool.set("allow_flush", false));
    let mut client = cluster.client();
    client.set("k", "v");
    assert_eq!(client.ask("flush_all"), "CLIENT_ERROR flush_all not allowed");
    assert_eq!(client.get("k").unwrap(), "v");
}
