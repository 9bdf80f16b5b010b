//! Which reads are answered from memory, and that those answers are the server's own.

use super::{BURST, alone, heat, one_server, reads_on};
use crate::harness::{
    Client, Cluster, Frame, Memcached, Pool, Proxy, Release, base64, eventually, keys, op, since,
};

const READS: usize = 10_000;

/// Reads `key` that often in each protocol, and returns how many of those reads got to a server.
#[track_caller]
fn passed(cluster: &Cluster, servers: &[&Memcached], key: &str, value: Option<&str>) -> [usize; 4] {
    let (item, meta) = value.map_or((String::new(), "EN\r\n".to_owned()), |value| {
        let block = format!("{}\r\n{value}\r\n", value.len());
        (format!("VALUE {key} 0 {block}"), format!("VA {block}"))
    });
    let repeat = |request: String, reply: String, times: usize| {
        let replies = cluster.client().exchange(&request.repeat(times));
        assert!(replies == reply.repeat(times), "{request:.40?} gave {replies:.200?}");
    };
    let binary = || {
        let mut client = cluster.client();
        for _ in 0..READS / 100 {
            client.send(Frame::new(op::GET, key).encode().repeat(100));
            for frame in (0..100).map(|_| client.frame()) {
                let found = (frame.status == 0).then_some(&frame.value[..]);
                assert_eq!(found, value.map(str::as_bytes));
            }
        }
    };
    let multiget = format!("get{}\r\n", format!(" {key}").repeat(100));
    [
        reads_on(servers, || repeat(format!("get {key}\r\n"), format!("{item}END\r\n"), READS)),
        reads_on(servers, || repeat(multiget, item.repeat(100) + "END\r\n", READS / 100)),
        reads_on(servers, || repeat(format!("mg {key} v\r\n"), meta, READS)),
        reads_on(servers, binary),
    ]
}

#[track_caller]
fn assert_absorbed(passed: [usize; 4]) {
    assert!(passed.iter().all(|&count| count < READS / 100), "{passed:?} of {READS} each");
}

#[test]
fn under_a_hundredth_of_a_hot_keys_reads_get_to_its_server_in_any_protocol() {
    let cluster = one_server();
    cluster.client().set("present", "value");
    assert_absorbed(passed(&cluster, &[cluster.server("a")], "present", Some("value")));
    assert_absorbed(passed(&cluster, &[cluster.server("a")], "absent", None));
}

#[test]
fn hot_key_is_absorbed_with_replicas_and_while_it_moves() {
    let settings = |pool: Pool| alone(pool).without("c").set("handover", "1h");
    let mut cluster = Cluster::with(settings);
    let key = cluster.pool.clone().server("c", &cluster.address_of("c"), 1).key_of("c");
    cluster.client().set(&key, "value");
    cluster.add("c");
    cluster.proxy.wait_for("handover started");
    assert_absorbed(passed(
        &cluster,
        &["a", "b", "c"].map(|it| cluster.server(it)),
        &key,
        Some("value"),
    ));

    let cluster = Cluster::of(Memcached::several(2), |pool| alone(pool).set("replicas", 2));
    let servers = ["a", "b"].map(|name| cluster.server(name));
    eventually("the first refill is over", || servers.iter().all(|server| server.is_filled()));
    cluster.client().set("key", "value");
    assert_absorbed(passed(&cluster, &servers, "key", Some("value")));
}

#[test]
fn every_read_gets_to_the_server_until_a_reload_turns_it_on_and_after_one_turns_it_off() {
    let mut cluster = Cluster::of(Memcached::several(1), |pool| pool);
    let mut client = cluster.client();
    for (ttl, is_on) in [("0s", false), ("1h", true), ("0s", false)] {
        cluster.edit(|pool| pool.set("hot_key_ttl", ttl));
        let read = || drop(client.exchange(&"get key\r\n".repeat(READS)));
        let passed = reads_on(&[cluster.server("a")], read);
        assert!(if is_on { passed < READS / 100 } else { passed >= READS }, "{passed} with {ttl}");
    }
}

#[test]
fn cold_keys_in_a_multiget_come_from_the_server_and_in_order() {
    let (cluster, cold) = (one_server(), keys(500));
    let (mut client, mut direct) = (cluster.client(), cluster.server("a").client());
    client.set("hot", "same");
    client.set_all(&cold, "old");
    let mixed: Vec<_> = cold.iter().flat_map(|key| [key.clone(), "hot".into()]).collect();
    assert_eq!(client.get_all(&mixed), direct.get_all(&mixed));
    direct.set_all(&cold, "new");
    let mut found = Vec::new();
    let passed = reads_on(&[cluster.server("a")], || found = client.get_all(&mixed));
    assert_eq!(found, direct.get_all(&mixed));
    assert!((500..550).contains(&passed), "{passed}");
}

#[test]
fn answers_from_memory_are_those_of_a_pool_without_it() {
    let cluster = one_server();
    let plain = Proxy::start(&cluster.pool.twin().unset("hot_key_ttl"));
    let mut writer = plain.client();
    let large = "x".repeat(40_000);
    writer.exchange(&format!(
        "set k 4294967295 0 3\r\na\r\n\r\nset empty 0 0 0\r\n\r\nset large 1 0 40000\r\n{large}\r\n"
    ));
    let mut names = ["k", "empty", "large", "absent"].map(String::from).to_vec();
    if since(Release::System) {
        for name in ["two words", "encoded"].map(base64) {
            assert_eq!(writer.ask(&format!("ms {name} 1 b F7\r\nv")), "HD");
            names.push(format!("{name} b"));
        }
        names.push("encoded".into());
    }
    let flags = ["", "v", "k v", "s f t v", "Oid k u", "v q", "t Oa k s f v"];
    for name in &names {
        let reads = flags.map(|flags| format!("mg {name} {flags}\r\n")).concat();
        let reads = if name.contains(' ') { reads } else { format!("{reads}get {name}\r\n") };
        let (mut client, expected) = (cluster.client(), writer.exchange(&reads));
        eventually("all come from memory", || {
            reads_on(&[cluster.server("a")], || assert_eq!(client.exchange(&reads), expected)) == 0
        });
    }
    let binary_keys = ["k", "large", "absent", "two words"];
    for key in &binary_keys[..if since(Release::System) { 4 } else { 3 }] {
        let (mut client, mut other) = (cluster.client(), plain.client());
        for opcode in [op::GET, op::GETK].repeat(30) {
            let read = Frame { opaque: 7, ..Frame::new(opcode, key) };
            assert_eq!(client.call(&read), other.call(&read));
        }
    }
}

#[test]
fn reads_that_give_a_cas_number_or_change_the_item_always_get_to_the_server() {
    let cluster = one_server();
    let (server, mut client) = (cluster.server("a"), cluster.client());
    client.set("k", "v");
    let touches = || server.client().stat("cmd_touch") as usize;
    for read in
        ["gets k", "mg k v c", "mg k h l", "mg k v N30", "mg k v R30", "gat 0 k", "mg k v T0"]
    {
        heat(&mut client, "k", &[server]);
        let (before, burst) = (touches(), format!("{read}\r\n").repeat(BURST));
        let passed = reads_on(&[server], || drop(client.exchange(&burst))) + touches() - before;
        assert!(passed >= BURST, "{passed} of {read:?}");
    }
}

#[test]
fn binary_cas_with_a_number_from_memory_fails_once_and_then_succeeds() {
    let (cluster, get) = (one_server(), Frame::new(op::GET, "k"));
    let (mut client, mut direct) = (cluster.client(), cluster.server("a").client());
    direct.set("k", "first");
    let cas = (0..BURST).map(|_| client.call(&get).cas).last().unwrap();
    direct.set("k", "second");
    assert_eq!(client.call(&get).value, b"first");
    let mut swap = |cas| {
        let status = client.call(&Frame { cas, ..Frame::store(op::SET, "k", "third") }).status;
        (status, client.call(&get))
    };
    let (status, found) = swap(cas);
    assert_eq!((status, &found.value[..]), (2, &b"second"[..]));
    let (status, found) = swap(found.cas);
    assert_eq!((status, &found.value[..]), (0, &b"third"[..]));
}

#[test]
fn right_to_refill_an_invalidated_hot_key_goes_to_a_meta_client_once() {
    let cluster = one_server();
    let (servers, mut client) = ([cluster.server("a")], cluster.client());
    let marks = |client: &mut Client| {
        let reply = client.ask("mg k");
        ["W", "X", "Z"].map(|mark| reply.split(' ').any(|flag| flag == mark))
    };
    for has_classic_readers in [false, true] {
        client.set("k", "v");
        heat(&mut client, "k", &servers);
        assert_eq!(client.ask("md k I"), "HD");
        if has_classic_readers {
            let before = client.retrieve("gets k");
            heat(&mut client, "k", &servers);
            assert_eq!(client.get("k").unwrap(), "v");
            if servers[0].release == Release::Newest {
                assert_eq!(client.retrieve("gets k"), before);
            }
        }
        assert_eq!(marks(&mut client), [true, true, false]);
        assert_eq!(marks(&mut client), [false, true, true]);
    }
}

#[test]
fn invalidated_hot_key_is_found_on_its_old_owner() {
    let mut cluster = Cluster::with(|pool| alone(pool).without("c").set("handover", "1h"));
    let key = cluster.pool.clone().server("c", &cluster.address_of("c"), 1).key_of("c");
    let mut client = cluster.client();
    client.exchange(&format!("set {key} 0 0 1\r\nv\r\nmd {key} I\r\nmg {key}\r\n"));
    cluster.add("c");
    for _ in 0..30 {
        assert_eq!(client.exchange(&format!("mg {key} v\r\n")), "VA 1 Z X\r\nv\r\n");
    }
}

#[test]
fn readers_of_a_hot_key_on_a_hung_server_time_out_and_are_served_again_later() {
    let settings = |pool: Pool| pool.set("hot_key_ttl", "50ms").set("timeout", "300ms");
    let cluster = Cluster::relayed(1, |pool| settings(pool).set("health.eject_after", 1000));
    let (mut client, burst) = (cluster.client(), vec!["k".to_owned(); 30]);
    eventually("it is stored", || client.try_set("k", "v") == "STORED");
    eventually("it hits", || client.count(&burst, "v") == burst.len());
    cluster.relay("a").hold();
    eventually("it misses", || client.count(&burst, "v") == 0);
    cluster.relay("a").restore();
    eventually("it hits again", || client.count(&burst, "v") == burst.len());
}
