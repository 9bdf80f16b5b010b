//! `/status.json` in each state, and `mcring status`.

use serde_json::Value;

use super::{
    record::{Facts, assert_eventually_kept, cells, kind, paths, shown},
    scene::{Scene, status},
};
use crate::harness::{mcring, output_of, under_load};

/// The fields whose values are pinned along with their types.
const STEADY: [&str; 16] = [
    "buffer_budget_bytes",
    "edits",
    "ejections",
    "key",
    "leaving",
    "max_clients",
    "name",
    "period_seconds",
    "placement",
    "pool",
    "server",
    "servers",
    "servers_done",
    "share",
    "state",
    "weight",
];

/// The facts about the fields whose paths have any of `parts`.
fn describe(status: &Value, parts: &[&str]) -> Facts {
    let mut facts = Facts::default();
    for (path, value) in paths(status, |_, item| item["name"].as_str().unwrap_or("").into()) {
        if parts.iter().any(|part| path.contains(part)) {
            let is_steady = STEADY.contains(&path.rsplit('.').next().unwrap());
            facts.add(&path, if is_steady { shown(value) } else { kind(value).into() });
        }
    }
    facts
}

#[track_caller]
fn assert_status_kept(scene: &Scene, state: &str, parts: &[&str]) {
    let record = format!("status/{state}.txt");
    assert_eventually_kept(&record, || describe(&status(&scene.admin), parts));
}

fn command(scene: &Scene, flags: &[&str]) -> String {
    output_of(mcring().args(["status", "--admin", &scene.admin.address()]).args(flags))
}

#[test]
fn an_idle_proxy_keeps_its_fields_on_the_port_and_from_the_command() {
    let scene = Scene::start(|pool| pool);
    assert_status_kept(&scene, "idle", &["."]);
    let json = command(&scene, &["--json"]);
    assert_eq!(json.lines().count(), 1);
    describe(&serde_json::from_str(&json).unwrap(), &["."]).assert_keep("status/idle.txt");
}

#[test]
fn a_scheme_with_no_ring_keeps_its_fields() {
    let scene = Scene::start(|pool| pool.set("placement", "twemproxy-modula"));
    assert_status_kept(&scene, "modula", &[".ring", ".placement"]);
}

#[test]
fn traffic_and_hot_keys_keep_their_fields_and_their_columns() {
    let scene = Scene::start(|pool| pool.set_process("admin.hot_keys", true));
    let (hot, mut client) = (vec![scene.pool.key_of("a"); 100], scene.proxy.client());
    let table = under_load([|| drop(client.get_all(&hot))], || {
        assert_status_kept(&scene, "busy", &["hot_keys", "_per_second", "hit_rate", "p99"]);
        command(&scene, &[])
    });
    let mut facts = Facts::default();
    for row in table.lines().map(cells) {
        if let [first @ ("server" | "hot key"), rest @ ..] = &row[..] {
            rest.iter().for_each(|heading| facts.add(format!("the table by {first}"), heading));
        }
    }
    facts.assert_keep("status/columns.txt");
}

#[test]
fn an_outage_a_refused_reload_and_their_events_keep_their_fields() {
    let scene = Scene::start(|pool| pool);
    scene.eject_b();
    scene.proxy.client().set(&scene.pool.key_of("b"), "value");
    scene.save_a_bad_file();
    let parts = [".state", ".ejections", ".journal_keys", ".reload_error", ".events"];
    assert_status_kept(&scene, "outage", &parts);
}

#[test]
fn a_handover_keeps_its_fields() {
    let scene = Scene::start(|pool| pool.set("handover", "1h"));
    scene.remove_b();
    assert_status_kept(&scene, "handover", &[".handover"]);
    assert_eq!(status(&scene.admin)["pools"][0]["handover"]["leaving"][0], scene.relay.address());
}

#[test]
fn a_sweep_keeps_its_fields() {
    let scene = Scene::start(|pool| pool.set("handover", "1ms").set("sweep_rate", 1));
    scene.proxy.client().set_all(&scene.pool.keys_of("b", 200), "value");
    scene.remove_b();
    assert_status_kept(&scene, "sweep", &[".handover"]);
}
