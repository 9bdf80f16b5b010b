//! Editing the pool while it is warm: hits are kept, and no old value comes back.

mod apart;
mod imported;
mod odd_servers;
mod positional;
mod trouble;

use crate::harness::{
    Cluster, Frame, Memcached, Pool, Release, keys, op, since, under_load, unix_time,
};

/// A period that no test outlasts, and one that lets the sweep start at once.
const LONG: &str = "1h";
const SHORT: &str = "100ms";

/// Servers `a` to `c` in the pool and `d` beside it, with 1,000 keys that hold "old".
fn warm(period: &str) -> (Cluster, Vec<String>) {
    let cluster = Cluster::relayed(4, |pool| pool.without("d").set("handover", period));
    let keys = keys(1000);
    cluster.client().set_all(&keys, "old");
    (cluster, keys)
}

/// A warm pool to which `d` has just been added, and the keys that `d` now owns.
fn grown(period: &str) -> (Cluster, Vec<String>) {
    let (mut cluster, keys) = warm(period);
    cluster.add("d");
    let moved = owned_by(&cluster.pool, "d", &keys);
    (cluster, moved)
}

fn owned_by(pool: &Pool, owner: &str, keys: &[String]) -> Vec<String> {
    let routes = keys.iter().zip(pool.routes(keys));
    let owned: Vec<_> =
        routes.filter(|(_, to)| to[0] == owner).map(|(key, _)| key.clone()).collect();
    assert!(owned.len() > 100, "{owner} owns only {} keys", owned.len());
    owned
}

/// Checks that the four servers hold each key once, on its owner.
#[track_caller]
fn assert_settled(cluster: &Cluster, keys: &[String]) {
    let routes = cluster.pool.routes(keys);
    for name in ["a", "b", "c", "d"] {
        let held = cluster.server(name).client().get_all(keys).into_iter().map(|item| item.key);
        let owned =
            keys.iter().zip(&routes).filter(|(_, to)| to[0] == name).map(|(key, _)| key.clone());
        assert_eq!(held.collect::<Vec<_>>(), owned.collect::<Vec<_>>(), "the keys on {name}");
    }
}

/// Checks that every key hits in a long handover, all through a sweep, and after it.
#[track_caller]
fn assert_hits_kept(edit: fn(&mut Cluster)) {
    let (mut cluster, keys) = warm(LONG);
    edit(&mut cluster);
    cluster.proxy.wait_for("handover started pool=main");
    assert_eq!(cluster.client().count(&keys, "old"), 1000);

    let (mut cluster, keys) = warm(SHORT);
    let mut client = cluster.client();
    under_load([|| assert_eq!(client.count(&keys, "old"), 1000)], || {
        edit(&mut cluster);
        cluster.proxy.wait_for("handover finished pool=main");
    });
    assert_eq!(client.count(&keys, "old"), 1000);
    assert_settled(&cluster, &keys);
}

#[test]
fn adding_a_server_keeps_every_hit() {
    assert_hits_kept(|cluster| cluster.add("d"));
}

#[test]
fn removing_a_server_keeps_every_hit() {
    assert_hits_kept(|cluster| cluster.edit(|pool| pool.without("b")));
}

#[test]
fn replacing_a_server_keeps_every_hit() {
    assert_hits_kept(|cluster| {
        let d = cluster.address_of("d");
        cluster.edit(|pool| pool.without("b").server("d", &d, 1));
    });
}

#[test]
fn reweighting_a_server_keeps_every_hit() {
    assert_hits_kept(|cluster| {
        let b = cluster.address_of("b");
        cluster.edit(|pool| pool.server("b", &b, 4));
    });
}

#[test]
fn changing_the_placement_keeps_every_hit() {
    assert_hits_kept(|cluster| cluster.edit(|pool| pool.set("placement", "twemproxy-ketama")));
}

#[test]
fn with_handover_off_the_moved_keys_miss() {
    let (cluster, moved) = grown("0s");
    assert_eq!(cluster.client().count(&keys(1000), "old"), 1000 - moved.len());
}

#[test]
fn plain_reads_in_every_protocol_fall_back_and_copy_nothing() {
    let (cluster, moved) = grown(LONG);
    let (key, mut client) = (&moved[0], cluster.client());
    assert_eq!(client.get(key).unwrap(), "old");
    assert_eq!(client.exchange(&format!("mg {key} v q k\r\n")), format!("VA 3 k{key}\r\nold\r\n"));
    assert_eq!(cluster.server("d").items(), 0);
    assert_eq!(cluster.client().call(&Frame::new(op::GET, key)).value, b"old");
}

#[test]
fn commands_that_depend_on_the_value_see_a_key_that_has_not_moved() {
    let (mut cluster, keys) = warm(LONG);
    let mut client = cluster.client();
    client.set_all(&keys, "10");
    cluster.add("d");
    let moved = owned_by(&cluster.pool, "d", &keys);
    let cases = [
        ("add KEY 0 0 1\r\n7", "NOT_STORED", Some("10")),
        ("replace KEY 0 0 1\r\n7", "STORED", Some("7")),
        ("append KEY 0 0 1\r\n7", "STORED", Some("107")),
        ("prepend KEY 0 0 1\r\n7", "STORED", Some("710")),
        ("cas KEY 0 0 1 999999999\r\n7", "EXISTS", Some("10")),
        ("incr KEY 5", "15", Some("15")),
        ("touch KEY 1000", "TOUCHED", Some("10")),
        ("touch KEY -1", "TOUCHED", None),
        ("delete KEY", "DELETED", None),
        ("set KEY 0 -1 1\r\n7", "STORED", None),
        ("ms KEY 1 ME\r\n7", "NS", Some("10")),
        ("ms KEY 1 MA\r\n7", "HD", Some("107")),
        ("ma KEY N0 J1", "HD", Some("11")),
        ("mg KEY s N30", "HD s2", Some("10")),
        ("md KEY", "HD", None),
    ];
    for (key, (request, reply, value)) in moved.iter().zip(cases) {
        assert_eq!(client.ask(&request.replace("KEY", key)), reply, "{request:?}");
        assert_eq!(client.get(key).as_deref(), value, "after {request:?}");
    }

    let key = &moved[cases.len()];
    let cas = client.retrieve(&format!("gets {key}"))[0].cas.unwrap();
    assert_eq!(client.ask(&format!("cas {key} 0 0 1 {cas}\r\n7")), "STORED");

    let (key, mut binary) = (&moved[cases.len() + 1], cluster.client());
    let cas = binary.call(&Frame::new(op::GET, key)).cas;
    assert_eq!(binary.call(&Frame { cas, ..Frame::store(op::SET, key, "7") }).status, 0);
    let reply = binary.call(&Frame::count(op::INCREMENT, &moved[cases.len() + 2], 1, 0, 0));
    assert_eq!(reply.value, 11_u64.to_be_bytes());
}

#[test]
fn pipelined_requests_for_a_moving_key_run_in_order() {
    let (cluster, moved) = grown(LONG);
    let (mut script, mut expected) = (String::new(), String::new());
    for key in &moved {
        script += &format!("get {key}\r\nappend {key} 0 0 1\r\n!\r\nget {key}\r\n");
        script += &format!("set {key} 0 0 3\r\nnew\r\nget {key}\r\ndelete {key}\r\nget {key}\r\n");
        let hit = |value: &str| format!("VALUE {key} 0 {}\r\n{value}\r\nEND\r\n", value.len());
        let [old, appended, new] = ["old", "old!", "new"].map(hit);
        expected += &format!("{old}STORED\r\n{appended}STORED\r\n{new}DELETED\r\nEND\r\n");
    }
    assert_eq!(cluster.client().exchange(&script), expected);
}

#[test]
fn counters_lose_no_increment_to_a_move_or_the_sweep() {
    let (mut cluster, keys) = warm(SHORT);
    cluster.client().set_all(&keys, "0");
    let script: String = keys.iter().map(|key| format!("incr {key} 1\r\n")).collect();
    let mut rounds = [0; 3];
    let clients = rounds.each_mut().map(|rounds| {
        let (mut client, script) = (cluster.client(), &script);
        move || {
            let replies = client.exchange(script);
            assert_eq!(replies.lines().find(|reply| reply.parse::<u64>().is_err()), None);
            *rounds += 1;
        }
    });
    under_load(clients, || {
        cluster.add("d");
        cluster.proxy.wait_for("handover finished");
    });
    let total = rounds.iter().sum::<u64>().to_string();
    assert_eq!(cluster.client().count(&keys, &total), 1000);
}

#[test]
fn flags_and_remaining_ttl_survive_a_move_and_a_sweep() {
    // memcached reads a TTL above 30 days as a Unix time.
    let sixty_days = 60 * 86_400;
    let expiries = [(0, -1), (5000, 5000), (unix_time() + sixty_days, sixty_days)];
    for period in [LONG, SHORT] {
        let (mut cluster, keys) = warm(period);
        let mut client = cluster.client();
        let items = || keys.iter().zip(expiries.iter().cycle()).take(200);
        for (key, (expiry, _)) in items() {
            assert_eq!(client.ask(&format!("set {key} 4294967295 {expiry} 1\r\nx")), "STORED");
        }
        cluster.edit(|pool| pool.without("a"));
        if period == SHORT {
            cluster.proxy.wait_for("handover finished");
        }
        for (key, &(_, ttl)) in items() {
            assert_eq!(client.retrieve(&format!("gets {key}"))[0].flags, u32::MAX);
            match ttl {
                -1 => assert_eq!(client.ttl(key), Some(-1)),
                ttl => client.assert_ttl(key, ttl),
            }
        }
    }
}

#[test]
fn sweep_moves_odd_keys_and_large_values() {
    let (mut cluster, _) = warm(SHORT);
    let odd = |n| [format!("a b%20\r\n\0\u{e9}{n}"), format!("%41+\u{e9}{n}"), format!("{n:0250}")];
    let is_known = |key: &String| since(Release::System) || !key.contains(' ');
    let keys: Vec<_> = (0..20).flat_map(odd).filter(is_known).collect();
    let (value, mut client) = ("x".repeat(200_000), cluster.client());
    for key in &keys {
        assert_eq!(client.call(&Frame::store(op::SET, key, &value)).status, 0);
    }
    cluster.edit(|pool| pool.without("a"));
    cluster.proxy.wait_for("handover finished");
    for key in &keys {
        assert!(client.call(&Frame::new(op::GET, key)).value == value.as_bytes(), "{key:?}");
    }
}

#[test]
fn removed_server_can_be_switched_off_when_the_log_says_so() {
    let (mut cluster, keys) = warm(SHORT);
    cluster.edit(|pool| pool.without("b"));
    cluster.proxy.wait_for("can be switched off server=b");
    cluster.server_mut("b").kill();
    assert_eq!(cluster.client().count(&keys, "old"), 1000);
}

#[test]
fn flush_all_reaches_a_removed_server_that_reads_still_fall_back_to() {
    let (mut cluster, keys) = warm(LONG);
    cluster.edit(|pool| pool.without("b"));
    assert_eq!(cluster.client().ask("flush_all"), "OK");
    assert_eq!(cluster.client().get_all(&keys), []);
}

#[test]
fn shared_servers_are_never_swept() {
    let mut cluster = Cluster::of(Memcached::several(3), |pool| {
        pool.without("c").set("handover", SHORT).set("shared_servers", true)
    });
    let anothers = keys(200);
    cluster.server("a").client().set_all(&anothers, "theirs");
    cluster.add("c");
    cluster.proxy.wait_for("handover finished");
    assert_eq!(cluster.server("a").client().count(&anothers, "theirs"), 200);
}
