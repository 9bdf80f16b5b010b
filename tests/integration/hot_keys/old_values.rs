//! Nothing that is answered from memory is older than the promises allow.

use std::{
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    thread,
    time::Duration,
};

use super::{alone, caching, heat, in_one_turn, one_server};
use crate::harness::{
    Client, Cluster, Frame, Memcached, Pool, Proxy, Relay, eventually, op, under_load,
};

#[test]
fn every_kind_of_write_shows_at_once_in_every_worker() {
    let cluster = one_server();
    let (mut readers, mut writer) = ([cluster.client(), cluster.client()], cluster.client());
    let (server, mut binary) = (cluster.server("a"), cluster.client());
    let too_large = format!("set k 0 0 1048577\r\n{}", "x".repeat(1_048_577));
    for (write, after) in [
        ("add k 0 0 1\r\n1", Some("1")),
        ("incr k 1", Some("2")),
        ("ma k", Some("3")),
        ("append k 0 0 1\r\n4", Some("34")),
        ("replace k 0 0 1 noreply\r\n5", Some("5")),
        ("delete k", None),
        ("ms k 1 q\r\n6", Some("6")),
        ("touch k -1", None),
        ("binary", Some("7")),
        ("gat -1 k", None),
        ("set k 0 0 1\r\n8", Some("8")),
        (&too_large, None),
        ("set k 0 0 1\r\n9", Some("9")),
        ("flush_all", None),
    ] {
        readers.iter_mut().for_each(|reader| heat(reader, "k", &[server]));
        match write {
            "binary" => assert_eq!(binary.call(&Frame::store(op::SET, "k", "7")).status, 0),
            _ => drop(writer.exchange(&format!("{write}\r\n"))),
        }
        for reader in &mut readers {
            assert_eq!(reader.get("k").as_deref(), after, "after {write:.30?}");
        }
    }
}

#[test]
fn pipelined_reads_see_the_writes_before_them_and_none_after() {
    for (setting, value) in [("connections", 3), ("replicas", 2)] {
        let cluster = Cluster::of(Memcached::several(2), |pool| caching(pool).set(setting, value));
        let (mut random, mut requests, mut replies) =
            (fastrand::Rng::with_seed(1), String::new(), String::new());
        for version in 1000..1400 {
            let reads = random.usize(..6);
            requests +=
                &format!("set k 0 0 4 noreply\r\n{version}\r\n{}", "get k\r\n".repeat(reads));
            replies += &format!("VALUE k 0 4\r\n{version}\r\nEND\r\n").repeat(reads);
        }
        // These keep a load under way, on each worker, which the pipeline's reads could join.
        let others =
            [(); 2].map(|()| cluster.client()).map(|mut other| move || drop(other.get("k")));
        under_load(others, || {
            assert!(cluster.client().exchange(&requests) == replies, "{setting}")
        });
    }
}

#[test]
fn no_reader_sees_less_than_was_acknowledged_through_edits() {
    let settings = |pool: Pool| alone(pool).without("c").set("handover", "1h");
    let (mut cluster, acknowledged) = (Cluster::with(settings), &AtomicU64::new(0));
    let key = &cluster.pool.clone().server("c", &cluster.address_of("c"), 1).key_of("c");
    let mut writer = cluster.client();
    writer.set(key, "0");
    let reader = |mut client: Client| {
        move || {
            let floor = acknowledged.load(SeqCst);
            let found = client.get(key).map(|found| found.parse::<u64>().unwrap());
            assert!(
                found.is_none_or(|found| found >= floor),
                "{found:?} after {floor} was acknowledged"
            );
        }
    };
    let mut write_some = || {
        for _ in 0..300 {
            let count = writer.ask(&format!("incr {key} 1"));
            acknowledged.store(count.parse().unwrap(), SeqCst);
        }
    };
    under_load([(); 4].map(|()| reader(cluster.client())), || {
        write_some();
        cluster.add("c");
        write_some();
        cluster.edit(|pool| pool.without("c"));
        write_some();
    });
}

#[test]
fn write_through_another_pool_of_the_process_shows_at_once() {
    let (home, far) = (Memcached::start(), Memcached::start());
    let pool = caching(Pool::new([home.address()]));
    let same_servers = Pool::new([home.address()]).second("plain");
    let mirroring = Pool::new([far.address()]).second("far").set("mirror", "main");
    let proxy = Proxy::start(&pool.beside(same_servers.clone()).beside(mirroring.clone()));
    (0..2).for_each(|_| drop(proxy.wait_for("listening")));
    let mut reader = proxy.client();
    for (version, other) in [("1", &same_servers), ("2", &mirroring)] {
        heat(&mut reader, "k", &[&home]);
        Client::connect(&other.listen()).set("k", version);
        assert_eq!(reader.get("k").unwrap(), version);
    }
}

#[test]
fn mirrored_write_that_lands_late_shows_in_another_pool_on_those_servers() {
    let (home, far) = (Memcached::start(), Memcached::start());
    let relay = Relay::to(home.address());
    let copy = Pool::new([relay.address()]).second("copy").unset("listen").set("fleet", false);
    let front = Pool::new([far.address()]).second("front").set("mirror", "copy");
    let proxy =
        Proxy::start(&alone(Pool::new([home.address()])).beside(copy).beside(front.clone()));
    proxy.wait_for("listening pool=front");
    let mut reader = proxy.client();
    relay.hold();
    Client::connect(&front.listen()).set("k", "new");
    heat(&mut reader, "k", &[&home]);
    relay.restore();
    eventually("the write shows", || reader.get("k").is_some());
}

#[test]
fn pipelined_reads_of_a_hot_key_never_go_back_to_an_earlier_value() {
    let cluster = Cluster::of(Memcached::several(1), |pool| alone(pool).set_process("threads", 1));
    let (mut reader, mut writer) = (cluster.client(), cluster.client());
    for (reads, is_loaded) in [("gets k\r\nget k\r\n", true), ("get k\r\ngets k\r\n", false)] {
        writer.set("k", "1");
        heat(&mut reader, "k", &[cluster.server("a")]);
        if !is_loaded {
            writer.set("k", "1");
        }
        let mut sends = [(&mut writer, "set k 0 0 1\r\n2\r\n"), (&mut reader, reads)];
        sends.rotate_left(usize::from(!is_loaded));
        in_one_turn(&cluster, || sends.into_iter().for_each(|(client, text)| client.send(text)));
        let [first, second] = [(); 2].map(|()| reader.items().remove(0).value);
        assert!(first <= second, "{reads:?} gave {first}, and then {second}");
        assert_eq!(writer.line(), "STORED");
    }
}

#[test]
fn write_through_another_proxy_shows_once_the_ttl_has_passed() {
    let cluster = Cluster::of(Memcached::several(1), |pool| pool.set("hot_key_ttl", "200ms"));
    let (other, mut reader) = (Proxy::start(&cluster.pool.twin()), cluster.client());
    for version in ["1", "2"] {
        heat(&mut reader, "k", &[cluster.server("a")]);
        other.client().set("k", version);
        // The time is the promise.
        thread::sleep(Duration::from_millis(200));
        assert_eq!(reader.get("k").unwrap(), version);
    }
}

#[test]
fn write_that_another_proxy_left_a_hint_for_does_not_wait_for_the_ttl() {
    let servers = Memcached::several(2);
    let pool = caching(Pool::new(servers.iter().map(Memcached::address)).quick_health());
    let relay = Relay::to(servers[0].address());
    let (near, cut_off) =
        (Proxy::start(&pool), Proxy::start(&pool.twin().server("a", &relay.address(), 1)));
    let (key, mut reader) = (pool.key_of("a"), near.client());
    cut_off.client().set(&key, "old");
    relay.cut();
    cut_off.wait_for("server ejected server=a");
    heat(&mut reader, &key, &[&servers[0]]);
    cut_off.client().set(&key, "new");
    eventually("the old value has gone", || reader.get(&key).as_deref() != Some("old"));
}

#[test]
fn nothing_outlives_its_ttl_or_a_delayed_flush() {
    for (write, flush) in
        [("set k 0 4 1\r\nv\r\n", ""), ("set k 0 0 1\r\nv\r\n", "flush_all 5\r\n")]
    {
        let cluster = one_server();
        let (mut client, mut direct) = (cluster.client(), cluster.server("a").client());
        eventually("the item itself is answered from memory", || {
            client.exchange(write);
            heat(&mut client, "k", &[cluster.server("a")]);
            client.get("k").is_some()
        });
        client.exchange(flush);
        eventually("the item has gone", || {
            let has_gone = direct.get("k").is_none();
            assert!(!(client.get("k").is_some() && has_gone), "{write:?}, {flush:?}");
            has_gone
        });
    }
}
