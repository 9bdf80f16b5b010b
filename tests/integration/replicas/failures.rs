//! A server is killed, hangs, or is cut off from one proxy.

use super::{KEYS, Scene, plain, zoned};
use crate::harness::{Client, Frame, Pool, eventually, op};

/// So that all that happens here happens before any ejection.
fn never_ejects(pool: Pool) -> Pool {
    pool.set("health.eject_after", 1000).set("timeout", "2s")
}

#[test]
fn killed_server_costs_no_hit_and_no_write_before_it_is_ejected() {
    let (mut scene, [one, two]) = Scene::with(never_ejects);
    let key = one.pool.key_of("a");
    let mut client = one.client();
    client.set(&key, "5");
    scene.server_mut("a").kill();
    let mut binary = two.client();
    assert_eq!(binary.call(&Frame::new(op::GET, &key)).value, b"5");
    assert_eq!(client.ask(&format!("incr {key} 1")), "6");
    assert_eq!(client.ask(&format!("add {key} 0 0 1\r\n0")), "NOT_STORED");
    assert_eq!(client.ask(&format!("delete {key}")), "DELETED");
    client.set(&key, "old");

    assert_eq!(client.count(&scene.keys, "old"), KEYS);
    client.set_all(&scene.keys, "new");
    assert_eq!(two.client().count(&scene.keys, "new"), KEYS);
    assert_eq!(one.logged("server ejected"), 0);
}

#[test]
fn hung_server_is_waited_for_once_and_gives_no_old_value_when_it_wakes() {
    let (scene, [one]) = Scene::with(never_ejects);
    let (key, mut client) = (one.pool.key_of("a"), one.client());
    // The first refill asks for keys too.
    scene.wait_until_filled();
    one.relay("a").record();
    one.relay("a").hold();
    let set = |value| format!("set {key} 0 0 3\r\n{value}\r\n");
    let replies = client.exchange(&format!("{}{}get {key}\r\n", set("one"), set("two")));
    assert_eq!(replies, format!("STORED\r\nSTORED\r\nVALUE {key} 0 3\r\ntwo\r\nEND\r\n"));
    let requests = one.relay("a").recorded_requests();
    assert_eq!(requests.matches(&key).count(), 1, "{requests}");
    assert_eq!(client.get_all(&scene.keys).len(), KEYS);

    one.relay("a").restore();
    eventually("both copies have the last value", || {
        assert_eq!(client.get(&key).unwrap(), "two");
        scene.values(&key) == ["two", "two"]
    });
}

#[test]
fn read_fails_only_if_no_copy_answers() {
    let (mut scene, [one]) = Scene::with(|pool| never_ejects(pool).set("read_errors", "error"));
    let (key, mut client) = (one.pool.keys_routed(&["a", "b"], 1).remove(0), one.client());
    client.ask(&format!("delete {key}"));
    scene.server_mut("a").kill();
    assert_eq!(client.get(&key), None);
    scene.server_mut("b").kill();
    client.assert_fails(&format!("get {key}"));
}

#[test]
fn stand_in_serves_when_every_copy_is_out_and_no_copy_brings_an_old_value_back() {
    let (scene, [one]) = Scene::with(plain);
    let (key, mut client) = (one.pool.keys_routed(&["a", "b"], 1).remove(0), one.client());
    client.set(&key, "old");
    one.eject("a");
    one.eject("b");
    client.set(&key, "new");
    assert_eq!(client.get(&key).unwrap(), "new");
    for name in ["a", "b"] {
        one.relay(name).restore();
        one.wait_for(&format!("server readmitted server={name}"));
        assert_ne!(client.get(&key).as_deref(), Some("old"));
    }
    eventually("no copy is old", || !scene.values(&key).contains(&"old".into()));
}

#[test]
fn copy_that_one_proxy_cannot_reach_is_never_copied_from() {
    let (scene, [one, two]) = Scene::with(zoned);
    let [counter, deleted] = one.pool.keys_of("a", 2).try_into().unwrap();
    let (mut near, mut cut_off) = (one.client(), two.client());
    near.set(&counter, "0");
    near.set(&deleted, "old");
    two.eject("a");
    // Each count follows the last at once, long before a replay could have made `a` fit to count again.
    for (count, client) in (1..=20).zip([0, 1].into_iter().cycle()) {
        let client = if client == 0 { &mut cut_off } else { &mut near };
        assert_eq!(client.ask(&format!("incr {counter} 1")), count.to_string());
    }
    assert_eq!(cut_off.ask(&format!("delete {deleted}")), "DELETED");
    assert_eq!(near.ask(&format!("append {deleted} 0 0 1\r\n!")), "NOT_STORED");
    assert_eq!(cut_off.get(&deleted), None);

    two.relay("a").restore();
    scene.wait_for_copies(&[counter], 2, "20");
    assert_eq!(scene.values(&deleted), [""; 0]);
}

#[test]
fn update_that_finds_no_item_outdates_the_copy_that_is_out() {
    let (scene, [one]) = Scene::with(zoned);
    scene.wait_until_filled();
    let (key, mut client) = (one.pool.key_of("a"), one.client());
    client.set(&key, "old");
    one.eject("a");
    for other in ["b", "c", "d"] {
        scene.server(other).client().ask(&format!("delete {key}"));
    }
    assert_eq!(client.ask(&format!("replace {key} 0 0 3\r\nnew")), "NOT_STORED");
    one.relay("a").restore();
    one.wait_for("server readmitted server=a");
    assert_eq!(client.get(&key), None);
}

#[test]
fn cas_number_from_before_a_failover_matches_nothing_after_it() {
    let (mut scene, [one]) = Scene::with(never_ejects);
    let (key, mut client) = (one.pool.keys_routed(&["a", "b"], 1).remove(0), one.client());
    client.set(&key, "1");
    let number_of = |client: &mut Client| client.retrieve(&format!("gets {key}"))[0].cas.unwrap();
    // The owner could have given this very number to an earlier value.
    let by_chance = number_of(&mut scene.server("b").client());
    scene.server_mut("a").kill();
    assert_eq!(client.ask(&format!("cas {key} 0 0 1 {by_chance}\r\n2")), "EXISTS");
    let current = number_of(&mut client);
    assert!(client.ask(&format!("mg {key} c")).ends_with(&format!(" c{current}")));
    assert_eq!(client.ask(&format!("cas {key} 0 0 1 {current}\r\n2")), "STORED");
}

#[test]
fn writes_that_a_copy_missed_outlive_the_proxy_that_made_them() {
    let (scene, [mut one, two]) = Scene::with(zoned);
    for sidecar in [&one, &two] {
        sidecar.eject("a");
    }
    one.client().set_all(&scene.keys, "new");
    one.proxy.process.kill();
    drop(two);
    let late = scene.start(|pool| zoned(pool).set_process("zone", "x"));
    assert_eq!(late.client().count(&scene.keys, "old"), 0);
    scene.wait_for_copies(&scene.keys, 2, "new");
}
