//! A change of `replicas`, of zones or of servers is a handover.

use super::{KEYS, Scene, Sidecar, zoned};
use crate::harness::{Pool, eventually, under_load};

/// Gives both proxies the edit while one reads every key and the other counts, and waits for its end.
fn hand_over(scene: &Scene, sidecars: &mut [Sidecar; 2], edit: impl Fn(Pool) -> Pool) {
    let (mut reader, mut counter) = (sidecars[0].client(), sidecars[1].client());
    counter.set("counter", "0");
    let mut count = 0;
    let read = || assert_eq!(reader.count(&scene.keys, "old"), KEYS);
    let incr = || {
        count += 1;
        assert_eq!(counter.ask("incr counter 1"), count.to_string());
    };
    under_load([Box::new(read) as Box<dyn FnMut() + Send>, Box::new(incr)], || {
        sidecars.iter_mut().for_each(|sidecar| sidecar.change(&edit));
        sidecars.iter().for_each(|sidecar| drop(sidecar.wait_for("handover finished")));
    });
}

#[test]
fn more_and_fewer_copies_keep_every_hit_and_leave_no_old_copy() {
    let (scene, mut sidecars) =
        Scene::with(|pool| pool.set("replicas", 1).set("handover", "200ms"));
    hand_over(&scene, &mut sidecars, |pool| pool.set("replicas", 3));
    scene.wait_for_copies(&scene.keys, 3, "old");
    hand_over(&scene, &mut sidecars, |pool| pool.set("replicas", 2));
    assert!(scene.has_copies(&scene.keys, 2, "old"));
}

#[test]
fn new_zones_and_fewer_servers_keep_every_hit() {
    let (scene, mut sidecars) = Scene::with(|pool| pool.set("handover", "200ms"));
    hand_over(&scene, &mut sidecars, |pool| zoned(pool).without("d"));
    scene.wait_for_copies(&scene.keys, 2, "old");
    assert_eq!((scene.keys_on("a").len(), scene.keys_on("d").len()), (KEYS, 0));
}

#[test]
fn new_copies_are_made_at_once_and_again_when_a_layout_returns() {
    let (scene, [mut one]) = Scene::with(|pool| pool.set("replicas", 1).set("handover", "1h"));
    one.change(|pool| pool.set("replicas", 2));
    scene.wait_for_copies(&scene.keys, 2, "old");
    scene.wait_until_filled();
    one.change(|pool| pool.set("replicas", 1));
    one.client().set_all(&scene.keys, "new");
    assert!(scene.has_copies(&scene.keys, 1, "new"));
    eventually("the servers no longer count as filled", || {
        scene.servers.iter().all(|server| server.reserved_keys("fill").is_empty())
    });
    one.change(|pool| pool.set("replicas", 2));
    scene.wait_for_copies(&scene.keys, 2, "new");
}

#[test]
fn update_that_an_edit_overtakes_leaves_no_old_value_on_a_new_copy() {
    let (scene, [mut slow, mut other]) = Scene::with(|pool| pool.set("handover", "1h"));
    let (key, mut client) = (&slow.pool.keys_routed(&["a", "b", "c"], 1)[0], slow.client());
    client.set(key, "old");
    slow.relay("a").record();
    slow.relay("a").hold_at("append key");
    client.send(format!("append {key} 0 0 1\r\n!\r\n"));
    slow.relay("a").wait_for("append key");
    [&mut slow, &mut other].into_iter().for_each(|it| it.change(|pool| pool.without("a")));
    [&slow, &other].iter().for_each(|it| drop(it.wait_for("handover started")));
    // As a refill from `b` would, in the other proxy.
    scene.server("c").client().set(key, "old");
    slow.relay("a").restore();
    assert_eq!(client.line(), "STORED");
    assert!(!scene.values(key).contains(&"old".into()), "{:?}", scene.values(key));
}
