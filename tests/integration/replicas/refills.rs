//! A server gets back the copies that it lacks.

use super::{KEYS, NAMES, Scene, plain};
use crate::harness::{Memcached, eventually};

#[test]
fn rolling_restart_with_no_reads_keeps_every_key_with_its_flags_and_ttl() {
    let (mut scene, [one, _two]) = Scene::with(plain);
    let set = |key: &String| format!("set {key} 77 1000 3\r\nnew\r\n");
    one.client().exchange(&scene.keys.iter().map(set).collect::<String>());
    for name in NAMES {
        scene.server_mut(name).restart();
        scene.wait_for_copies(&scene.keys, 2, "new");
        scene.wait_until_filled();
    }
    let mut client = scene.server("a").client();
    for item in client.get_all(&scene.keys) {
        assert_eq!(item.flags, 77);
        client.assert_ttl(&item.key, 1000);
    }
}

#[test]
fn one_proxy_refills_a_server_that_was_emptied_with_no_connection_lost() {
    let (scene, sidecars) = Scene::with::<3>(plain);
    scene.wait_until_filled();
    let lost = scene.keys_on("b").len();
    assert_eq!(scene.server("b").client().ask("flush_all"), "OK");
    scene.wait_for_copies(&scene.keys, 2, "old");
    let logged =
        || sidecars.iter().flat_map(|it| it.lines("server refilled server=b")).collect::<Vec<_>>();
    eventually("the refill is logged", || !logged().is_empty());
    assert!(
        matches!(&logged()[..], [only] if only.contains(&format!("keys={lost} "))),
        "{:?}",
        logged()
    );
}

#[test]
fn refill_is_paced_and_another_proxy_takes_it_over_from_one_that_dies() {
    let (mut scene, [mut slow]) = Scene::with(|pool| pool.set("sweep_rate", 20));
    let lost = scene.keys_on("b").len();
    scene.server_mut("b").restart();
    eventually("the refill has begun", || !scene.keys_on("b").is_empty());
    slow.proxy.process.kill();
    assert!(scene.keys_on("b").len() < lost);
    let _next = scene.start(plain);
    scene.wait_for_copies(&scene.keys, 2, "old");
}

#[test]
fn keys_that_a_cut_off_copy_missed_are_refilled_and_no_others_are_listed() {
    let (scene, [one]) = Scene::with(plain);
    scene.wait_until_filled();
    let (written, rest) = scene.keys.split_at(KEYS / 2);
    one.eject("a");
    one.client().set_all(written, "new");
    one.relay("b").record();
    one.relay("a").restore();
    scene.wait_for_copies(written, 2, "new");
    assert!(scene.has_copies(rest, 2, "old"));
    assert!(!one.relay("b").recording().contains("metadump"));
}

#[test]
fn read_refills_the_copy_that_missed() {
    let (scene, [one]) = Scene::with(plain);
    scene.wait_until_filled();
    let (key, mut client) = (one.pool.key_of("a"), one.client());
    assert_eq!(client.ask(&format!("set {key} 5 1000 1\r\nv")), "STORED");
    let mut owner = scene.server("a").client();
    for read in [format!("get {key}"), format!("gets {key}"), format!("gat 1000 {key}")] {
        assert_eq!(owner.ask(&format!("delete {key}")), "DELETED");
        assert_eq!(client.retrieve(&read)[0].value, "v");
        eventually("the owner has it again", || owner.get(&key).is_some());
        assert_eq!(owner.retrieve(&format!("get {key}"))[0].flags, 5);
        owner.assert_ttl(&key, 1000);
    }
}

#[test]
fn servers_without_cas_numbers_keep_their_copies_too() {
    let servers = NAMES.map(|_| Memcached::with_flags(&["-C"])).into();
    let (mut scene, [one]) = Scene::of(servers, plain);
    one.client().set_all(&scene.keys, "new");
    scene.server_mut("c").restart();
    scene.wait_for_copies(&scene.keys, 2, "new");
    assert_eq!(one.client().ask("append key:1 0 0 1\r\n!"), "STORED");
    assert_eq!(scene.values("key:1"), ["new!", "new!"]);
}

#[test]
fn shared_servers_are_never_listed_for_a_refill() {
    let (mut scene, [one]) = Scene::with(|pool| pool.set("shared_servers", true));
    one.relay("b").record();
    scene.server_mut("a").restart();
    one.wait_for("server is a new process server=a");
    let owned: Vec<_> = scene
        .keys
        .iter()
        .zip(one.pool.routes(&scene.keys))
        .filter(|(_, to)| to[0] == "a")
        .map(|(key, _)| key.clone())
        .collect();
    eventually("reads have refilled what it owns", || {
        assert_eq!(one.client().count(&scene.keys, "old"), KEYS);
        scene.has_copies(&owned, 2, "old")
    });
    assert!(!one.relay("b").recording().contains("metadump"));
}
