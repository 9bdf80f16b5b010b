//! Promise 4 across ejection and readmission: no old value comes back.

mod late_writes;
mod limits;

use crate::harness::{
    Cluster, Frame, Release, base64, eventually, op, since, under_load, unix_time,
};

/// Three servers behind relays, and `count` keys of server `a` that hold "old".
fn filled(count: usize) -> (Cluster, Vec<String>) {
    let cluster = Cluster::relayed(3, |pool| pool);
    let keys = cluster.pool.keys_of("a", count);
    cluster.client().set_all(&keys, "old");
    (cluster, keys)
}

#[test]
fn neither_the_returning_server_nor_its_stand_ins_serve_an_old_value() {
    let (cluster, keys) = filled(259);
    let (overwritten, deleted) = keys.split_at(129);
    let mut client = cluster.client();
    cluster.eject("a");
    client.set_all(overwritten, "during");
    for key in deleted {
        assert_eq!(client.ask(&format!("delete {key}")), "NOT_FOUND");
    }
    assert_eq!(client.count(&keys, "during"), 129);
    cluster.readmit("a");
    let from_owner = client.count(&keys, "old");

    client.set_all(&keys, "after");
    cluster.eject("a");
    assert_eq!((from_owner, client.get_all(&keys).len()), (0, 0));
}

#[test]
fn every_kind_of_write_during_an_outage_removes_the_old_value() {
    let text = [
        "set KEY 0 0 1\r\n7",
        "set KEY 0 0 1 noreply\r\n7",
        "add KEY 0 0 1\r\n7",
        "replace KEY 0 0 1\r\n7",
        "append KEY 0 0 1\r\n7",
        "prepend KEY 0 0 1 noreply\r\n7",
        "cas KEY 0 0 1 1\r\n7",
        "set KEY 0 0 2000\r\nOVERSIZED",
        "delete KEY",
        "delete KEY noreply",
        "incr KEY 1",
        "decr KEY 1 noreply",
        "touch KEY -1",
        "gat -1 KEY",
        "gats -1 other KEY",
        "ms KEY 1 q\r\n7",
        if since(Release::System) { "ms BASE64 1 b\r\n7" } else { "ms KEY 1\r\n7" },
        "md KEY q",
        "md KEY I",
        "ma KEY q",
        "ma KEY N0 J7",
        "mg KEY T-1",
        "mg KEY N30",
    ];
    let binary: [fn(&str) -> Frame; 8] = [
        |key| Frame::store(op::SET, key, "7"),
        |key| Frame::store(op::SETQ, key, "7"),
        |key| Frame::store(op::ADDQ, key, "7"),
        |key| Frame::new(op::APPENDQ, key).value("7"),
        |key| Frame::new(op::DELETEQ, key),
        |key| Frame::count(op::INCREMENTQ, key, 1, 7, 0),
        |key| Frame::new(op::TOUCH, key).extra(1_u32.to_be_bytes()),
        |key| Frame::new(op::GATKQ, key).extra(1_u32.to_be_bytes()),
    ];
    let cluster = Cluster::relayed(3, |pool| pool.set("max_value_size", "1KiB"));
    let keys = cluster.pool.keys_of("a", text.len() + binary.len());
    let mut client = cluster.client();
    client.set_all(&keys, "100");

    cluster.eject("a");
    for (key, request) in keys.iter().zip(text) {
        let request = request.replace("KEY", key).replace("BASE64", &base64(key));
        client.exchange(&(request.replace("OVERSIZED", &"x".repeat(2000)) + "\r\n"));
    }
    let frames = keys[text.len()..].iter().zip(binary).map(|(key, frame)| frame(key));
    let frames = frames.chain([Frame::new(op::QUIT, "")]).flat_map(|frame| frame.encode());
    cluster.client().converse(&frames.collect::<Vec<_>>(), 0);
    cluster.readmit("a");

    let old = (0..keys.len()).filter(|&n| client.get(&keys[n]).is_some_and(|value| value == "100"));
    let old: Vec<_> = old.map(|n| (n, text.get(n))).collect();
    assert_eq!(old, []);
}

#[test]
fn binary_key_with_a_space_is_journalled() {
    let cluster = Cluster::relayed(2, |pool| pool);
    let stem = if since(Release::System) { "two words\r\n" } else { "one\tword" };
    let keys: Vec<_> = (0..30).map(|n| format!("{stem}{n}")).collect();
    let mut client = cluster.client();
    let mut call_all = |request: fn(&String) -> Frame| -> Vec<_> {
        keys.iter().map(|key| client.call(&request(key))).collect()
    };
    call_all(|key| Frame::store(op::SET, key, "old"));
    cluster.eject("a");
    assert!(call_all(|key| Frame::store(op::SET, key, "new")).iter().all(|set| set.status == 0));
    cluster.readmit("a");
    assert!(call_all(|key| Frame::new(op::GET, key)).iter().all(|get| get.value != b"old"));
}

#[test]
fn flush_all_during_an_outage_reaches_the_server_before_it_serves() {
    let (cluster, keys) = filled(20);
    cluster.eject("a");
    cluster.client().assert_fails("flush_all");
    cluster.readmit("a");
    assert_eq!(cluster.client().get_all(&keys), []);
}

#[test]
fn returning_server_keeps_every_item_that_was_only_read() {
    let (cluster, keys) = filled(200);
    let mut client = cluster.client();
    cluster.eject("a");
    assert_eq!(client.get_all(&keys), []);
    client.set_all(&keys[..50], "new");
    cluster.readmit("a");
    assert_eq!(client.count(&keys[50..], "old"), 150);
}

#[test]
fn no_old_value_comes_back_when_a_stand_in_fails_too() {
    let cluster = Cluster::relayed(3, |pool| pool);
    let (keys, mut client) = (cluster.pool.keys_routed(&["a", "b"], 20), cluster.client());
    let mut version = 0;
    // `-` ejects and `+` readmits, so every order of leaving and returning is met.
    for step in "-a -b +b +a -b -a +a +b -a -b +a -a +b +a".split(' ') {
        version += 1;
        client.set_all(&keys, &version.to_string());
        match step.split_at(1) {
            ("-", name) => cluster.eject(name),
            (_, name) => cluster.readmit(name),
        }
        for item in client.get_all(&keys) {
            assert_eq!(item.value, version.to_string(), "after {step} in step {version}");
        }
    }
}

#[test]
fn stand_in_that_was_out_when_the_owner_returned_is_cleaned_later() {
    let cluster = Cluster::relayed(3, |pool| pool);
    let (keys, mut client) = (cluster.pool.keys_routed(&["a", "b"], 20), cluster.client());
    cluster.eject("a");
    client.set_all(&keys, "old");
    cluster.eject("b");
    cluster.readmit("a");
    client.set_all(&keys, "new");
    cluster.readmit("b");
    cluster.eject("a");
    assert_eq!(client.count(&keys, "old"), 0);
}

#[test]
fn replay_starts_over_when_the_server_fails_during_it() {
    let (cluster, keys) = filled(5000);
    let mut client = cluster.client();
    cluster.eject("a");
    client.set_all(&keys, "new");
    cluster.relay("a").cut_after(30_000);
    cluster.relay("a").restore();
    eventually("the replay is cut short", || cluster.relay("a").is_cut());
    assert_eq!(client.count(&keys, "old"), 0);
    cluster.readmit("a");
    assert_eq!(client.count(&keys, "old"), 0);
}

#[test]
fn journal_survives_reloads_during_the_outage() {
    let (mut cluster, keys) = filled(100);
    let mut client = cluster.client();
    cluster.eject("a");
    client.set_all(&keys, "new");
    cluster.edit(|pool| pool.set("connections", 2).set("journal.max_size", "8MiB"));
    cluster.edit(|pool| pool.without("c").reversed());
    cluster.readmit("a");
    assert_eq!(client.count(&keys, "old"), 0);
}

#[test]
fn readmission_finishes_under_sustained_writes_from_both_workers() {
    let (cluster, keys) = filled(2000);
    cluster.eject("a");
    let writers = keys.chunks(500).map(|keys| {
        let (mut client, mut version) = (cluster.client(), 0);
        move || {
            version += 1;
            let sets = keys.iter().map(|key| format!("set {key} {version} 0 0\r\n\r\n"));
            let replies = client.exchange(&sets.collect::<String>());
            assert_eq!(replies, "STORED\r\n".repeat(500));
            for item in client.get_all(keys) {
                assert_eq!(item.flags, version, "{item:?}");
            }
        }
    });
    under_load(writers, || {
        cluster.readmit("a");
        let mut owner = cluster.server("a").client();
        eventually("the owner gets every key's writes", || owner.count(&keys, "") == 2000);
    });
}

#[test]
fn hundred_thousand_keys_are_replayed_while_clients_are_served() {
    let cluster = Cluster::relayed(2, |pool| pool);
    let (keys, mut client) = (cluster.pool.keys_of("a", 100_001), cluster.client());
    cluster.server("a").client().set_all(&keys, "old");
    cluster.eject("a");
    client.set_all(&keys[1..], "new");
    let read = || assert_ne!(client.get(&keys[100_000]).as_deref(), Some("old"));
    under_load([read], || cluster.readmit("a"));
    assert_eq!(cluster.server("a").items(), 1);
}

#[test]
fn items_on_a_stand_in_get_a_capped_ttl() {
    let cluster = Cluster::relayed(2, |pool| pool.set("journal.stand_in_ttl", "500s"));
    let (key, mut client, now) = (cluster.pool.key_of("a"), cluster.client(), unix_time());
    cluster.eject("a");
    for (expiry, ttl) in [
        (0, Some(500)),
        (200, Some(200)),
        (9000, Some(500)),
        (now + 200, Some(200)),
        (now + 9000, Some(500)),
        (now - 100, None),
        (-1, None),
    ] {
        for request in [
            format!("set {key} 0 {expiry} 1\r\n1"),
            format!("ms {key} 1 T{expiry}\r\n1"),
            format!("touch {key} {expiry}"),
            format!("gat {expiry} {key}"),
            format!("mg {key} T{expiry}"),
            format!("ma {key} T{expiry}"),
            format!("delete {key}\r\nma {key} N{expiry}"),
            format!("delete {key}\r\nmg {key} N{expiry}"),
        ] {
            println!("{request:?}");
            client.exchange(&format!("set {key} 0 100 1\r\n1\r\n{request}\r\n"));
            match ttl {
                Some(ttl) => client.assert_ttl(&key, ttl),
                None => assert_eq!(client.ttl(&key), None),
            }
        }
    }
    assert_eq!(client.ask(&format!("ms {key} 1\r\n1")), "HD");
    client.assert_ttl(&key, 500);
    client.ask(&format!("delete {key}"));
    cluster.client().call(&Frame::store(op::SET, &key, "1"));
    client.assert_ttl(&key, 500);

    cluster.readmit("a");
    client.set(&key, "1");
    assert_eq!(client.ttl(&key), Some(-1));
}
