//! Hints and notices that are evicted, flushed or die with their server.

use super::{Scene, Sidecar, flushes, plain};
use crate::harness::eventually;

/// Three proxies have ejected `a`. The first has written half of its keys, which are returned.
fn in_an_outage() -> (Scene, [Sidecar; 3], Vec<String>) {
    let (scene, sidecars) = Scene::with(plain);
    let [written, _] = scene.keys_of(&sidecars[0].pool, "a");
    sidecars.iter().for_each(|sidecar| sidecar.eject("a"));
    sidecars[0].write(&written);
    (scene, sidecars, written)
}

fn evict(scene: &Scene, server: &str, kind: &str) {
    let keys = scene.server(server).reserved_keys(kind);
    assert!(!keys.is_empty(), "{server} has no {kind}");
    keys.iter().for_each(|key| _ = scene.server(server).client().ask(&format!("delete {key}")));
}

#[test]
fn evicted_hints_cost_one_flush_for_the_whole_fleet_and_leave_no_copy() {
    for kind in ["page", "index", "head"] {
        let (scene, [mut writer, one, other], written) = in_an_outage();
        eventually("its copies are to last", || {
            writer.client().set_all(&written, "copy");
            written.iter().all(|key| one.client().ttl(key) > Some(200))
        });
        writer.proxy.process.kill();
        evict(&scene, "b", kind);
        [&one, &other].iter().for_each(|sidecar| sidecar.relay("a").restore());
        for sidecar in [&one, &other] {
            sidecar.wait_for("server readmitted server=a");
            assert_eq!(sidecar.client().count(&written, "old"), 0, "{kind}");
        }
        assert_eq!(flushes(&[&one, &other]), 1, "{kind}");
        one.eject("a");
        assert_eq!(one.client().count(&written, "copy"), 0, "{kind}");
    }
}

#[test]
fn lost_hints_leave_no_copy_on_a_stand_in_that_an_edit_is_to_make_the_owner() {
    let (scene, [mut writer, mut one, mut other], written) = in_an_outage();
    // The files differ, so both edits go on waiting.
    one.edit("bc");
    other.edit("bcd");
    writer.proxy.process.kill();
    scene.server("b").client().set_all(&written, "copy");
    evict(&scene, "b", "head");
    one.readmit("a");
    eventually("b has no copy", || scene.server("b").client().count(&written, "copy") == 0);
}

#[test]
fn server_is_flushed_when_the_holder_of_its_hints_has_died_with_their_writer() {
    let (mut scene, [mut writer, one, other], written) = in_an_outage();
    writer.proxy.process.kill();
    scene.servers[1].kill();
    one.readmit("a");
    other.readmit("a");
    assert_eq!(one.client().count(&written, "old"), 0);
    assert_eq!(flushes(&[&one, &other]), 1);
}

#[test]
fn writers_leave_their_hints_again_when_the_holder_dies() {
    let (mut scene, [mut writer, one, mut other], written) = in_an_outage();
    other.write(&written);
    let [_, untouched] = scene.keys_of(&one.pool, "a");
    scene.servers[1].kill();
    let withdrawn = || scene.server("c").notices().matches("withdrawn").count();
    eventually("both lists are withdrawn", || withdrawn() == 2);
    other.proxy.process.kill();
    writer.proxy.process.kill();
    one.readmit("a");
    assert_eq!(one.client().count(&written, "old"), 0);
    eventually("its other keys hit", || one.client().count(&untouched, "old") == untouched.len());
}

#[test]
fn evicted_notices_are_written_again() {
    let (scene, [mut writer, mut one, mut other], written) = in_an_outage();
    for server in ["b", "c"] {
        evict(&scene, server, "notice");
        evict(&scene, server, "stamp");
    }
    eventually("a notice is back", || scene.server("b").notices().matches("\"open\"").count() == 2);
    [&mut writer, &mut one, &mut other].into_iter().for_each(|it| it.proxy.process.kill());
    let later = scene.start("abc");
    scene.assert_clean(&later, &written);
}

#[test]
fn flush_all_in_an_outage_brings_no_old_value_back_though_every_proxy_dies() {
    let (scene, mut sidecars, written) = in_an_outage();
    sidecars[0].client().assert_fails("flush_all");
    sidecars.iter_mut().for_each(|sidecar| sidecar.proxy.process.kill());
    let later = scene.start("abc");
    assert_eq!(later.client().count(&written, "old"), 0);
    later.wait_for("flushed for the whole fleet server=a");
    assert_eq!(later.client().count(&written, "old"), 0);
}

#[test]
fn fleet_carries_on_after_a_flush_all() {
    let (scene, [cut_off, other]) = Scene::with(plain);
    assert_eq!(other.client().ask("flush_all"), "OK");
    other.client().set_all(&scene.keys, "old");
    let [written, _] = scene.keys_of(&other.pool, "a");
    cut_off.eject("a");
    cut_off.write(&written);
    scene.assert_settles(&other, &written);
}

#[test]
fn second_server_in_use_waits_out_of_service_for_its_flush() {
    let (scene, [cut_off, other]) = Scene::with(|pool| pool.set("journal.max_size", "1KiB"));
    let overflow = |server| {
        let [written, untouched] = scene.keys_of(&other.pool, server);
        cut_off.eject(server);
        cut_off.write(&written);
        other.wait_for(&format!("and their hints are overdue server={server}"));
        assert_eq!(other.client().count(&written, "old"), 0);
        untouched
    };
    overflow("a");
    other.wait_for("flushed for the whole fleet server=a");
    let untouched = overflow("b");
    // The first flush had to wait only for the news of the loss to spread.
    std::thread::sleep(std::time::Duration::from_secs(4));
    assert_eq!(flushes(&[&cut_off, &other]), 1);
    assert_eq!(scene.server("b").client().count(&untouched, "old"), untouched.len());
}

#[test]
fn flush_that_one_proxy_could_not_pass_on_is_done_by_another_and_only_once() {
    let (scene, [cut_off, other]) = Scene::with(plain);
    cut_off.eject("a");
    cut_off.client().assert_fails("flush_all");
    other.wait_for("a flush_all was missed, so the server is flushed for the whole fleet server=a");
    other.wait_for("server readmitted server=a");
    assert_eq!(other.client().count(&scene.keys, "old"), 0);
    other.client().set_all(&scene.keys, "old");
    cut_off.readmit("a");
    scene.assert_clean(&cut_off, &[]);
}

#[test]
fn flush_goes_ahead_when_a_proxy_has_died_with_its_claim() {
    let (scene, [mut writer, one, _], written) = in_an_outage();
    writer.proxy.process.kill();
    evict(&scene, "b", "page");
    let heads = scene.server("b").reserved_keys("head");
    for (server, life) in [("b", 5), ("c", 7)] {
        let claim = heads[0].replace("head", "flushing");
        assert_eq!(
            scene.server(server).client().ask(&format!("set {claim} 0 {life} 0\r\n")),
            "STORED"
        );
    }
    one.readmit("a");
    assert_eq!(one.client().count(&written, "old"), 0);
}
