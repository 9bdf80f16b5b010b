//! Monitoring agents that were written for memcached get from `stats` what they read there.

use std::collections::HashMap;

use crate::harness::{Client, Cluster, Frame, Memcached, eventually, keys, op};

/// What Prometheus's memcached_exporter reads over the text protocol, beside hits and misses.
const EXPORTER: &str = "uptime time cas_badval cmd_flush cmd_set rusage_user rusage_system bytes \
    limit_maxbytes curr_items total_items bytes_read bytes_written curr_connections \
    total_connections rejected_connections conn_yields listen_disabled_num evictions reclaimed \
    store_too_large store_no_memory lru_crawler_starts direct_reclaims crawler_items_checked \
    crawler_reclaimed moves_to_cold moves_to_warm moves_within_lru accepting_conns";
/// What Datadog's check reads over the binary protocol.
const DATADOG: &str = "total_items curr_items limit_maxbytes uptime bytes curr_connections \
    connection_structures threads pointer_size max_connections rusage_user rusage_system cmd_get \
    cmd_set cmd_flush get_hits get_misses delete_misses delete_hits evictions bytes_read \
    bytes_written cas_misses cas_hits cas_badval total_connections listen_disabled_num";

type Stats = HashMap<String, String>;

fn binary_stats(client: &mut Client, group: &str) -> Stats {
    client.send(Frame::new(op::STAT, group).encode());
    let frames = std::iter::repeat_with(|| client.frame()).take_while(|stat| !stat.key.is_empty());
    let text = |bytes| String::from_utf8(bytes).unwrap();
    frames.map(|stat| (text(stat.key), text(stat.value))).collect()
}

#[track_caller]
fn number(stats: &Stats, name: &str) -> f64 {
    stats.get(name).unwrap_or_else(|| panic!("{name} is missing")).parse().expect(name)
}

#[test]
fn exporter_finds_every_field_that_it_reads() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    client.set_all(&keys(300), "x");
    let stats = client.stats("stats");
    EXPORTER.split(' ').for_each(|name| assert!(number(&stats, name) >= 0.0));
    // It splits these at the point, and fails the whole scrape if there is none.
    for name in ["rusage_user", "rusage_system"] {
        assert_eq!(stats[name].split_once('.').unwrap().1.len(), 6);
    }
    assert_eq!(
        number(&client.stats("stats settings"), "maxconns"),
        number(&stats, "max_connections")
    );
    assert_eq!(number(&client.stats("stats items"), "items:1:number"), 300.0);
    let slabs = client.stats("stats slabs");
    let direct = cluster.server("a").client().stats("stats slabs");
    assert_eq!((&slabs["1:chunk_size"], &*slabs["1:cmd_set"]), (&direct["1:chunk_size"], "300"));
    assert_eq!(number(&slabs, "total_malloced"), 3.0 * number(&direct, "total_malloced"));
}

#[test]
fn datadog_finds_every_field_that_it_reads() {
    let cluster = Cluster::start();
    cluster.client().set_all(&keys(300), "x");
    let mut client = cluster.client();
    let stats = binary_stats(&mut client, "");
    DATADOG.split(' ').for_each(|name| assert!(number(&stats, name) >= 0.0));
    assert_eq!(number(&binary_stats(&mut client, "items"), "items:1:number"), 300.0);
    assert_eq!(number(&binary_stats(&mut client, "slabs"), "1:used_chunks"), 300.0);
}

#[test]
fn commands_are_counted_as_one_memcached_counts_them() {
    let cluster = Cluster::start();
    let alone = Memcached::start();
    let [through, direct] = [cluster.client(), alone.client()].map(|mut client| {
        client.exchange("set k 0 0 1\r\n5\r\nget k absent k\r\nincr k 1\r\nincr absent 1\r\n");
        client.exchange("decr k 1\r\ndecr absent 1\r\ntouch k 0\r\ntouch absent 0\r\n");
        let cas = client.retrieve("gets k")[0].cas.unwrap();
        for key in ["k", "k", "absent"] {
            client.ask(&format!("cas {key} 0 0 1 {cas}\r\nx"));
        }
        client.exchange("delete k\r\ndelete k\r\nflush_all\r\n");
        client.stats("stats")
    });
    let commands = ["get", "delete", "incr", "decr", "cas", "touch"];
    let outcomes =
        commands.iter().flat_map(|verb| [format!("{verb}_hits"), format!("{verb}_misses")]);
    let others = ["cas_badval", "cmd_get", "cmd_set", "cmd_touch", "cmd_flush"].map(String::from);
    for name in outcomes.chain(others) {
        assert_eq!(through[&name], direct[&name], "{name}");
    }
}

#[test]
fn figures_about_items_are_fresh_sums_over_the_servers() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    assert_eq!(client.stat("curr_items"), 0);
    client.set_all(&keys(300), "x");
    eventually("the new items are counted", || client.stat("curr_items") == 300);
    for name in ["bytes", "limit_maxbytes", "total_items"] {
        let sum: u64 =
            ["a", "b", "c"].map(|id| cluster.server(id).client().stat(name)).iter().sum();
        assert_eq!(client.stat(name), sum, "{name}");
    }
}

#[test]
fn hung_server_does_not_hold_up_an_agent() {
    let cluster = Cluster::with(|pool| pool.set("timeout", "1m"));
    let mut client = cluster.client();
    client.set_all(&cluster.pool.keys_of("a", 10), "x");
    cluster.server("b").freeze();
    assert_eq!(client.stat("curr_items"), 10);
}
