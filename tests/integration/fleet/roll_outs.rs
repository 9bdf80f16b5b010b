//! Edits that reach the proxies at different times, by restarts, or never.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    thread,
    time::Duration,
};

use super::{Scene, Sidecar, named, plain};
use crate::harness::{Client, Pool, Proxy, Signal, eventually, keys};

const WAITING: &str = "edit is waiting for the rest of the fleet";

fn sweeping(pool: Pool) -> Pool {
    pool.set("handover", "100ms")
}

fn all_switch(sidecars: &[&Sidecar]) {
    sidecars.iter().for_each(|sidecar| _ = sidecar.wait_for("handover started"));
}

#[test]
fn edit_waits_until_every_proxy_has_it() {
    let (scene, [mut early, mut late]) = Scene::with(plain);
    early.edit("abcd");
    early.wait_for(&format!("{WAITING} proxies=1"));
    let [by_early, by_late] = scene.keys_of(&early.pool, "d");
    early.write(&by_early[..40]);
    late.write(&by_late[..40]);
    let mut written = [&by_early[..40], &by_late[..40]].concat();
    [&early, &late].iter().for_each(|sidecar| scene.assert_current(sidecar, &written));
    assert_eq!(early.logged("handover started"), 0);
    assert_eq!(scene.server("d").client().get_all(&scene.keys).len(), 0);

    late.edit("abcd");
    all_switch(&[&early, &late]);
    late.write(&by_early[40..]);
    written.extend_from_slice(&by_early[40..]);
    [&early, &late].iter().for_each(|sidecar| scene.assert_current(sidecar, &written));
    assert!(scene.server("d").client().count(&by_early, "new") > 0);
}

#[test]
fn edit_that_waits_brings_no_stand_in_copy_back() {
    for (replicas, stand_in) in [(1, "b"), (2, "c")] {
        let (scene, []) = Scene::with(plain);
        let [mut early, late] =
            [(); 2].map(|()| scene.start_with("abc", |pool| pool.set("replicas", replicas)));
        early.wait_for_size(2);
        early.edit("bc");
        early.wait_for(WAITING);
        let key = &late.pool.keys_routed(&["a", "b"], 1)[0];
        let (mut reader, mut deleter) = (early.client(), late.client());
        for read in ["gat 0", "gets", "get"] {
            // As a third proxy would that is cut off from the key's copies, before its hint is replayed.
            scene.server(stand_in).client().set(key, "old");
            assert_eq!(deleter.ask(&format!("delete {key}")), "NOT_FOUND");
            let found = reader.retrieve(&format!("{read} {key}")).len();
            assert_eq!((deleter.get(key), found), (None, 0), "{read}, {replicas} copies");
        }
        reader.set(key, "new");
        assert_eq!(scene.server(stand_in).client().get(key), None, "a write clears the next owner");
    }
}

#[test]
fn counters_and_locks_meet_on_one_server_throughout_a_roll_out() {
    let (scene, [mut early, mut late]) = Scene::with(sweeping);
    let (counters, rounds) = (&scene.keys[..40], [(); 2].map(|()| AtomicU64::new(0)));
    early.client().set_all(counters, "0");
    let (locks, addresses) = (AtomicU64::new(0), [early.address(), late.address()]);
    let round = |side: usize| {
        let mut client = Client::connect(&addresses[side]);
        for counter in counters {
            let reply = client.ask(&format!("incr {counter} 1"));
            assert!(reply.parse::<u64>().is_ok(), "{counter}: {reply}");
        }
        let lock = format!("add lock:{} 0 0 1\r\nx", rounds[side].fetch_add(1, SeqCst));
        locks.fetch_add((client.ask(&lock) == "STORED").into(), SeqCst);
    };
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = Stop(&done);
        for side in [0, 1] {
            let (round, done) = (&round, &done);
            scope.spawn(move || {
                while !done.load(SeqCst) {
                    round(side);
                }
            });
        }
        early.edit("abcd");
        early.wait_for(WAITING);
        late.edit("abcd");
        [&early, &late].iter().for_each(|sidecar| _ = sidecar.wait_for("handover finished"));
    });
    let rounds = rounds.map(AtomicU64::into_inner);
    assert_eq!(late.client().count(counters, &(rounds[0] + rounds[1]).to_string()), counters.len());
    assert_eq!(locks.into_inner(), rounds[0].max(rounds[1]));
}

/// Ends the load even if the test fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn proxy_that_starts_during_a_handover_joins_it() {
    for (names, moving) in [("abcd", "d"), ("ab", "c")] {
        let (scene, [mut first]) = Scene::with(plain);
        let before = first.pool.clone();
        first.edit(names);
        first.wait_for("handover started");
        let [written, _] = scene.keys_of(if moving == "d" { &first.pool } else { &before }, moving);
        let later = scene.start(names);
        later.write(&written);
        [&first, &later].iter().for_each(|sidecar| scene.assert_settles(sidecar, &written));
        assert_eq!(scene.server("c").client().count(&written, "old"), 0);
    }
}

#[test]
fn proxy_that_starts_with_the_old_file_serves_by_the_fleets_layout() {
    let (scene, [mut first]) = Scene::with(plain);
    first.edit("abcd");
    let [by_first, by_later] = scene.keys_of(&first.pool, "d");
    first.write(&by_first);
    let later = scene.start("abc");
    later.write(&by_later);
    let written = [by_first, by_later].concat();
    [&first, &later].iter().for_each(|sidecar| scene.assert_settles(sidecar, &written));
}

#[test]
fn named_fleet_takes_an_edit_by_restarts() {
    let (scene, [one, mut other]) = Scene::with(named);
    one.process.signal(Signal::TERM);
    one.wait_for("stopped");
    let one = scene.start("abcd");
    let [before, after] = scene.keys_of(&one.pool, "d");
    other.write(&before);
    scene.assert_current(&one, &before);
    other.proxy.process.kill();
    let other = scene.start("abcd");
    all_switch(&[&one, &other]);
    other.write(&after);
    [&one, &other].iter().for_each(|it| scene.assert_current(it, &[&before[..], &after].concat()));
}

#[test]
fn lone_proxy_with_a_name_hands_over_when_it_is_restarted_on_a_new_list() {
    let (scene, [before]) = Scene::with(|pool| sweeping(named(pool)));
    before.process.signal(Signal::TERM);
    before.wait_for("stopped");
    let after = scene.start("abd");
    scene.assert_settles(&after, &[]);
    after.wait_for("handover finished");
    assert_eq!(scene.server("c").client().count(&scene.keys, "old"), 0);
    scene.assert_current(&after, &[]);
}

#[test]
fn name_that_passes_to_another_server_is_an_edit_like_any_other() {
    let (scene, [mut early, late]) = Scene::with(named);
    let [written, _] = scene.keys_of(&early.pool, "c");
    early.pool = early.pool.clone().server("c", &early.relay("d").address(), 1);
    early.reload(&early.pool);
    early.wait_for(WAITING);
    late.write(&written);
    scene.assert_current(&early, &written);

    late.process.signal(Signal::TERM);
    let late = scene.start_with("ab", |pool| pool.server("c", &scene.server("d").address(), 1));
    all_switch(&[&early, &late]);
    [&early, &late].iter().for_each(|sidecar| scene.assert_settles(sidecar, &written));
}

#[test]
fn another_path_to_the_same_server_concerns_no_other_proxy() {
    let (scene, [mut one, other]) = Scene::with(plain);
    one.pool = one.pool.clone().server("c", &scene.server("c").address(), 1);
    one.reload(&one.pool);
    one.relay("c").cut();
    scene.assert_settles(&one, &[]);
    assert_eq!((one.logged(WAITING), other.logged("handover started")), (0, 0));
}

#[test]
fn proxy_that_has_exited_or_died_holds_no_edit_back() {
    for signal in [Signal::TERM, Signal::KILL] {
        let (scene, [mut early, late]) = Scene::with(plain);
        early.edit("abcd");
        early.wait_for(WAITING);
        late.process.signal(signal);
        early.wait_for("handover started");
        scene.assert_current(&early, &[]);
    }
}

#[test]
fn second_edit_and_revert_keep_every_hit() {
    let (scene, [mut one, mut other]) = Scene::with(plain);
    one.edit("abcd");
    let [first, second] = scene.keys_of(&one.pool, "d");
    one.edit("abde");
    other.edit("abcd");
    other.write(&first);
    assert_eq!(one.logged("handover started") + other.logged("handover started"), 0);
    other.edit("abde");
    all_switch(&[&one, &other]);
    one.write(&second);
    let written = [first, second].concat();
    one.edit("abc");
    scene.assert_current(&one, &written);
    other.edit("abc");
    all_switch(&[&one, &other]);
    [&one, &other].iter().for_each(|sidecar| scene.assert_current(sidecar, &written));
}

#[test]
fn proxy_that_is_left_behind_serves_no_old_value_and_causes_none() {
    let (scene, [mut ahead, mut behind]) = Scene::with(|pool| pool.set("fleet_wait", "1s"));
    ahead.edit("abcd");
    behind.wait_for("left behind");
    ahead.wait_for("handover started");
    let [by_ahead, by_behind] = scene.keys_of(&ahead.pool, "d");
    ahead.client().set_all(&by_behind, "old");
    ahead.write(&by_ahead);
    behind.write(&by_behind);
    let written = [by_ahead, by_behind].concat();
    [&ahead, &behind].iter().for_each(|sidecar| scene.assert_settles(sidecar, &written));
    assert!(behind.relay("d").open_connections().is_empty());

    behind.edit("abcd");
    ahead.client().set_all(&written, "newer");
    eventually("it has caught up", || behind.client().count(&written, "newer") > 0);
    scene.assert_clean(&behind, &written);
}

#[test]
fn sweep_is_taken_over_when_its_proxy_dies_and_loses_no_key() {
    let (scene, [mut first, mut second]) = Scene::with(sweeping);
    first.pool = first.pool.clone().set("sweep_rate", 20);
    second.pool = second.pool.clone().set("handover", "3s");
    first.edit("abcd");
    second.edit("abcd");
    eventually("the sweep is under way", || {
        !scene.server("d").client().get_all(&scene.keys).is_empty()
    });
    first.proxy.process.kill();
    second.wait_for("handover finished");
    scene.assert_current(&second, &[]);
    let moved = scene.keys_of(&second.pool, "d").concat();
    assert_eq!(scene.server("d").client().count(&moved, "old"), moved.len());
}

#[test]
fn copy_of_a_mover_that_dies_does_not_outlive_a_delete() {
    let (scene, [mut mover, mut other]) = Scene::with(plain);
    mover.edit("abcd");
    other.edit("abcd");
    all_switch(&[&mover, &other]);
    let key = &mover.pool.keys_routed(&["d", "a"], 1)[0];
    mover.relay("d").record();
    mover.relay("d").hold_at("\r\nold\r\n");
    let mut client = mover.client();
    client.send(format!("touch {key} 1000\r\n"));
    mover.relay("d").wait_for("\r\nold\r\n");
    assert_eq!(other.client().ask(&format!("delete {key}")), "DELETED");
    mover.process.signal(Signal::STOP);
    mover.relay("d").restore();
    eventually("the copy has landed", || scene.server("d").client().get(key).is_some());
    eventually("it has expired", || other.client().get(key).is_none());
}

#[test]
fn proxy_that_exits_in_a_sweep_leaves_no_key_locked() {
    let (scene, [mut mover, mut other]) = Scene::with(plain);
    mover.change(sweeping);
    mover.relay("d").record();
    mover.relay("d").delay(Duration::from_millis(20));
    mover.edit("abcd");
    other.edit("abcd");
    all_switch(&[&mover, &other]);
    let moving = scene.keys_of(&mover.pool, "d").concat();
    mover.relay("d").wait_for("\r\nold\r\n");
    mover.process.signal(Signal::INT);
    assert!(mover.proxy.process.wait().success());

    for name in ["a", "b", "c"] {
        assert_eq!(scene.server(name).reserved_keys("moving"), [""; 0]);
    }
    let mut client = other.client();
    for key in &moving {
        assert_eq!(client.ask(&format!("append {key} 0 0 1\r\n!")), "STORED");
    }
    assert_eq!(client.count(&moving, "old!"), moving.len());
}

#[test]
fn set_that_replaces_a_copy_on_trial_is_not_undone_by_its_mover() {
    let (scene, [mut mover, mut setter]) = Scene::with(plain);
    mover.edit("abcd");
    setter.edit("abcd");
    all_switch(&[&mover, &setter]);
    let key = &mover.pool.keys_routed(&["d", "a"], 1)[0];
    let (mut moving, mut setting) = (mover.client(), setter.client());
    mover.relay("d").record();
    mover.relay("d").hold_at(" u c T");
    moving.send(format!("touch {key} 1000\r\n"));
    mover.relay("d").wait_for(" u c T");
    setter.relay("a").hold_at("delete key");
    setting.send(format!("set {key} 0 0 3\r\nnew\r\n"));
    eventually("the new value has landed", || {
        scene.server("d").client().get(key).is_some_and(|value| value == "new")
    });
    mover.relay("d").restore();
    moving.line();
    setter.relay("a").restore();
    assert_eq!(setting.line(), "STORED");
    assert_ne!(setter.client().get(key).as_deref(), Some("old"));
}

#[test]
fn item_is_not_moved_to_a_server_that_a_flush_has_emptied_already() {
    let (scene, [mut flusher, mut mover]) = Scene::with(plain);
    flusher.edit("abcd");
    mover.edit("abcd");
    all_switch(&[&flusher, &mover]);
    let key = &mover.pool.keys_routed(&["d", "a"], 1)[0];
    flusher.relay("a").hold_at("flush_all");
    let mut client = flusher.client();
    client.send("flush_all\r\n");
    eventually("d is flushed", || scene.server("d").client().stat("cmd_flush") > 0);
    mover.client().ask(&format!("touch {key} 1000"));
    flusher.relay("a").restore();
    assert_eq!(client.line(), "OK");
    assert_eq!(flusher.client().get(key), None);
}

#[test]
fn item_is_not_moved_from_an_old_owner_that_a_delete_has_missed() {
    let (scene, [mut near, mut cut_off]) = Scene::with(plain);
    let [on_c, _] = scene.keys_of(&near.pool, "c");
    near.edit("ab");
    cut_off.edit("ab");
    all_switch(&[&near, &cut_off]);
    cut_off.eject("c");
    let (mut deleter, mut updater) = (cut_off.client(), near.client());
    // Each update follows its delete at once, before a replay could have cleared the old owner.
    for key in &on_c[..20] {
        assert_eq!(deleter.ask(&format!("delete {key}")), "NOT_FOUND");
        assert_eq!(updater.ask(&format!("append {key} 0 0 1\r\n!")), "NOT_STORED");
    }
}

#[test]
fn applications_that_share_some_servers_leave_each_other_alone() {
    let (scene, [mut shop]) = Scene::with(|pool| pool.set("shared_servers", true));
    let address = |name| scene.server(name).address();
    // Both have the shop's names for their servers, and the first even means the same server by `a`.
    let lists = [
        Pool::new([address("a"), address("d"), address("e")]),
        Pool::new([address("c"), address("d"), address("e")]),
    ];
    for (number, pool) in lists.into_iter().enumerate() {
        let pool = pool.set("shared_servers", true).set("health.interval", "100ms");
        let (blog, twin) = (Proxy::start(&pool), Proxy::start(&pool.twin()));
        let own: Vec<_> = keys(200).iter().map(|key| format!("blog{number}:{key}")).collect();
        blog.client().set_all(&own, "blog");
        assert_eq!(twin.client().count(&own, "blog"), own.len());
        assert_eq!(scene.server("b").client().count(&own, "blog"), 0);
        eventually("the blog's proxies are one fleet", || twin.client().stat("fleet_size") == 2);
        assert_eq!(shop.client().stat("fleet_size"), 1);
        if number == 1 {
            shop.edit("ab");
            assert_eq!((shop.logged("handover started"), blog.logged("servers changed")), (1, 0));
        }
    }
    scene.assert_current(&shop, &[]);
}

#[test]
fn proxy_that_was_suspended_during_a_switch_catches_up_before_it_writes() {
    let (scene, [mut awake, asleep]) = Scene::with(plain);
    let mut client = asleep.client();
    client.get("connects");
    asleep.process.signal(Signal::STOP);
    awake.edit("abcd");
    awake.wait_for("handover started");
    let [written, _] = scene.keys_of(&awake.pool, "d");
    awake.client().set_all(&written, "old");
    written.iter().for_each(|key| client.send(format!("delete {key}\r\n")));
    asleep.process.signal(Signal::CONT);
    let deleted: Vec<_> =
        written.into_iter().filter(|_| !client.line().starts_with("SERVER_ERROR")).collect();
    assert!(!deleted.is_empty());
    eventually("the deletes hold", || awake.client().count(&deleted, "old") == 0);
}

#[test]
fn copies_of_a_proxy_that_died_do_not_outlast_an_edit() {
    let (_scene, [mut writer, mut other]) = Scene::with(plain);
    let keys =
        other.pool.clone().without("a").server("d", "127.0.0.1:1", 1).keys_routed(&["d", "b"], 200);
    let routes = keys.iter().zip(other.pool.routes(&keys));
    let keys: Vec<_> = routes.filter(|(_, to)| to[0] == "a").map(|(key, _)| key.clone()).collect();
    [&writer, &other].iter().for_each(|sidecar| sidecar.eject("a"));
    eventually("its copies are to last", || {
        writer.client().set_all(&keys, "copy");
        keys.iter().all(|key| other.client().ttl(key) > Some(200))
    });
    writer.proxy.process.kill();
    other.edit("bcd");
    other.wait_for("handover started");
    other.client().set_all(&keys, "new");
    other.eject("d");
    assert!(keys.len() > 20);
    assert_eq!(other.client().count(&keys, "copy"), 0);
}

#[test]
fn proxy_that_cannot_reach_a_leaving_server_lets_another_finish_its_sweep() {
    let (scene, [mut cut_off, mut slow]) = Scene::with(sweeping);
    let [written, untouched] = scene.keys_of(&slow.pool, "c");
    slow.pool = slow.pool.clone().set("sweep_rate", 25);
    cut_off.eject("c");
    cut_off.edit("ab");
    slow.edit("ab");
    cut_off.wait_for("handover finished");
    assert_eq!(scene.server("c").items(), 0);
    assert_eq!(cut_off.client().count(&untouched, "old"), untouched.len());
    cut_off.write(&written);
    scene.assert_settles(&slow, &written);
}
