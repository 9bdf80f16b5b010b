//! A share of a pool's keys is copied to another, which no client ever waits for.

use super::{Behind, Home, prefixed};
use crate::harness::{Pool, eventually, keys};

fn mirrored(home: &Home, next: &Behind, share: f64) -> Pool {
    home.file("", &[next]).set_toml("mirror", &format!("{{ pool = 'next', share = {share} }}"))
}

#[test]
fn same_share_of_the_keys_has_its_reads_and_writes_copied() {
    let (home, next, keys) = (Home::start(), Behind::start("next"), keys(2000));
    let proxy = home.serve(mirrored(&home, &next, 0.25));
    let mut client = proxy.client();
    client.set_all(&keys, "v");
    let copied = home.metric("mirrored_requests_total{pool=\"next\"}");
    assert!((430..570).contains(&copied), "{copied}");
    eventually("the writes have arrived", || next.server.items() as u64 == copied);

    assert_eq!(client.count(&keys, "v"), 2000);
    eventually("the reads have hit", || home.metric("hits_total{pool=\"next\"}") == copied);
    assert_eq!(home.metric("misses_total{pool=\"next\"}"), 0);
    assert_eq!(
        home.status("next")["mirrored"],
        serde_json::json!({ "requests": 2 * copied, "dropped": 0 })
    );
    assert_eq!(["cmd_get", "cmd_set"].map(|name| client.stat(name)), [2000, 2000]);

    assert_eq!(client.ask("flush_all"), "OK");
    eventually("the mirror is flushed", || next.client().count(&keys, "v") == 0);
}

#[test]
fn mirror_never_answers_and_a_dead_one_fails_nobody() {
    let (home, next) = (Home::start(), Behind::start("next"));
    let proxy = home.serve(mirrored(&home, &next, 1.0).set("read_errors", "error"));
    let mut client = proxy.client();
    next.client().set("k", "the mirror's");
    assert_eq!(client.get("k"), None);
    next.relay.cut();
    client.set("k", "v");
    assert_eq!(client.get("k").as_deref(), Some("v"));
    assert_eq!(client.ask("flush_all"), "OK");
    eventually("both are counted", || home.metric("mirror_dropped_total{pool=\"next\"}") >= 2);
    assert_eq!(home.status("main")["errors"], 0);
}

#[test]
fn hung_mirror_takes_bounded_memory_and_keeps_no_value_whose_write_was_dropped() {
    let (home, next, keys) = (Home::start(), Behind::start("next"), prefixed("k", 300));
    let file = mirrored(&home, &next, 1.0).set_process("buffer_budget", "16MiB");
    let proxy = home.serve(file.clone());
    let (mut client, new) = (proxy.client(), "n".repeat(50_000));
    client.set_all(&keys, "old");
    eventually("the mirror is warm", || next.server.items() == 300);

    // Its timeout is far longer than a client waits here.
    next.relay.hold();
    client.set_all(&keys, &new);
    assert_eq!(client.count(&keys, &new), 300);
    assert_eq!(client.stat("cmd_set"), 600);
    assert!(home.metric("mirror_backlog_bytes{pool=\"next\"}") <= 2 << 20);
    assert!(home.metric("mirror_dropped_total{pool=\"next\"}") >= 250);

    next.relay.restore();
    proxy.reload(file.unset("mirror").set_toml("routes", "[{ prefix = '', pool = 'next' }]"));
    assert_eq!(client.count(&keys, "old"), 0);
    assert!(client.count(&keys, &new) >= 30);
}

#[test]
fn write_that_waits_for_the_mirror_does_not_outlive_a_flush() {
    let (home, next) = (Home::start(), Behind::start("next"));
    let proxy = home.serve(mirrored(&home, &next, 1.0));
    let mut client = proxy.client();
    next.relay.record();
    next.relay.hold_at("set k");
    client.set("k", "first");
    next.relay.wait_for("set k");
    client.set("k", "second");
    assert_eq!(client.ask("flush_all"), "OK");
    next.relay.restore();
    eventually("the backlog is empty", || home.metric("mirror_backlog_bytes{pool=\"next\"}") == 0);
    assert_eq!(next.client().get("k"), None);
}
