//! A route that writes to several pools, or that reads from another.

use std::{thread, time::Duration};

use super::{Behind, Home, prefixed};
use crate::harness::{Frame, Proxy, eventually, op};

const BOTH: &str = "{ prefix = '/*/*/', pool = ['main', 'far'], strip = true }";

#[test]
fn later_pool_follows_what_the_first_has_decided() {
    let (home, far) = (Home::start(), Behind::start("far"));
    let proxy = home.serve(home.file(BOTH, &[&far]));
    let mut client = proxy.client();
    far.client().set("added", "far's own");
    home.server.client().set("taken", "first");
    client.set("/*/*/swapped", "old");
    let cas = client.retrieve("gets /*/*/swapped")[0].cas.unwrap();
    let requests = format!(
        "add added 3 0 3\r\nnew\r\nadd taken 0 0 4\r\nlate\r\ncas swapped 0 0 3 {cas}\r\nnew\r\n\
        cas swapped 0 0 4 {cas}\r\nlate\r\nset n 0 0 1\r\n1\r\nincr n 5\r\nappend n 0 0 1\r\n0\r\nma n\r\n\
        touch n 500\r\nset gone 0 0 1\r\nv\r\ndelete gone\r\nms meta 1 F9 ME\r\nv\r\nset last 0 0 1 noreply\r\nv\r\n"
    );
    let with_prefix = |line: &str| line.replacen(' ', " /*/*/", 1) + "\r\n";
    client.exchange(&requests.lines().map(with_prefix).collect::<String>());
    assert_eq!(proxy.client().call(&Frame::store(op::ADD, "/*/*/binary", "v")).status, 0);
    eventually("the backlog is empty", || home.metric("mirror_backlog_bytes{pool=\"far\"}") == 0);

    let read = "get added swapped n gone meta last binary";
    assert_eq!(far.client().retrieve(read), home.server.client().retrieve(read));
    assert_eq!([far.client().get("n"), far.client().get("taken")], [Some("61".into()), None]);
    far.client().assert_ttl("n", 500);
    assert_eq!(client.stat("cmd_set"), 11, "a copy is no command of the client's");
}

#[test]
fn writers_on_several_workers_leave_both_pools_alike() {
    let (home, far) = (Home::start(), Behind::start("far"));
    let proxy = home.serve(home.file(BOTH, &[&far]));
    let keys = prefixed("/*/*/", 20);
    thread::scope(|scope| {
        for writer in 0..4 {
            let (mut client, keys) = (proxy.client(), &keys);
            scope.spawn(move || {
                (0..20).for_each(|round| client.set_all(keys, &format!("{writer}.{round}")))
            });
        }
    });
    eventually("the backlog is empty", || home.metric("mirror_backlog_bytes{pool=\"far\"}") == 0);
    let stored = prefixed("", 20);
    assert_eq!(far.client().get_all(&stored), home.server.client().get_all(&stored));
}

#[test]
fn hung_pool_delays_nobody_and_serves_nothing_old_afterwards() {
    let (home, far) = (Home::start(), Behind::start("far"));
    let routes = format!("{BOTH}, {{ prefix = '/far/', pool = 'far', strip = true }}");
    let proxy = home.serve(home.file(&routes, &[&far]));
    let (mut client, keys) = (proxy.client(), prefixed("/*/*/", 50));
    client.set_all(&keys, "old");
    eventually("the far pool has them", || far.server.items() == 50);

    // Its timeout is far longer than a client waits here.
    far.relay.hold();
    client.set_all(&keys, "new");
    assert_eq!(client.count(&keys, "new"), 50);
    far.relay.cut();
    proxy.wait_for("server ejected pool=far");
    far.relay.restore();
    proxy.wait_for("server readmitted pool=far");
    assert_eq!(client.count(&prefixed("/far/", 50), "old"), 0);
}

#[test]
fn reads_go_to_another_pool_which_no_write_leaves_behind() {
    let (home, far) = (Home::start(), Behind::start("far"));
    let routes = "{ prefix = '/far/', pool = 'far', read_from = 'main', strip = true }, \
        { prefix = 'both:', pool = ['far', 'main'], read_from = 'main' }";
    let proxy = Proxy::start(&home.file(routes, &[&far]));
    let mut client = proxy.client();
    home.server.client().set("k", "near");
    let replies = client.exchange("get /far/k\r\nset /far/k 0 0 3\r\nnew\r\nget /far/k\r\n");
    assert_eq!(replies, "VALUE /far/k 0 4\r\nnear\r\nEND\r\nSTORED\r\nEND\r\n");
    let cas = client.retrieve("gets /far/k")[0].cas.unwrap();
    assert_eq!(client.ask(&format!("cas /far/k 0 0 5 {cas}\r\nnewer")), "STORED");
    assert_eq!(far.client().get("k").as_deref(), Some("newer"));

    let rounds = (0..200).map(|n| format!("set both:k 0 0 3\r\n{n:03}\r\nget both:k\r\n"));
    let wanted = (0..200).map(|n| format!("STORED\r\nVALUE both:k 0 3\r\n{n:03}\r\nEND\r\n"));
    assert_eq!(client.exchange(&rounds.collect::<String>()), wanted.collect::<String>());
}

#[test]
fn write_fails_if_the_pool_that_is_read_cannot_be_told() {
    let (home, near) = (Home::start(), Behind::start("near"));
    let proxy =
        Proxy::start(&home.file("{ prefix = '', pool = 'main', read_from = 'near' }", &[&near]));
    near.relay.cut();
    proxy.client().assert_fails("set k 0 0 1\r\nv");
}

#[test]
fn pools_that_share_a_server_count_once() {
    let home = Home::start();
    let same = home.pool.clone().second("same").unset("listen").set("points_per_weight", 7);
    let proxy = home.serve(home.file("{ prefix = '', pool = ['main', 'same'] }", &[]).beside(same));
    let mut client = proxy.client();
    client.exchange("set n 0 0 1\r\n0\r\nincr n 1\r\nincr n 1\r\n");
    assert_eq!(home.metric("mirrored_requests_total{pool=\"same\"}"), 0);
    assert_eq!(client.get("n").as_deref(), Some("2"));
}

#[test]
fn request_of_a_later_pools_own_comes_after_the_writes_that_it_has_yet_to_make() {
    let (home, far) = (Home::start(), Behind::start("far"));
    let routes = format!("{BOTH}, {{ prefix = '/far/', pool = 'far', strip = true }}");
    let proxy = home.serve(home.file(&routes, &[&far]));
    let mut client = proxy.client();
    far.relay.delay(Duration::from_millis(20));
    client.set("/*/*/n", "0");
    client.exchange(&"incr /*/*/n 1\r\n".repeat(500));
    assert_eq!(client.get("/far/n").as_deref(), Some("500"));

    ["one", "two"].iter().for_each(|value| client.set("/*/*/k", value));
    assert_eq!(client.ask("delete /far/k"), "DELETED");
    eventually("the backlog is empty", || home.metric("mirror_backlog_bytes{pool=\"far\"}") == 0);
    assert_eq!(far.client().get("k"), None);
}

#[test]
fn later_pool_gets_the_last_of_several_flushes() {
    let (home, far) = (Home::start(), Behind::start("far"));
    let proxy = home.serve(home.file(BOTH, &[&far]));
    far.client().set("k", "v");
    far.relay.delay(Duration::from_millis(20));
    assert_eq!(
        proxy.client().exchange("flush_all 600\r\nflush_all 600\r\nflush_all\r\n"),
        "OK\r\n".repeat(3)
    );
    eventually("it is flushed", || far.client().get("k").is_none());
}
