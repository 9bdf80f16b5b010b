//! What commands leave on each copy, beyond the replies that the differential tests compare.

use super::{Scene, zoned};
use crate::harness::{Frame, Memcached, Release, base64, eventually, op, since};

#[test]
fn every_way_to_touch_an_item_reaches_every_copy() {
    let (scene, [one]) = Scene::with(zoned);
    let (mut client, mut binary) = (one.client(), one.client());
    let holders = &scene.copies(&scene.keys[..1])["key:0"];
    let assert_ttls = |seconds| {
        holders
            .iter()
            .for_each(|(name, _)| scene.server(name).client().assert_ttl("key:0", seconds));
    };
    assert_eq!(client.ask("touch key:0 1000"), "TOUCHED");
    assert_ttls(1000);
    assert_eq!(client.retrieve("gat 2000 key:0").len(), 1);
    assert_ttls(2000);
    assert_eq!(client.ask("mg key:0 T3000"), "HD");
    assert_ttls(3000);
    assert_eq!(
        binary.call(&Frame::new(op::TOUCH, "key:0").extra(4000_u32.to_be_bytes())).status,
        0
    );
    assert_ttls(4000);
    assert_eq!(client.ask("append key:0 0 0 1\r\n!"), "STORED");
    assert_ttls(4000);
    assert_eq!(client.ask("touch key:0 -1"), "TOUCHED");
    assert_eq!(scene.values("key:0"), [""; 0]);
}

#[test]
fn commands_go_by_the_other_copy_when_the_owner_has_lost_the_item() {
    let (scene, [one]) = Scene::with(zoned);
    scene.wait_until_filled();
    let (key, mut client) = (one.pool.key_of("a"), one.client());
    let cases = [
        (format!("add {key} 0 0 1\r\n9"), "NOT_STORED", Some("1")),
        (format!("replace {key} 0 0 1\r\n9"), "STORED", Some("9")),
        (format!("prepend {key} 0 0 1\r\n9"), "STORED", Some("91")),
        (format!("incr {key} 2"), "3", Some("3")),
        (format!("ma {key} N0 J7"), "HD", Some("2")),
        (format!("mg {key} N30"), "HD", Some("1")),
        (format!("touch {key} 100"), "TOUCHED", Some("1")),
        (format!("delete {key}"), "DELETED", None),
    ];
    for (request, reply, value) in cases {
        client.set(&key, "1");
        assert_eq!(scene.server("a").client().ask(&format!("delete {key}")), "DELETED");
        assert_eq!(client.ask(&request), reply, "{request:?}");
        assert_eq!(
            scene.values(&key),
            Vec::from_iter([value, value].into_iter().flatten()),
            "{request:?}"
        );
    }
}

#[test]
fn update_that_finds_no_item_leaves_none_on_a_copy_that_is_about_to_expire() {
    let (scene, [one]) = Scene::with(zoned);
    scene.wait_until_filled();
    let (key, mut client) = (one.pool.key_of("a"), one.client());
    assert_eq!(client.ask(&format!("set {key} 0 2 1\r\n1")), "STORED");
    scene.server("a").client().ask(&format!("delete {key}"));
    assert_eq!(client.ask(&format!("incr {key} 1")), "NOT_FOUND");
    assert_eq!(scene.values(&key), [""; 0]);
}

#[test]
fn one_client_in_all_zones_wins_the_right_to_refill_an_item() {
    let (scene, sidecars) = Scene::with::<2>(zoned);
    scene.wait_until_filled();
    let mut clients = sidecars.each_ref().map(|sidecar| sidecar.client());
    let mut winners = |request: &str| {
        let replies = (0..6).map(|turn| {
            // This one is given no right, and has the proxy try to refill the other copy.
            clients[turn % 2].get("key:0");
            clients[turn % 2].ask(request)
        });
        replies.filter(|reply| reply.split(' ').any(|flag| flag == "W")).count()
    };
    assert_eq!(winners("mg missing N30"), 1);
    assert_eq!(sidecars[0].client().ask("md key:0 I T100"), "HD");
    assert_eq!(winners("mg key:0"), 1);
    assert_eq!(scene.values("key:0"), ["old"]);
    assert_eq!(sidecars[1].client().ask("ms key:0 3 T20\r\nnew").len(), 2);
    assert_eq!(scene.values("key:0"), ["new", "new"]);
    assert_eq!(winners("mg key:0 R30"), 1);
}

#[test]
fn keys_that_are_no_text_have_copies_too() {
    let (mut scene, [one]) = Scene::with(zoned);
    let (key, mut client) = (base64("a key\n"), one.client());
    let reply = client.ask(&format!("ms {key} 1 b F5\r\n1"));
    if !since(Release::System) {
        return assert!(
            reply == "HD" || reply.starts_with("SERVER_ERROR not supported"),
            "{reply}"
        );
    }
    assert_eq!(client.ask(&format!("ma {key} b")), "HD");
    scene.server_mut("a").restart();
    eventually("the restarted server has it", || {
        scene.server("a").client().exchange(&format!("mg {key} b f v\r\n")) == "VA 1 f5\r\n2\r\n"
    });
}

#[test]
fn copy_that_has_no_room_for_a_value_loses_the_old_one() {
    let small = Memcached::with_item_limit(64);
    let servers = [small].into_iter().chain(Memcached::several(3)).collect();
    let (scene, [one]) = Scene::of(servers, zoned);
    let (mut client, large) = (one.client(), "x".repeat(100_000));
    let [follows, decides] = ["b", "a"].map(|owner| one.pool.key_of(owner));
    client.set(&follows, &large);
    assert_eq!(client.get(&follows).unwrap(), large);
    assert!(client.try_set(&decides, &large).starts_with("SERVER_ERROR object too large"));
    assert_eq!(scene.values(&decides), [""; 0]);
}
