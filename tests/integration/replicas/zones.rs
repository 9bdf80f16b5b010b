//! Each key has a copy in each zone, and a proxy reads the one in its own.

use super::{KEYS, NAMES, Scene, zoned};

#[test]
fn each_zone_has_every_key_though_one_is_smaller() {
    let (scene, [_one]) = Scene::with(zoned);
    assert!(scene.has_copies(&scene.keys, 2, "old"));
    assert_eq!(scene.keys_on("a").len(), KEYS);
}

#[test]
fn reads_that_hit_stay_in_the_proxys_zone() {
    let (scene, sidecars) = Scene::with::<2>(zoned);
    scene.wait_until_filled();
    for (sidecar, others) in sidecars.iter().zip([&NAMES[1..], &NAMES[..1]]) {
        others.iter().for_each(|name| sidecar.relay(name).record());
        let mut client = sidecar.client();
        assert_eq!(client.count(&scene.keys, "old"), KEYS);
        assert_eq!(client.ask("mg key:1 s"), "HD s3");
        others.iter().for_each(|name| assert_eq!(sidecar.relay(name).recorded_requests(), ""));
    }
}

#[test]
fn losing_a_zone_loses_no_hit_and_no_write() {
    let (mut scene, sidecars) = Scene::with::<2>(|pool| zoned(pool).set("timeout", "2s"));
    NAMES[1..].iter().for_each(|name| scene.server_mut(name).kill());
    for (sidecar, [before, after]) in sidecars.iter().zip([["old", "new"], ["new", "newer"]]) {
        assert_eq!(sidecar.client().count(&scene.keys, before), KEYS);
        sidecar.client().set_all(&scene.keys, after);
    }
    NAMES[1..].iter().for_each(|name| scene.server_mut(name).restart());
    scene.wait_for_copies(&scene.keys, 2, "newer");
}

#[test]
fn all_puts_a_copy_on_every_server_under_a_compatible_placement_too() {
    let settings = |pool| zoned(pool).set("replicas", "all").unset("points_per_weight");
    let (mut scene, [one]) =
        Scene::with(|pool| settings(pool).set("placement", "twemproxy-modula"));
    assert!(scene.has_copies(&scene.keys, 4, "old"));
    NAMES[..3].iter().for_each(|name| scene.server_mut(name).kill());
    assert_eq!(one.client().count(&scene.keys, "old"), KEYS);
}
