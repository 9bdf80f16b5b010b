//! The answers to `stats` on the memcached port.

use std::collections::BTreeMap;

use super::{
    record::{Facts, assert_eventually_kept},
    scene::{Scene, known_traffic},
};

/// These differ from run to run, or with each `stats` that is asked.
const VARYING: [&str; 7] =
    ["pid", "uptime", "time", "version", "pointer_size", "bytes_read", "bytes_written"];

#[test]
fn stats_keep_their_names_and_count_the_same_things() {
    let scene = Scene::start(|pool| pool.set_process("threads", 3));
    let mut client = known_traffic(&scene.proxy);
    scene.eject_b();
    assert_eventually_kept("stats.txt", || {
        let mut facts = Facts::default();
        for request in ["stats", "stats settings"] {
            for (name, value) in BTreeMap::from_iter(client.stats(request)) {
                let answer = match VARYING.contains(&name.as_str()) {
                    true if value.parse::<u64>().is_ok() => "is an integer".into(),
                    true => "is text".into(),
                    false => format!("= {value}"),
                };
                facts.add(request, format!("{name} {answer}"));
            }
        }
        facts
    });
}
