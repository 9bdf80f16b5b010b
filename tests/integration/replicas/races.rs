//! Several proxies work on the same keys at once.

use std::{
    sync::{
        Barrier,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    thread,
};

use fastrand::Rng;

use super::{Scene, Sidecar, zoned};
use crate::harness::{Client, Relay, eventually, under_load};

/// Runs `user` on two connections to each proxy, and gives each a number.
fn together(sidecars: &[Sidecar], user: impl Fn(usize, &mut Client) + Sync) {
    thread::scope(|scope| {
        for (number, sidecar) in sidecars.iter().chain(sidecars).enumerate() {
            let (user, mut client) = (&user, sidecar.client());
            scope.spawn(move || user(number, &mut client));
        }
    });
}

#[test]
fn each_add_has_one_winner_whose_value_every_copy_has() {
    let (scene, sidecars) = Scene::with::<3>(zoned);
    let (wins, start) = ([const { AtomicUsize::new(0) }; 100], Barrier::new(6));
    together(&sidecars, |number, client| {
        for (key, wins) in wins.iter().enumerate() {
            start.wait();
            if client.ask(&format!("add lock:{key} 0 0 1\r\n{number}")) == "STORED" {
                wins.fetch_add(1, SeqCst);
                assert_eq!(
                    scene.values(&format!("lock:{key}")),
                    [number.to_string(), number.to_string()]
                );
            }
        }
    });
    assert!(wins.iter().all(|wins| wins.load(SeqCst) == 1), "{wins:?}");
}

#[test]
fn lock_that_is_taken_and_deleted_never_has_two_holders() {
    let (_scene, sidecars) = Scene::with::<3>(zoned);
    let holders = AtomicUsize::new(0);
    together(&sidecars, |_, client| {
        for _ in 0..20 {
            while client.ask("add lock 0 0 1\r\n1") != "STORED" {
                client.get("lock");
            }
            assert_eq!(holders.fetch_add(1, SeqCst), 0);
            client.get("lock");
            holders.fetch_sub(1, SeqCst);
            assert_eq!(client.ask("delete lock"), "DELETED");
        }
    });
}

#[test]
fn counters_are_exact_on_every_copy_and_no_read_goes_back() {
    let (scene, sidecars) = Scene::with::<3>(zoned);
    for key in ["by-incr", "by-cas"] {
        sidecars[0].client().set(key, "1000");
    }
    together(&sidecars, |_, client| {
        for _ in 0..100 {
            let counted: u64 = client.ask("incr by-incr 1").parse().unwrap();
            assert!(client.get("by-incr").unwrap().parse::<u64>().unwrap() >= counted);
        }
        for _ in 0..20 {
            loop {
                let item = client.retrieve("gets by-cas").remove(0);
                let next = item.value.parse::<u64>().unwrap() + 1;
                if client.ask(&format!("cas by-cas 0 0 4 {}\r\n{next}", item.cas.unwrap()))
                    == "STORED"
                {
                    break;
                }
            }
        }
    });
    assert_eq!(scene.values("by-incr"), ["1600", "1600"]);
    assert_eq!(scene.values("by-cas"), ["1120", "1120"]);
}

#[test]
fn racing_writes_deletes_and_refills_leave_no_two_copies_different() {
    for replicas in [2, 3] {
        let (scene, sidecars) = Scene::with::<3>(|pool| zoned(pool).set("replicas", replicas));
        let start = Barrier::new(6);
        together(&sidecars, |number, client| {
            let mut rng = Rng::with_seed(number as u64);
            for key in &scene.keys {
                if number == 0 {
                    // As an eviction would.
                    scene.servers[rng.usize(..4)].client().ask(&format!("delete {key}"));
                }
                start.wait();
                let verb = rng.choice(["set", "set", "add", "append", "delete", "get"]).unwrap();
                match if number == 1 { "set" } else { verb } {
                    "get" => drop(client.get(key)),
                    "delete" => drop(client.ask(&format!("delete {key}"))),
                    verb => drop(client.ask(&format!("{verb} {key} 0 0 1\r\n{number}"))),
                }
            }
        });
        for (key, copies) in scene.copies(&scene.keys) {
            let is_right =
                |(_, value): &(_, String)| *value == copies[0].1 && !value.starts_with("old");
            assert!(copies.iter().all(is_right), "{key}: {copies:?}");
        }
    }
}

#[test]
fn proxy_that_is_alone_sets_without_checks_until_a_second_has_started() {
    let (scene, [one]) = Scene::with(zoned);
    let checks_a_set = || {
        one.relays.iter().for_each(Relay::record);
        one.client().set("key:0", "new");
        one.relays.iter().any(|relay| relay.recording().contains("me key:0"))
    };
    eventually("it has found itself alone", || !checks_a_set());
    assert_eq!(scene.values("key:0"), ["new", "new"]);
    let _two = scene.start(zoned);
    assert!(checks_a_set());
}

#[test]
fn delete_locks_the_earlier_of_every_two_copies() {
    let (scene, [one]) = Scene::with(|pool| pool.set("replicas", 3));
    scene.wait_until_filled();
    let (key, mut client) = (one.pool.keys_routed(&["a", "b", "c"], 1).remove(0), one.client());
    client.set(&key, "old");
    one.relays.iter().for_each(Relay::record);
    assert_eq!(client.ask(&format!("delete {key}")), "DELETED");
    // A proxy that cannot reach `a` may refill `b` from `c` meanwhile.
    for name in ["a", "b"] {
        assert!(one.relay(name).recording().contains(":lock:"), "no lock on {name}");
    }
    assert_eq!(scene.values(&key), [""; 0]);
}

#[test]
fn no_refill_brings_an_item_through_a_flush() {
    let (scene, [one, two]) = Scene::with(zoned);
    for _ in 0..5 {
        one.client().set_all(&scene.keys, "old");
        let deletes: String = scene.keys.iter().map(|key| format!("delete {key}\r\n")).collect();
        scene.server("a").client().exchange(&deletes);
        let mut reader = one.client();
        under_load([|| drop(reader.get_all(&scene.keys))], || {
            assert_eq!(two.client().ask("flush_all"), "OK")
        });
        // A copy that was under way is taken back by its maker, a moment later.
        eventually("no copy is left", || scene.copies(&scene.keys).is_empty());
    }
}
