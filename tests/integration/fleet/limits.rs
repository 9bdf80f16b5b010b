//! Where the promises end in a fleet. Each of these is a limit that docs/failure.md states.

use super::{Scene, named, plain};
use crate::harness::{Memcached, Pool, Proxy, Relay, Signal, eventually};

#[test]
fn without_a_fleet_the_servers_hold_nothing_of_the_proxys_and_the_journal_dies_with_it() {
    let scene = Scene::of::<0>(Memcached::several(3), |pool| pool.set("fleet", false)).0;
    let (mut writer, other) = (scene.start("abc"), scene.start("abc"));
    let [written, _] = scene.keys_of(&other.pool, "a");
    writer.client().set_all(&written, "old");
    writer.eject("a");
    writer.write(&written);
    writer.proxy.process.kill();
    assert!(scene.servers.iter().all(|server| server.reserved_keys("").is_empty()));
    assert_eq!(other.client().count(&written, "old"), written.len());
}

#[test]
fn proxy_with_no_fleet_is_not_waited_for_and_its_writes_are_seen_after_the_switch() {
    let (scene, [mut member, mut late]) = Scene::with(plain);
    let mut outsider = scene.start_with("abc", |pool| pool.set("fleet", false));
    member.edit("abcd");
    outsider.edit("abcd");
    let [by_member, by_outsider] = scene.keys_of(&member.pool, "d");
    outsider.client().set_all(&by_member, "old");
    outsider.client().set_all(&by_outsider, "new");
    member.write(&by_member);
    assert_eq!(outsider.client().count(&by_member, "old"), 0);
    assert_eq!(member.client().get_all(&by_outsider).len(), 0);
    late.edit("abcd");
    member.wait_for("handover started");
    assert_eq!(member.client().count(&by_outsider, "new"), by_outsider.len());
}

#[test]
fn proxies_with_no_server_in_common_cannot_help_each_other() {
    let (scene, [one, other]) = Scene::with(plain);
    let [written, _] = scene.keys_of(&other.pool, "a");
    one.eject("a");
    ["b", "c"].iter().for_each(|server| other.eject(server));
    one.write(&written);
    other.wait_for_size(1);
    assert_eq!(other.client().count(&written, "old"), written.len());
    other.readmit("b");
    eventually("one server in common is enough", || other.client().count(&written, "old") == 0);
}

#[test]
fn hints_are_unknown_once_every_notice_and_every_proxy_has_gone() {
    let (scene, [mut writer]) = Scene::with(plain);
    let [written, _] = scene.keys_of(&writer.pool, "a");
    writer.eject("a");
    writer.write(&written);
    writer.proxy.process.kill();
    ["b", "c"].iter().for_each(|name| _ = scene.server(name).client().ask("flush_all"));
    assert_eq!(scene.start("abc").client().count(&written, "old"), written.len());
}

#[test]
fn without_a_name_a_proxy_that_starts_on_a_new_list_is_a_fleet_of_its_own() {
    let (scene, [before]) = Scene::with(plain);
    before.process.signal(Signal::TERM);
    before.wait_for("stopped");
    let after = scene.start("abcd");
    assert_eq!(after.client().get_all(&scene.keys_of(&after.pool, "d").concat()).len(), 0);
}

#[test]
fn proxy_that_is_left_behind_misses_on_the_keys_that_have_moved() {
    let settings = |pool: Pool| pool.set("fleet_wait", "0s").set("handover", "100ms");
    let (scene, [mut ahead, behind]) = Scene::with(settings);
    ahead.edit("abcd");
    behind.wait_for("handover finished");
    let moved = scene.keys_of(&ahead.pool, "d").concat();
    assert_eq!(behind.client().count(&scene.keys, "old"), scene.keys.len() - moved.len());
}

#[test]
fn write_that_lands_after_the_replay_is_read_until_its_proxy_reaches_the_server() {
    let (scene, [writer, other]) = Scene::with(|pool| pool.set("timeout", "2s"));
    let (key, mut client) = (&scene.keys_of(&other.pool, "a")[0][0], writer.client());
    assert_eq!(client.get(key).unwrap(), "old");
    writer.relay("a").hold();
    client.assert_fails(&format!("set {key} 0 0 4\r\nlate"));
    writer.wait_for("server ejected server=a");
    eventually("its hint is replayed", || other.client().get(key).is_none());
    writer.process.signal(Signal::STOP);
    writer.relay("a").restore();
    eventually("it has landed", || other.client().get(key).as_deref() == Some("late"));
    writer.process.signal(Signal::CONT);
    eventually("its proxy has deleted it", || other.client().get(key).is_none());
}

#[test]
fn proxy_that_starts_while_no_notice_exists_serves_by_its_own_file() {
    let (scene, [running]) = Scene::with(named);
    running.process.signal(Signal::STOP);
    scene.servers.iter().for_each(|server| _ = server.client().ask("flush_all"));
    let later = scene.start("abcd");
    let [moved, _] = scene.keys_of(&later.pool, "d");
    later.client().set_all(&moved, "new");
    assert_eq!(scene.server("d").client().count(&moved, "new"), moved.len());
}

#[test]
fn write_leaves_hints_for_at_most_four_servers() {
    let servers = Memcached::several(6);
    let relays: Vec<_> = servers.iter().map(|server| Relay::to(server.address())).collect();
    let pool = Pool::new(relays.iter().map(Relay::address)).quick_health();
    let (proxy, order) = (Proxy::start(&pool), pool.routes(&["k".into()]).remove(0));
    let position = |name: &String| usize::from(name.as_bytes()[0] - b'a');
    for name in &order[..5] {
        relays[position(name)].cut();
        proxy.wait_for(&format!("server ejected server={name}"));
    }
    proxy.client().set("k", "v");
    assert_eq!(servers[position(&order[5])].reserved_keys("page").len(), 4);
}
