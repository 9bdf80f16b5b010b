//! Metrics: their names, types, labels and buckets, and what they count.
//!
//! A figure is the sum of the series that have one label's value, so a new label or value leaves it as it was.

use std::collections::BTreeMap;

use super::{
    record::{Facts, assert_eventually_kept},
    scene::{Scene, known_traffic, request},
};

/// The parts of names whose figures depend on timing or on the size of a buffer.
const VARYING: [&str; 6] = [
    "_seconds",
    "mcring_buffer_bytes",
    "mcring_journal_bytes",
    "mcring_reloads_total",
    "mcring_server_errors_total",
    "mcring_sweep_listed",
];

/// The facts about the metrics whose names have any of `parts`.
fn scrape(scene: &Scene, parts: &[&str]) -> Facts {
    let (text, mut facts) = (request(&scene.admin, "GET /metrics").body, Facts::default());
    let mut sums = BTreeMap::<(&str, &str), f64>::new();
    for line in text.lines().filter(|line| parts.iter().any(|part| line.contains(part))) {
        if let Some((name, kind)) = line.strip_prefix("# TYPE ").and_then(|of| of.split_once(' ')) {
            facts.add(name, format!("is a {kind}"));
        } else if !line.starts_with('#') {
            let (series, value) = line.rsplit_once(' ').unwrap();
            let (name, labels) =
                series.trim_end_matches('}').split_once('{').unwrap_or((series, ""));
            for label in labels.split(',').filter(|label| !label.is_empty()).chain(["all"]) {
                *sums.entry((name, label)).or_default() += value.parse::<f64>().unwrap();
            }
        }
    }
    for ((name, label), sum) in sums {
        let label = label.replace(concat!('"', env!("CARGO_PKG_VERSION"), '"'), "VERSION");
        match VARYING.iter().any(|part| name.contains(part)) {
            true => facts.add(name, format!("{label} exists")),
            false => facts.add(name, format!("{label} = {}", (sum * 1e6).round() / 1e6)),
        }
    }
    facts
}

#[test]
fn every_metric_keeps_its_type_its_labels_and_what_it_counts() {
    let scene = Scene::start(|pool| pool);
    let _client = known_traffic(&scene.proxy);
    assert_eventually_kept("metrics/traffic.txt", || scrape(&scene, &["mcring_"]));
}

#[test]
fn an_outage_and_a_refused_reload_show_in_the_same_metrics() {
    let scene = Scene::start(|pool| pool.set("health.on_eject", "fail"));
    scene.eject_b();
    assert_eq!(scene.proxy.client().get(&scene.pool.key_of("b")), None);
    scene.save_a_bad_file();
    let parts = ["_up", "_ejections", "mcring_errors_total", "mcring_last_reload"];
    assert_eventually_kept("metrics/outage.txt", || scrape(&scene, &parts));
}

#[test]
fn a_finished_sweep_shows_in_the_same_metrics() {
    let scene = Scene::start(|pool| pool.set("handover", "1ms"));
    scene.proxy.client().set_all(&scene.pool.keys_of("b", 7), "value");
    scene.remove_b();
    scene.proxy.wait_for("handover finished");
    let parts = ["mcring_handovers", "mcring_sweep", "mcring_servers_up"];
    assert_eventually_kept("metrics/swept.txt", || scrape(&scene, &parts));
}
