//! Servers that some proxies or all cannot reach, and proxies that die meanwhile.

use super::{Scene, flushes, plain};
use crate::harness::{Memcached, Pool, Signal, eventually};

#[test]
fn writes_of_a_proxy_that_is_cut_off_reach_the_others() {
    let (scene, [cut_off, other]) = Scene::with(plain);
    let [written, _] = scene.keys_of(&other.pool, "a");
    cut_off.eject("a");
    cut_off.write(&written);
    assert_eq!(cut_off.client().count(&written, "old"), 0);
    scene.assert_settles(&other, &written);
    cut_off.readmit("a");
    scene.assert_clean(&cut_off, &written);
    assert_eq!(flushes(&[&cut_off, &other]), 0);
}

#[test]
fn proxy_that_is_cut_off_gives_up_its_copy_when_another_writes_to_the_owner() {
    let (scene, [cut_off, mut other]) = Scene::with(plain);
    let [written, _] = scene.keys_of(&other.pool, "a");
    cut_off.eject("a");
    cut_off.client().set_all(&written, "copy");
    other.client().set_all(&written, "new");
    // It may not even have heard of the hints.
    other.proxy.process.kill();
    eventually("the copies have gone", || cut_off.client().count(&written, "copy") == 0);
}

#[test]
fn copies_have_their_full_life_once_every_proxy_has_ejected_the_server() {
    let (scene, [one, other]) = Scene::with(plain);
    let key = &scene.keys_of(&one.pool, "a")[0][0];
    [&one, &other].iter().for_each(|sidecar| sidecar.eject("a"));
    eventually("a copy is to last", || {
        one.client().set(key, "new");
        other.client().ttl(key) > Some(200)
    });
    assert_eq!(other.client().get(key).unwrap(), "new");
}

#[test]
fn hints_outlive_a_proxy_that_is_stopped_or_killed() {
    for signal in [Signal::TERM, Signal::KILL] {
        let (scene, [writer, other]) = Scene::with(plain);
        let [written, _] = scene.keys_of(&other.pool, "a");
        [&writer, &other].iter().for_each(|sidecar| sidecar.eject("a"));
        writer.write(&written);
        writer.process.signal(signal);
        other.readmit("a");
        scene.assert_clean(&other, &written);

        // The stand-ins have lost their copies too.
        other.client().set_all(&written, "newer");
        other.eject("a");
        assert_eq!(other.client().count(&written, "new"), 0);
        assert_eq!(flushes(&[&other]), 0);
    }
}

#[test]
fn proxy_that_starts_when_no_other_is_left_serves_no_old_value() {
    let without_cas = (0..3).map(|_| Memcached::with_flags(&["-C"])).collect();
    for servers in [Memcached::several(3), without_cas] {
        let (scene, [mut writer]) = Scene::of(servers, plain);
        let [written, _] = scene.keys_of(&writer.pool, "a");
        writer.eject("a");
        writer.write(&written);
        writer.proxy.process.kill();
        let later = scene.start("abc");
        assert_eq!(later.client().count(&written, "old"), 0);
        scene.assert_settles(&later, &written);
    }
}

#[test]
fn replay_is_taken_over_when_its_proxy_dies() {
    let (scene, [mut writer, mut first, second]) = Scene::with(plain);
    let [written, _] = scene.keys_of(&writer.pool, "a");
    [&writer, &first, &second].iter().for_each(|sidecar| sidecar.eject("a"));
    writer.write(&written);
    writer.proxy.process.kill();
    first.relay("a").record();
    first.relay("a").hold_at("delete key");
    first.relay("a").restore();
    first.relay("a").wait_for("delete key");
    first.proxy.process.kill();
    second.readmit("a");
    scene.assert_clean(&second, &written);
    assert_eq!(flushes(&[&second]), 0);
}

#[test]
fn proxy_that_cannot_reach_the_hints_stops_serving_their_server() {
    let (scene, [without_a, without_b]) = Scene::with(plain);
    let written = without_a.pool.keys_routed(&["a", "b"], 20);
    without_a.client().set_all(&written, "old");
    without_a.eject("a");
    without_b.eject("b");
    without_a.write(&written);
    without_b.wait_for("and their hints are overdue server=a");
    assert_eq!(without_b.client().count(&written, "old"), 0);

    without_b.readmit("b");
    without_b.wait_for("server readmitted server=a");
    scene.assert_clean(&without_b, &written);
}

#[test]
fn proxy_whose_journal_overflows_flushes_nothing_that_others_have_kept_clean() {
    let (scene, [cut_off, other]) = Scene::with(|pool| pool.set("journal.max_size", "8KiB"));
    let [written, _] = scene.keys_of(&other.pool, "a");
    cut_off.eject("a");
    for some in written.chunks(20) {
        cut_off.write(some);
        eventually("they are replayed", || other.client().count(some, "old") == 0);
    }
    cut_off.wait_for("journal overflowed server=a");
    cut_off.readmit("a");
    scene.assert_clean(&cut_off, &written);
}

#[test]
fn write_is_not_acknowledged_before_its_hint_is_left() {
    let (_scene, [cut_off, _other]) = Scene::with(plain);
    let keys = cut_off.pool.keys_routed(&["a", "b"], 2);
    let mut client = cut_off.client();
    cut_off.eject("a");
    client.set(&keys[0], "new");
    cut_off.relay("b").record();
    cut_off.relay("b").hold_at("append");
    client.send(format!("delete {}\r\n", keys[1]));
    cut_off.relay("b").wait_for("append");
    cut_off.relay("b").cut();
    assert!(client.line().starts_with("SERVER_ERROR"));
}

#[test]
fn failed_writes_are_hinted_too() {
    let (scene, [cut_off, other]) = Scene::with(|pool| pool.set("health.on_eject", "fail"));
    let [written, _] = scene.keys_of(&other.pool, "a");
    cut_off.eject("a");
    let mut client = cut_off.client();
    written.iter().for_each(|key| client.send(format!("delete {key} noreply\r\n")));
    scene.assert_settles(&other, &written);
}

#[test]
fn proxy_that_was_cut_off_from_every_server_flushes_none() {
    let (scene, [cut_off, other]) = Scene::with(|pool| pool.set("journal.max_size", "16KiB"));
    ["a", "b", "c"].iter().for_each(|server| cut_off.eject(server));
    let mut client = cut_off.client();
    (0..2000).for_each(|number| client.assert_fails(&format!("delete other:{number}")));
    cut_off.wait_for("journal overflowed");
    ["a", "b", "c"].iter().for_each(|server| cut_off.readmit(server));
    [&cut_off, &other].iter().for_each(|sidecar| scene.assert_settles(sidecar, &[]));
}

#[test]
fn server_that_is_too_full_for_a_lease_has_its_hints_replayed() {
    let servers =
        vec![Memcached::with_flags(&["-M", "-m", "2"]), Memcached::start(), Memcached::start()];
    let (scene, [cut_off, other]) = Scene::of(servers, plain);
    let mut full = scene.server("a").client();
    for size in (10..300).step_by(10) {
        let (value, batch) =
            ("x".repeat(size), |round| (0..500).map(move |n| format!("{size}:{round}:{n}")));
        for round in 0.. {
            let sets: String =
                batch(round).map(|key| format!("set {key} 0 0 {size}\r\n{value}\r\n")).collect();
            if full.exchange(&sets).contains("out of memory") {
                break;
            }
        }
    }
    let [written, _] = scene.keys_of(&other.pool, "a");
    cut_off.eject("a");
    cut_off.write(&written[..1]);
    cut_off.readmit("a");
    scene.assert_settles(&other, &written[..1]);
}

#[test]
fn pool_that_is_removed_and_added_again_replays_its_own_hints() {
    let (scene, [sidecar]) = Scene::with(plain);
    let [written, _] = scene.keys_of(&sidecar.pool, "a");
    sidecar.eject("a");
    sidecar.write(&written);
    sidecar.reload(Pool::new([scene.server("e").address()]).second("other"));
    sidecar.wait_for("pool removed");
    sidecar.reload(&sidecar.pool);
    sidecar.relay("a").restore();
    scene.assert_clean(&sidecar, &written);
}

#[test]
fn journal_is_hinted_when_the_fleet_is_turned_on() {
    let (scene, [other]) = Scene::with(plain);
    let cut_off = scene.start_with("abc", |pool| pool.set("fleet", false));
    let [written, _] = scene.keys_of(&other.pool, "a");
    cut_off.eject("a");
    cut_off.write(&written);
    cut_off.reload(cut_off.pool.clone().unset("fleet"));
    scene.assert_settles(&other, &written);
}

#[test]
fn large_fleet_shares_its_lists() {
    let (scene, sidecars) = Scene::with::<9>(|pool| pool.unset("health.interval"));
    let [written, _] = scene.keys_of(&sidecars[0].pool, "a");
    sidecars.iter().for_each(|sidecar| sidecar.relay("a").cut());
    for (sidecar, some) in sidecars.iter().zip(written.chunks(written.len().div_ceil(9))) {
        sidecar.wait_for("server ejected server=a");
        sidecar.write(some);
    }
    assert!(scene.server("b").reserved_keys("head").len() < 5);
    drop(sidecars);
    scene.assert_clean(&scene.start("abc"), &written);
}
