//! `mcring explain`: what it says of a key is where the key's requests really go.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

use serde_json::{Value, json};

use super::{Admin, ODD_KEY, ODD_KEY_SHOWN, column, fleet::Pair, replicas::zoned_cluster};
use crate::harness::{Cluster, Memcached, Pool, keys, output_of};

impl Admin {
    /// Of the first pool that the key reaches.
    fn places(&self, key: &str) -> Value {
        self.run_json(&format!("explain {key}"))["pools"][0].take()
    }
}

/// Each place as `role server`.
fn roles(pool: &Value) -> Vec<String> {
    let places = pool["places"].as_array().unwrap().iter();
    places.map(|it| format!("{} {}", it["role"], it["server"]).replace('"', "")).collect()
}

#[test]
fn each_key_is_on_the_server_that_is_named_and_its_value_is_never_shown() {
    let (admin, cluster) = Admin::cluster(|pool| pool);
    cluster.client().set_all(&keys(12), "secret");
    for key in keys(12) {
        let pool = admin.places(&key);
        let owner = pool["read_from"].as_str().unwrap();
        assert_eq!(cluster.server(owner).client().get(&key).as_deref(), Some("secret"));
        assert_eq!(
            (roles(&pool), &pool["write_to"]),
            (vec![format!("owner {owner}")], &json!([owner]))
        );
        let text = admin.run(&format!("explain {key}"));
        assert!(
            text.contains(&format!("owner: {owner} at {}, up", cluster.address_of(owner))),
            "{text}"
        );
        assert!(!text.contains("secret") && !pool.to_string().contains("secret"));
    }
}

#[test]
fn outage_names_the_stand_in_and_why_the_owner_is_out() {
    let admin = Admin::claim();
    let cluster = Cluster::relayed(3, |pool| admin.open_in(pool));
    let key = cluster.pool.keys_routed(&["a", "c"], 1).remove(0);
    cluster.eject("a");
    cluster.client().set(&key, "value");
    assert_eq!(cluster.server("c").client().get(&key).as_deref(), Some("value"));
    let pool = admin.places(&key);
    assert_eq!(roles(&pool), ["owner a", "stand-in c"]);
    assert_eq!((&pool["read_from"], &pool["write_to"]), (&json!("c"), &json!(["c"])));
    assert_eq!(column(&pool["places"], "is_stale"), [true, false]);
    let ejection = admin.json()["pools"][0]["servers"][0]["ejection"].take();
    let why = pool["places"][0]["why"].as_str().unwrap();
    assert!(
        ["time", "cause"].iter().all(|field| why.contains(ejection[field].as_str().unwrap())),
        "{why}"
    );

    cluster.eject("b");
    cluster.eject("c");
    let text = admin.run(&format!("explain {key}"));
    assert!(
        text.contains("a write fails") && text.contains("No server that could stand in"),
        "{text}"
    );
}

#[test]
fn handover_names_the_old_owner_until_the_sweep() {
    let (admin, mut cluster) = Admin::cluster(|pool| pool.set("handover", "1h"));
    let key = cluster.pool.keys_routed(&["c", "a"], 1).remove(0);
    cluster.edit(|pool| pool.without("c"));
    assert_eq!(roles(&admin.places(&key)), ["owner a", "old owner c"]);
    assert!(admin.run(&format!("explain {key}")).contains("The sweep starts in 59m"));
    cluster.edit(|pool| pool.set("handover", "0s"));
    cluster.proxy.wait_for("handover finished");
    assert_eq!(roles(&admin.places(&key)), ["owner a"]);
}

#[test]
fn edit_that_waits_for_the_fleet_leaves_the_owner_in_use() {
    let pair = Pair::start(|pool| pool);
    let edited = pair.cluster.pool.clone().server("d", &pair.cluster.address_of("d"), 1);
    let key = edited.keys_routed(&["d", "b"], 1).remove(0);
    pair.give_the_first_server_d();
    let pool = pair.admins[0].places(&key);
    assert_eq!(roles(&pool), ["owner b", "next owner d"]);
    assert_eq!(pool["write_to"], json!(["b"]));
}

#[test]
fn copies_are_all_written_and_the_one_in_this_zone_is_read() {
    let (admin, cluster) = zoned_cluster("west");
    let key = cluster.pool.keys_routed(&["c", "b"], 1).remove(0);
    let pool = admin.places(&key);
    assert_eq!(roles(&pool), ["owner c", "replica b"]);
    assert_eq!((&pool["read_from"], &pool["write_to"]), (&json!("b"), &json!(["c", "b"])));
    assert_eq!(column(&pool["places"], "zone"), ["west", "east"]);
}

#[test]
fn routes_mirrors_and_spares_are_followed() {
    let servers = Memcached::several(3);
    let behind = |name, at: usize| Pool::new([servers[at].address()]).second(name).unset("listen");
    let (admin, mut cluster) = Admin::cluster(|pool| {
        pool.set_toml("routes", r#"[{ prefix = "s:", pool = "sessions", strip = true }]"#)
            .set("spare", "gutter")
            .beside(behind("sessions", 0).set("mirror", "next"))
            .beside(behind("next", 1))
            .beside(behind("gutter", 2))
    });
    let routed = admin.run_json("explain s:42");
    assert_eq!((&routed["listener"], &routed["route"]), (&json!("main"), &json!("s:")));
    assert_eq!(column(&routed["pools"], "name"), ["sessions", "next"]);
    assert_eq!(column(&routed["pools"], "purpose"), ["answers", "mirrors"]);
    assert_eq!(column(&routed["pools"], "stored_as"), ["42", "42"]);
    assert!(admin.run("explain s:").contains("Nothing is left of the key"));

    let key = cluster.pool.clone().unset("routes").key_of("a");
    cluster.server_mut("a").kill();
    cluster.proxy.wait_for("server ejected server=a");
    assert_eq!(roles(&admin.places(&key)), ["owner a", "stand-in gutter/a"]);
}

#[test]
fn any_key_arrives_whole_and_is_shown_as_text() {
    let (admin, _cluster) = Admin::odd_cluster();
    let shown = |key: &[u8]| {
        let json = output_of(admin.command("explain").arg("--json").arg(OsStr::from_bytes(key)));
        serde_json::from_str::<Value>(&json).unwrap()["key"].take()
    };
    assert_eq!(shown(ODD_KEY.as_bytes()), ODD_KEY_SHOWN);
    assert_eq!(shown(b"a+b&pool=x %41#\xff"), r"a+b&pool=x %41#\xff");
    assert!(!output_of(admin.command("explain").arg(ODD_KEY)).contains('\x1b'));
}

#[test]
fn bad_question_is_a_mistake_in_usage() {
    let (admin, cluster) = Admin::cluster(|pool| pool);
    cluster.proxy.reload(format!("{}{}", cluster.pool, cluster.pool.twin().second("other")));
    for (arguments, words) in [
        (&["key"][..], "several listeners; give --pool with one of main, other"),
        (&["--pool", "absent", "key"], "no pool \"absent\""),
        (&["--pool", "main", ""], "1 to 250 bytes"),
        (&["--pool", "main", "\x01mcring\x01x"], "mcring's own"),
    ] {
        let output = admin.command("explain").args(arguments).output().unwrap();
        let complaint = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(2) && complaint.contains(words), "{complaint}");
    }
    assert_eq!(admin.run_json("explain --pool other key")["listener"], "other");
    assert_eq!(admin.get("/explain.json").0, 400);
}
