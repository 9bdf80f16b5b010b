//! A server's refusal is never taken for a delete, a move or a flush, and costs other clients nothing.

use super::{before_edit, edit, pairs, relayed};
use crate::harness::{Client, Cluster, Frame, Memcached, Pool, Proxy, Relay, eventually, keys, op};

const TOO_LARGE: u16 = 3;

#[test]
fn full_server_is_a_failure_that_the_log_names() {
    let server = Memcached::with_flags(&["-c", "40"]);
    let mut crowd = Vec::new();
    while crowd.last_mut().is_none_or(|last: &mut Client| last.line().starts_with("VERSION")) {
        crowd.push(server.client());
        crowd.last().unwrap().socket().send(b"version\r\n").ok();
    }
    let proxy = Proxy::start(&Pool::new([server.address()]).quick_health());
    let mut client = proxy.client();
    assert_eq!(client.ask("mg k v"), "EN");
    client.assert_fails("md k");
    assert!(proxy.wait_for("server ejected").contains("the server is full"));
    assert!(!proxy.log().contains("TLS"));

    drop(crowd);
    proxy.wait_for("server readmitted");
    client.set("k", "x");
}

#[test]
fn conditional_store_that_is_too_large_keeps_the_item() {
    let small = Memcached::with_item_limit(512);
    let cluster = Cluster::of(vec![small], |pool| pool);
    let (mut text, mut binary, large) = (cluster.client(), cluster.client(), "x".repeat(600_000));
    text.set("k", "kept");
    let cas = text.retrieve("gets k")[0].cas.unwrap();
    for request in [
        Frame::store(op::ADD, "k", &large),
        Frame::store(op::REPLACE, "k", &large),
        Frame::new(op::APPEND, "k").value(&large),
        Frame::new(op::PREPEND, "k").value(&large),
        Frame { cas, ..Frame::store(op::REPLACE, "k", &large) },
    ] {
        assert_eq!(binary.call(&request).status, TOO_LARGE, "opcode {}", request.opcode);
        assert_eq!(text.get("k").unwrap(), "kept", "opcode {}", request.opcode);
    }
    assert_eq!(binary.call(&Frame::store(op::SET, "k", &large)).status, TOO_LARGE);
    assert_eq!(text.get("k"), None);
}

#[test]
fn item_that_its_new_owner_refuses_is_not_counted_as_moved() {
    let small = Memcached::with_item_limit(512);
    let mut cluster = before_edit(Memcached::start(), small, "100ms");
    let (mut client, keys) = (cluster.client(), keys(100));
    client.set("large", &"x".repeat(600_000));
    client.set_all(&keys, "warm");
    edit(&mut cluster);
    cluster.proxy.wait_for("handover finished");
    assert_eq!(client.count(&keys, "warm"), keys.len());
    assert_eq!(client.get("large"), None);
    assert_eq!(cluster.proxy.logged("server ejected"), 0);
}

#[test]
#[ignore = "run by `make test-versions`"]
fn delete_with_a_new_flag_is_either_done_everywhere_or_refused() {
    for (from, to) in pairs() {
        let mut cluster = before_edit(Memcached::of(from, &[]), Memcached::of(to, &[]), "1h");
        let (mut client, flags) = (cluster.client(), ["E5", "x", "x F9", "E5 q", "I E5"]);
        let keys = keys(flags.len());
        client.set_all(&keys, "old");
        edit(&mut cluster);
        for (key, flags) in keys.iter().zip(flags) {
            let reply = client.exchange(&format!("md {key} {flags}\r\n"));
            let now = client.exchange(&format!("mg {key} v\r\n"));
            let is_live = now.contains("old") && !now.contains(" X");
            assert_eq!(is_live, reply.contains("ERROR"), "{from:?} to {to:?}: {reply}{now}");
        }
    }
}

#[test]
fn newer_value_wins_a_move_between_servers_without_cas() {
    let [a, b] = [(); 2].map(|()| Memcached::with_flags(&["-C"]));
    let relay = Relay::to(b.address());
    let pool = Pool::new([a.address()]).set("handover", "1h");
    let (proxy, other) = (Proxy::start(&pool), Proxy::start(&pool.twin().set("fleet", false)));
    proxy.client().set("k", "old");
    proxy.reload(pool.without("a").server("b", &relay.address(), 1));
    proxy.wait_for("server runs without CAS numbers server=b");

    // The copy is on its way when the other proxy, which has yet to hear of the edit, writes.
    relay.record();
    relay.hold_at("old");
    let mut mover = proxy.client();
    mover.send("touch k 1000\r\n");
    relay.wait_for("old");
    other.client().set("k", "new");
    relay.restore();
    mover.line();
    assert_ne!(mover.get("k").as_deref(), Some("old"));
}

#[test]
fn server_that_refuses_to_flush_is_emptied_key_by_key_before_it_serves() {
    let server = Memcached::with_flags(&["-F"]);
    let (relay, proxy) = relayed(&server, |pool| pool.set("journal.max_size", "1KiB"));
    let (mut client, keys) = (proxy.client(), keys(500));
    client.set_all(&keys, "old");
    assert_eq!(client.ask("flush_all"), "CLIENT_ERROR flush_all not allowed");
    assert_eq!(client.count(&keys, "old"), keys.len());

    relay.cut();
    proxy.wait_for("server ejected");
    keys.iter().for_each(|key| client.assert_fails(&format!("delete {key}")));
    relay.restore();
    proxy.wait_for("server readmitted");
    eventually("it serves", || client.try_set("new", "x") == "STORED");
    assert_eq!(client.count(&keys, "old"), 0);
}

#[test]
fn refused_update_keeps_an_item_that_is_being_handed_over() {
    let [a, b] = [(); 2].map(|()| Memcached::with_item_limit(512));
    let mut cluster = before_edit(a, b, "1h");
    let (mut client, large) = (cluster.client(), "x".repeat(600_000));
    client.set("k", "kept");
    edit(&mut cluster);
    for request in ["incr k 1", "ma k", &format!("append k 0 0 {}\r\n{large}", large.len())] {
        assert!(client.ask(request).contains("_ERROR "));
        assert_eq!(client.get("k").unwrap(), "kept");
    }
}

#[test]
fn cas_number_of_a_server_that_has_none_never_matches_after_a_move() {
    let mut cluster = before_edit(Memcached::with_flags(&["-C"]), Memcached::start(), "1h");
    cluster.client().set("k", "kept");
    edit(&mut cluster);
    assert_eq!(cluster.client().ask("cas k 0 0 1 0\r\nx"), "EXISTS");
}

#[test]
fn move_that_races_with_a_delete_and_an_append_leaves_no_old_value() {
    let [a, b] = [(); 2].map(|()| Memcached::start());
    let (to_a, to_b) = (Relay::to(a.address()), Relay::to(b.address()));
    let pool = Pool::new([to_a.address()]).set("handover", "1h");
    let proxy = Proxy::start(&pool);
    proxy.client().set_all(&["k".into(), "first".into()], "old");
    proxy.reload(pool.without("a").server("b", &to_b.address(), 1));
    // The first move asks the new owner for more than later ones do.
    let mut mover = proxy.client();
    assert_eq!(mover.ask("touch first 0"), "TOUCHED");

    // Another proxy deletes the key while the copy is on its way, and appends once it has landed.
    to_b.record();
    to_b.hold_at("old");
    mover.send("touch k 1000\r\n");
    to_b.wait_for("old");
    assert_eq!(a.client().ask("delete k"), "DELETED");
    to_a.hold();
    to_b.restore();
    eventually("the copy lands", || b.client().ask("append k 0 0 1\r\n+") == "STORED");
    to_a.restore();
    mover.line();
    assert_eq!(mover.get("k"), None);
}
