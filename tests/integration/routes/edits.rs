//! Routes change under running proxies, and between their lives, and no old value comes back.

use std::{
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use super::{Behind, Home, prefixed};
use crate::harness::{Pool, Proxy, Signal, eventually, under_load};

const TO_ONE: &str = "{ prefix = 'a:', pool = 'one' }";
const IN_FORCE: &str = "new routes are in force";

/// Overwrites half of the keys, and deletes the rest.
fn write(proxy: &Proxy, keys: &[String], value: &str) {
    let (mut client, (set, deleted)) = (proxy.client(), keys.split_at(keys.len() / 2));
    client.set_all(set, value);
    client.exchange(&deleted.iter().map(|key| format!("delete {key}\r\n")).collect::<String>());
}

/// Serves each file in turn by `change`. No value that was stored under one may be read under a later one, once
/// its key has been written again.
fn assert_no_old_value(files: &[Pool], change: impl Fn(Proxy, &Pool) -> Proxy) {
    let (mut proxy, keys, others) =
        (Proxy::start(&files[0]), prefixed("a:", 60), prefixed("b:", 20));
    proxy.client().set_all(&others, "kept");
    for (turn, file) in files.iter().enumerate().skip(1) {
        proxy.client().set_all(&keys, "old");
        write(&proxy, &keys, &turn.to_string());
        proxy.client().set_all(&keys, &format!("before {turn}"));
        proxy = change(proxy, file);
        let found = proxy.client().get_all(&keys);
        assert!(found.iter().all(|it| it.value == format!("before {turn}")), "{turn}: {found:?}");
        assert_eq!(proxy.client().count(&others, "kept"), 20);
    }
}

fn reload(proxy: Proxy, file: &Pool) -> Proxy {
    proxy.reload(file);
    proxy
}

fn restart(proxy: Proxy, file: &Pool) -> Proxy {
    proxy.process.signal(Signal::TERM);
    proxy.wait_for("stopped");
    drop(proxy);
    Proxy::start(file)
}

#[test]
fn prefix_moves_away_and_back_by_reloads_and_by_restarts() {
    for change in [reload, restart] {
        let (home, one) = (Home::start(), Behind::start("one"));
        let (plain, routed) = (home.file("", &[]), home.file(TO_ONE, &[&one]));
        assert_no_old_value(&[plain.clone(), routed.clone(), plain, routed], change);
    }
}

#[test]
fn stripped_prefix_moves_away_and_back() {
    let (home, one, two) = (Home::start(), Behind::start("one"), Behind::start("two"));
    let to = |pool: &str| format!("{{ prefix = 'a:', pool = '{pool}', strip = true }}");
    let files = [
        home.file(&to("one"), &[&one]),
        home.file(&to("two"), &[&two]),
        home.file(&to("main"), &[]),
    ];
    assert_no_old_value(&[files.clone(), files].concat(), reload);
}

#[test]
fn pool_that_is_shared_or_has_no_fleet_keeps_the_promise_too() {
    for (key, value) in [("shared_servers", true), ("fleet", false)] {
        let (home, one) = (Home::start(), Behind::start("one"));
        let [plain, routed] =
            [home.file("", &[]), home.file(TO_ONE, &[&one])].map(|it| it.set(key, value));
        assert_no_old_value(&[plain.clone(), routed.clone(), plain, routed], reload);
    }
}

#[test]
fn server_that_is_out_when_a_prefix_returns_serves_none_of_it() {
    let (home, one) = (Home::start(), Behind::start("one"));
    let away = home.file("{ prefix = 'c:', pool = 'one' }", &[&one]);
    let (proxy, keys) = (Proxy::start(&home.file(TO_ONE, &[&one])), prefixed("a:", 20));
    proxy.client().set_all(&keys, "old");
    proxy.reload(away);
    write(&proxy, &keys, "new");
    one.relay.cut();
    proxy.wait_for("server ejected pool=one");
    proxy.reload(home.file(TO_ONE, &[&one]));
    one.relay.restore();
    proxy.wait_for("server readmitted pool=one");
    assert_eq!(proxy.client().count(&keys, "old"), 0);
}

#[test]
fn prefix_that_was_written_to_both_pools_moves_warm_under_load() {
    let (home, one) = (Home::start(), Behind::start("one"));
    let file = |pools: &str| home.file(&format!("{{ prefix = 'a:', pool = {pools} }}"), &[&one]);
    let (proxy, keys) = (Proxy::start(&file("['main', 'one']")), prefixed("a:", 100));
    proxy.client().set_all(&keys, "warm");
    let (mut writer, mut reader, written) = (proxy.client(), proxy.client(), &AtomicU64::new(0));
    writer.set("a:busy", "0");
    let loads: [Box<dyn FnMut() + Send>; 2] = [
        Box::new(move || {
            writer.set("a:busy", &(written.load(SeqCst) + 1).to_string());
            written.fetch_add(1, SeqCst);
        }),
        Box::new(move || {
            let least = written.load(SeqCst);
            assert!(
                reader.get("a:busy").is_none_or(|value| value.parse::<u64>().unwrap() >= least)
            );
        }),
    ];
    under_load(loads, || {
        ["['one', 'main']", "['main', 'one']", "'one'"].map(|it| proxy.reload(file(it)))
    });
    assert_eq!([proxy.client(), one.client()].map(|mut it| it.count(&keys, "warm")), [100, 100]);
}

#[test]
fn fleet_changes_its_routes_together_and_keeps_a_removed_pool_until_then() {
    let (home, one, keys) = (Home::start(), Behind::start("one"), prefixed("a:", 40));
    let (plain, routed) = (home.file("", &[]), home.file(TO_ONE, &[&one]));
    let (first, second_plain) = (Proxy::start(&plain), plain.twin());
    let second = Proxy::start(&second_plain);
    let second_routed = routed.clone().set("listen", second.address());
    eventually("they have counted each other", || first.client().stat("fleet_size") == 2);
    let assert_alike = |value: &str| {
        for (writer, reader) in [(&first, &second), (&second, &first)] {
            let value = format!("{value} by {}", writer.address());
            writer.client().set_all(&keys, &value);
            assert_eq!(reader.client().count(&keys, &value), 40, "{value}");
        }
    };

    for (files, held) in [([&routed, &second_routed], 0), ([&plain, &second_plain], 40)] {
        first.reload(files[0]);
        first.wait_for("routes are waiting for the rest of the fleet");
        assert_alike("one file");
        assert_eq!(one.client().get_all(&keys).len(), held);
        let (mut clients, mut count) = ([first.client(), second.client()], 0);
        let write_and_read = || {
            count += 1;
            clients[0].set("a:busy", &count.to_string());
            clients.reverse();
            assert!(clients[0].get("a:busy").is_none_or(|value| value == count.to_string()));
            thread::sleep(Duration::from_millis(1));
        };
        under_load([write_and_read], || {
            second.reload(files[1]);
            [&first, &second].iter().for_each(|proxy| drop(proxy.wait_for(IN_FORCE)));
        });
        assert_eq!(first.client().get_all(&keys), []);
        assert_alike("both files");
    }
    first.wait_for("pool removed pool=one");
}

#[test]
fn proxy_that_lacks_a_pool_of_the_fleets_routes_acknowledges_no_write_to_it() {
    let (home, one) = (Home::start(), Behind::start("one"));
    let first = Proxy::start(&home.file(TO_ONE, &[&one]));
    first.client().set("a:k", "v");
    let stale = Proxy::start(&home.file("", &[]).twin());
    stale.wait_for("the fleet's routes name pools that are not in this proxy's file");
    stale.client().assert_fails("delete a:k");
    stale.client().set("b:k", "v");
    assert_eq!([stale.client().get("a:k"), first.client().get("a:k")], [None, Some("v".into())]);
}

#[test]
fn new_routes_go_ahead_after_fleet_wait_and_the_rest_follow() {
    let (home, one) = (Home::start(), Behind::start("one"));
    let before = home.file("{ prefix = 'c:', pool = 'one' }", &[&one]).set("fleet_wait", "0s");
    let (first, second) = (Proxy::start(&before), Proxy::start(&before.twin()));
    eventually("they have counted each other", || first.client().stat("fleet_size") == 2);
    first.reload(home.file(TO_ONE, &[&one]).set("fleet_wait", "0s"));
    eventually("the other has followed", || {
        second.client().set("a:k", "v");
        one.client().get("a:k").is_some()
    });
    assert_eq!(first.client().get("a:k").as_deref(), Some("v"));
}

#[test]
fn pools_are_known_again_under_new_names() {
    let (home, one) = (Home::start(), Behind::start("one"));
    let as_core = |file: Pool| file.second("core").set_process("threads", 2);
    let to_uno = home.file("{ prefix = 'a:', pool = 'uno' }", &[]).beside(one.pool().second("uno"));
    let files = [
        home.file("", &[]),
        home.file(TO_ONE, &[&one]),
        as_core(home.file("", &[])),
        as_core(to_uno),
    ];
    assert_no_old_value(&files, reload);
}

#[test]
fn stripped_prefix_that_returns_costs_no_other_route_its_items() {
    let (home, mid, deep) = (Home::start(), Behind::start("mid"), Behind::start("deep"));
    let inner = mid.pool().set_toml("routes", "[{ prefix = '', pool = 'deep' }]");
    let file = |pool: &str| {
        let routes = format!(
            "{{ prefix = 'a:', pool = '{pool}', strip = true }}, {{ prefix = 'b:', pool = 'mid' }}"
        );
        home.file(&routes, &[&deep]).beside(inner.clone())
    };
    assert_no_old_value(&["mid", "main", "mid"].map(file), reload);
}

#[test]
fn routes_that_others_could_not_follow_never_go_ahead() {
    let (home, one) = (Home::start(), Behind::start("one"));
    let plain = home.file("", &[]).set("fleet_wait", "0s");
    let (canary, other) = (Proxy::start(&plain), Proxy::start(&plain.twin()));
    eventually("they have counted each other", || canary.client().stat("fleet_size") == 2);
    canary.reload(home.file(TO_ONE, &[&one]).set("fleet_wait", "0s"));
    let (mut client, since) = (other.client(), Instant::now());
    // A switch would come within two seconds.
    eventually("that time has passed", || {
        client.try_set("a:k", "v") == "STORED" && since.elapsed().as_secs() >= 3
    });
    assert_eq!((canary.logged(IN_FORCE), one.server.items()), (0, 0));
}

/// A limit of the guarantee.
#[test]
fn proxy_that_reaches_none_of_its_own_servers_follows_the_routes_only_when_it_does_again() {
    let (home, one, two) = (Behind::start("main"), Behind::start("one"), Behind::start("two"));
    let file = |address: String, to: &str| {
        let routes = format!(
            "[{{ prefix = 'a:', pool = '{to}' }}, {{ prefix = 'b:', pool = ['one', 'two'] }}]"
        );
        Pool::new([address])
            .quick_health()
            .set_toml("routes", &routes)
            .beside(one.pool())
            .beside(two.pool())
    };
    home.relay.cut();
    let files = [home.server.address(), home.relay.address()].map(|address| file(address, "one"));
    let [first, cut_off] = files.each_ref().map(Proxy::start);
    first.client().set("a:k", "old");
    first.reload(file(home.server.address(), "two").set("listen", first.address()));
    first.client().set("a:k", "new");
    assert_eq!(cut_off.client().get("a:k").as_deref(), Some("old"));
    home.relay.restore();
    eventually("it has followed", || cut_off.client().get("a:k").as_deref() == Some("new"));
}
