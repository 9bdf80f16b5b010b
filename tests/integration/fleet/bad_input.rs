//! Anybody can write to a server, so the fleet's items may hold anything. Clients never see them.

use super::{Scene, named, plain};
use crate::harness::{Frame, Memcached, Relay, Signal, base64, eventually, op};

fn overwrite(server: &Memcached, kind: &str, value: &str) {
    server.reserved_keys(kind).iter().for_each(|key| server.client().set(key, value));
}

#[test]
fn unusable_notices_cost_one_warning_and_are_replaced() {
    let large_items = (0..3).map(|_| Memcached::with_flags(&["-I", "4m"])).collect();
    let (scene, [cut_off, other]) = Scene::of(large_items, plain);
    let good = scene.server("a").notices();
    let bad =
        ["\u{1}garbage", "", &good[..good.len() / 2], "mcring notice 2\n{}", &"x".repeat(3 << 20)];
    for value in bad {
        scene.servers.iter().for_each(|server| overwrite(server, "", value));
        let is_mended = |server: &Memcached| server.notices().ends_with("\"lists\":[]}");
        eventually("the notices are written again", || scene.servers.iter().all(is_mended));
        scene.assert_current(&other, &[]);
    }
    let warnings =
        [&cut_off, &other].map(|it| it.logged("WARN") - it.logged("server is older than"));
    assert!(warnings.contains(&1) && warnings.iter().all(|&count| count <= 1), "{warnings:?}");

    let [written, _] = scene.keys_of(&other.pool, "a");
    cut_off.eject("a");
    cut_off.write(&written);
    scene.assert_settles(&other, &written);
}

#[test]
fn unusable_hints_count_as_lost() {
    let (scene, [mut writer]) = Scene::with(plain);
    let [written, _] = scene.keys_of(&writer.pool, "a");
    writer.eject("a");
    writer.write(&written);
    writer.proxy.process.kill();
    overwrite(scene.server("b"), "page", "mcring page 1\n\u{7f}cut short");
    overwrite(scene.server("c"), "page", "mcring page 2\n");
    let later = scene.start("abc");
    later.wait_for("flushed for the whole fleet server=a");
    assert_eq!(later.client().count(&written, "old"), 0);
    assert_eq!(later.logged("a list of hints is unusable"), 1);
}

/// A proxy has removed `c` and exited, and its notices now give another address for that server.
fn with_address_of_c(address: &str) -> (Scene, Vec<String>) {
    let (scene, [mut first]) = Scene::with(named);
    let keys = scene.keys_of(&first.pool, "c").concat();
    first.edit("ab");
    first.process.signal(Signal::TERM);
    first.wait_for("stopped");
    for server in ["a", "b"].map(|name| scene.server(name)) {
        for key in server.reserved_keys("notice") {
            let notice = server.client().get(&key).unwrap();
            server.client().set(&key, &notice.replace(&first.relay("c").address(), address));
        }
    }
    (scene, keys)
}

#[test]
fn address_that_shares_neither_host_nor_port_is_never_dialled() {
    let folder = tempfile::tempdir().unwrap();
    let on_a_socket = Memcached::on_unix_socket(&folder.path().join("socket"));
    for stranger in [on_a_socket, Memcached::on_host("127.0.0.9", &[])] {
        let (scene, keys) = with_address_of_c(&stranger.address());
        let mut client = stranger.client();
        let connections = client.stat("total_connections");
        let later = scene.start("ab");
        assert_eq!(later.client().get_all(&keys).len(), 0);
        later.client().set_all(&keys, "new");
        assert_eq!(later.client().count(&keys, "new"), keys.len());
        assert_eq!(client.stat("total_connections"), connections);
        assert_eq!(later.logged("a notice gives an address"), 1);
    }
}

#[test]
fn server_that_does_not_show_the_notice_is_neither_read_nor_written() {
    let stranger = Memcached::start();
    let relay = Relay::to(stranger.address());
    let (scene, keys) = with_address_of_c(&relay.address());
    stranger.client().set_all(&keys, "somebody else's");
    relay.record();
    let later = scene.start_with("ab", |pool| pool.set("handover", "100ms"));
    assert_eq!(later.client().get_all(&keys).len(), 0);
    later.write(&keys);
    assert_eq!(later.client().ask("flush_all"), "OK");
    later.wait_for("handover finished");
    let is_a_look =
        |line: &str| ["get", "stats", "mn", "version"].iter().any(|it| line.starts_with(it));
    assert!(relay.recording().lines().all(is_a_look), "{}", relay.recording());
    assert_eq!(relay.recorded_requests(), "");
}

#[test]
fn clients_can_neither_read_nor_write_the_fleets_items() {
    let (scene, [sidecar]) = Scene::with(plain);
    let (mut client, before) = (sidecar.client(), scene.server("a").notices());
    for key in scene.servers[..3].iter().flat_map(|server| server.reserved_keys("")) {
        assert_eq!(client.get(&key), None);
        assert_eq!(client.ask(&format!("mg {} b v", base64(&key))), "EN");
        assert_eq!(client.ask(&format!("gat 1 {key}")), "END");
        assert_eq!(sidecar.client().call(&Frame::new(op::GET, &key)).status, 1);
        for write in [format!("set {key} 0 0 1\r\nx"), format!("delete {key}"), format!("md {key}")]
        {
            assert_eq!(client.ask(&write), "CLIENT_ERROR the key is reserved for mcring");
        }
    }
    assert_eq!(scene.server("a").notices(), before);
    eventually("only the clients' items count", || client.stat("curr_items") == 1000);
}
