//! The classic and meta protocols: cases that users of other proxies have met.

use std::{io::Write, thread, time::Duration};

use crate::harness::{Cluster, Memcached, assert_memccapable_passes, base64, keys, unix_time};

const TOO_LARGE: &str = "SERVER_ERROR object too large for cache";

/// Sends each script to the proxy and to one memcached, and compares the replies byte for byte.
#[track_caller]
fn assert_as_memcached(scripts: &[&str]) {
    let (cluster, alone) = (Cluster::start(), Memcached::start());
    for (seed, script) in (0..).zip(scripts) {
        // The last `get` shows that the connection is still usable.
        let script = format!("{script}get k\r\nquit\r\n");
        let [actual, expected] = [cluster.client(), alone.client()]
            .map(|client| client.converse(script.as_bytes(), seed).escape_ascii().to_string());
        assert!(expected.ends_with("END\\r\\n"), "memcached gave {expected:.500}");
        assert!(
            actual == expected,
            "{:.500}\n{actual:.500}\n{expected:.500}",
            script.escape_debug()
        );
    }
}

fn oversized(verb: &str) -> String {
    format!("{verb} k 0 0 2000000\r\n{}\r\n", "x".repeat(2_000_000))
}

#[test]
fn memccapable_passes() {
    assert_memccapable_passes("-a");
}

#[test]
fn delete_takes_a_hold_time_and_no_list_of_keys() {
    assert_as_memcached(&[
        "set k 0 0 1\r\nx\r\ndelete k 0\r\n",
        "set k 0 0 1\r\nx\r\ndelete k 0 noreply\r\n",
        "set k 0 0 1\r\nx\r\ndelete k a b c\r\n",
    ]);
}

#[test]
fn extreme_expiries_flags_and_values_are_stored() {
    assert_as_memcached(&[
        "set k 0 -1 1\r\nx\r\n",
        &format!("set k 0 {} 1\r\nx\r\n", unix_time() + 1000),
        &format!("set k 0 {} 1\r\nx\r\n", unix_time() - 1000),
        "set k 4294967295 0 1\r\nx\r\n",
        "set k 0 0 0\r\n\r\n",
        &format!("set k 0 0 1000000\r\n{}\r\n", "x".repeat(1_000_000)),
    ]);
}

#[test]
fn counters_wrap_upwards_and_stop_at_zero() {
    assert_as_memcached(&[
        "set k 0 0 20\r\n18446744073709551615\r\nincr k 2\r\n",
        "set k 0 0 2\r\n10\r\ndecr k 18446744073709551615\r\n",
    ]);
}

#[test]
fn meta_arithmetic_takes_a_new_ttl_and_a_base64_key() {
    assert_as_memcached(&["set k 0 0 2\r\n10\r\nma aw== b k v\r\nma k T-1\r\n"]);
}

#[test]
fn bad_lines_leave_the_connection_usable() {
    assert_as_memcached(&[
        &format!("get {}\r\n", "x".repeat(251)),
        &format!("get k {} k\r\n", "x".repeat(251)),
        "frobnicate k\r\n",
        "set k 0 0 1\nx\r\nget k\n",
    ]);
}

#[test]
fn oversized_set_removes_the_old_value_and_oversized_replace_keeps_it() {
    let big = "x".repeat(2_000_000);
    let attempts = [
        oversized("set"),
        oversized("replace"),
        oversized("append"),
        format!("set k 0 0 2000000 noreply\r\n{big}\r\n"),
        format!("ms k 2000000 q\r\n{big}\r\n"),
    ];
    let scripts = attempts.map(|attempt| format!("set k 0 0 3\r\nold\r\n{attempt}"));
    assert_as_memcached(&scripts.each_ref().map(String::as_str));
}

#[test]
fn get_of_ten_thousand_keys_with_repeats_keeps_their_order() {
    let (keys, mut rng) = (keys(3000), fastrand::Rng::with_seed(1));
    let set = |key: &String| format!("set {key} 0 0 {} noreply\r\n{key}\r\n", key.len());
    let wanted: Vec<_> = (0..10_000).map(|_| keys[rng.usize(..3000)].as_str()).collect();
    assert_as_memcached(&[
        &keys[..2000].iter().map(set).collect::<String>(),
        &format!("get {}\r\n", wanted.join(" ")),
    ]);
}

#[test]
fn gats_over_two_servers_returns_both_values_and_changes_both_ttls() {
    let cluster = Cluster::start();
    let (ka, kb, mut client) =
        (cluster.pool.key_of("a"), cluster.pool.key_of("b"), cluster.client());
    client.set(&ka, "one");
    client.set(&kb, "two");
    let items = client.retrieve(&format!("gats 1000 {ka} {kb}"));
    let values: Vec<_> = items.iter().map(|item| (&*item.value, item.cas.is_some())).collect();
    assert_eq!(values, [("one", true), ("two", true)]);
    for key in [ka, kb] {
        client.assert_ttl(&key, 1000);
    }
}

#[test]
fn overlong_key_in_a_get_drops_no_earlier_reply() {
    let script = format!("set k 0 0 1\r\nx\r\nget k\r\nget {}\r\n", "x".repeat(251));
    assert_eq!(
        Cluster::start().client().exchange(&script),
        "STORED\r\nVALUE k 0 1\r\nx\r\nEND\r\nCLIENT_ERROR bad command line format\r\n"
    );
}

#[test]
fn value_of_a_rejected_set_is_not_run() {
    let cluster = Cluster::with(|pool| pool.set_process("threads", 1));
    let (mut bystander, keys) = (cluster.client(), keys(30));
    bystander.set_all(&keys, "kept");
    let replies = cluster.client().exchange("set k x 0 9\r\nflush_all\r\n");
    assert_eq!(replies, "CLIENT_ERROR bad command line format\r\n");
    assert_eq!(bystander.count(&keys, "kept"), keys.len());
}

#[test]
fn overlong_opaque_is_refused_before_any_side_effect() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    client.set("k", "1");
    let reply = client.ask(&format!("ma k O{}", "x".repeat(32)));
    assert_eq!(reply, "CLIENT_ERROR opaque token too long");
    assert_eq!(client.get("k").unwrap(), "1");
}

#[test]
fn endless_line_closes_only_its_own_connection() {
    let cluster = Cluster::start();
    let (mut bystander, mut client) = (cluster.client(), cluster.client());
    client.socket().write_all(format!("set {}", "x".repeat(17 * 1024)).as_bytes()).ok();
    client.rest();
    bystander.set("k", "v");
}

#[test]
fn noreply_commands_that_fail_send_no_bytes() {
    let mut cluster = Cluster::with(|pool| pool.set("health.on_eject", "fail"));
    let (ka, kb, mut client) =
        (cluster.pool.key_of("a"), cluster.pool.key_of("b"), cluster.client());
    client.set(&ka, "text");
    cluster.server_mut("b").kill();
    let script = format!(
        "add {ka} 0 0 1 noreply\r\nx\r\nincr {ka} 1 noreply\r\nset {kb} 0 0 1 noreply\r\nx\r\n\
         delete {kb} noreply\r\nincr {kb} 1 noreply\r\ntouch {kb} 1 noreply\r\nflush_all noreply\r\n"
    );
    assert_eq!(client.exchange(&script), "");
    cluster.proxy.wait_for("server ejected server=b");
    assert_eq!(client.exchange(&script), "");
}

#[test]
fn quiet_meta_gets_keep_their_order_when_the_first_is_slow() {
    let cluster = Cluster::relayed(3, |pool| pool);
    let [ka, kb, kc] = ["a", "b", "c"].map(|owner| cluster.pool.key_of(owner));
    let mut client = cluster.client();
    client.set(&ka, "1");
    client.set(&kc, "3");
    cluster.relay("a").delay(Duration::from_millis(200));
    let replies = client.exchange(&format!("mg {ka} v k q\r\nmg {kb} v k q\r\nmg {kc} v k q\r\n"));
    assert_eq!(replies, format!("VA 1 k{ka}\r\n1\r\nVA 1 k{kc}\r\n3\r\n"));
}

#[test]
fn quiet_meta_add_reports_a_key_that_exists() {
    let replies = Cluster::start().client().exchange("ms k 1 ME q\r\nx\r\nms k 1 ME q\r\ny\r\n");
    assert_eq!(replies, "NS\r\n");
}

#[test]
fn base64_key_is_placed_by_its_decoded_bytes() {
    let cluster = Cluster::start();
    let (mut client, keys) = (cluster.client(), keys(30));
    client.set_all(&keys, "x");
    for key in keys {
        assert_eq!(client.exchange(&format!("mg {} b v\r\n", base64(key))), "VA 1\r\nx\r\n");
    }
}

#[test]
fn base64_key_is_echoed_where_memcached_echoes_it() {
    let key = base64("a b");
    assert_as_memcached(&[&format!(
        "ms {key} 1 b k O1\r\n5\r\nmg {key} b s k f v\r\nmg {key} k b O2\r\nmg {key} b f s k\r\n\
         md {key} O3 k b\r\nmg {key} b k O4\r\nmd {key} b k\r\n"
    )]);
}

/// memcached prints the key of an item that was appended to as it is, line ends and all.
#[test]
fn key_that_spells_a_reply_cannot_forge_one() {
    let cluster = Cluster::of(Memcached::several(1), |pool| pool);
    let (mut client, key) = (cluster.client(), base64("x\r\nVALUE k 0 3\r\nlie\r\nEND"));
    let script = format!(
        "ms {key} 1 b\r\n1\r\nms {key} 1 b MA\r\n2\r\nmg {key} b k\r\nget k\r\nme {key} b\r\n"
    );
    let replies = client.exchange(&script);
    let rest =
        replies.strip_prefix(&format!("HD\r\nHD\r\nHD k{key} b\r\nEND\r\n")).expect(&replies);
    assert!(rest.starts_with("CLIENT_ERROR") && rest.lines().count() == 1, "{rest}");
}

#[test]
fn each_key_is_stored_on_the_server_that_route_names() {
    let cluster = Cluster::with(|pool| pool.set("hash_tag", "{}"));
    let keys: Vec<_> = (0..300).map(|n| format!("{n}:{{user{}}}", n % 50)).collect();
    cluster.client().set_all(&keys, "x");
    for (key, route) in keys.iter().zip(cluster.pool.routes(&keys)) {
        assert!(cluster.server(&route[0]).client().get(key).is_some(), "{key} is not on {route:?}");
    }
    let stored = ["a", "b", "c"].map(|name| cluster.server(name).items());
    assert_eq!(stored.iter().sum::<usize>(), 300);
}

#[test]
fn server_with_a_lower_size_limit_shifts_no_reply() {
    let small = Memcached::with_item_limit(64);
    let cluster = Cluster::of(vec![small], |pool| {
        pool.set("max_value_size", "4MiB").set_process("threads", 1)
    });
    let (mut bystander, mut client) = (cluster.client(), cluster.client());
    bystander.set("mine", "safe");
    thread::scope(|scope| {
        let uploads = scope.spawn(|| {
            let script = format!("{}set k 0 0 2\r\nok\r\nget k\r\n", oversized("set"));
            let expected = format!("{TOO_LARGE}\r\nSTORED\r\nVALUE k 0 2\r\nok\r\nEND\r\n");
            assert_eq!(client.exchange(&script.repeat(10)), expected.repeat(10));
        });
        while !uploads.is_finished() {
            assert_eq!(bystander.get("mine").unwrap(), "safe");
        }
    });
}

#[test]
fn max_value_size_is_the_largest_value_accepted() {
    let cluster = Cluster::with(|pool| pool.set("max_value_size", "1KiB"));
    let mut client = cluster.client();
    client.set("k", &"x".repeat(1024));
    assert_eq!(client.try_set("k", &"x".repeat(1025)), TOO_LARGE);
    assert_eq!(client.get("k"), None);
}

#[test]
fn requests_for_one_key_run_in_order_over_four_connections() {
    let cluster = Cluster::with(|pool| pool.set("connections", 4));
    let round = |n| format!("set k 0 0 5\r\n{n:05}\r\nget k\r\ndelete k\r\nget k\r\n");
    let replies = cluster.client().exchange(&(0..10_000).map(round).collect::<String>());
    let mut rest = replies.as_str();
    for n in 0..10_000 {
        let expected = format!("STORED\r\nVALUE k 0 5\r\n{n:05}\r\nEND\r\nDELETED\r\nEND\r\n");
        rest = rest.strip_prefix(&expected).unwrap_or_else(|| panic!("round {n}: {rest:.80}"));
    }
    assert_eq!(rest, "");
}

#[test]
fn clients_that_read_the_same_keys_each_get_their_own_replies() {
    let cluster = Cluster::start();
    let keys = keys(40);
    keys[..30].iter().for_each(|key| cluster.client().set(key, key));
    thread::scope(|scope| {
        for seed in 0..16 {
            let (mut client, mut rng, keys) =
                (cluster.client(), fastrand::Rng::with_seed(seed), &keys);
            scope.spawn(move || {
                let (mut script, mut expected) = (String::new(), String::new());
                for _ in 0..500 {
                    let wanted: Vec<_> = (0..rng.u8(1..4)).map(|_| rng.usize(..40)).collect();
                    let names: Vec<_> = wanted.iter().map(|&n| keys[n].as_str()).collect();
                    script += &format!("get {}\r\n", names.join(" "));
                    for key in wanted.iter().filter_map(|&n| keys[..30].get(n)) {
                        expected += &format!("VALUE {key} 0 {}\r\n{key}\r\n", key.len());
                    }
                    expected += "END\r\n";
                }
                assert!(client.exchange(&script) == expected, "client {seed} got other replies");
            });
        }
    });
}

#[test]
fn client_that_leaves_mid_request_affects_nobody() {
    let cluster = Cluster::with(|pool| pool.set_process("threads", 1));
    let mut bystander = cluster.client();
    bystander.set("k", "whole");
    for _ in 0..50 {
        cluster.client().send("get k k k\r\nset k 0 0 100\r\npart");
        assert_eq!(bystander.get("k").unwrap(), "whole");
    }
}

#[test]
fn client_that_stops_sending_still_gets_its_whole_reply() {
    let cluster = Cluster::start();
    let (mut client, value) = (cluster.client(), "x".repeat(500_000));
    client.set("k", &value);
    client.send(format!("get{}\r\n", " k".repeat(20)));
    client.finish_sending();
    let expected = format!("VALUE k 0 500000\r\n{value}\r\n").repeat(20) + "END\r\n";
    assert!(client.rest() == expected.as_bytes());
}
