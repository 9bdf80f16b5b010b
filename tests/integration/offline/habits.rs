//! What people type out of habit works, and their usual slips are caught.

use super::{Folder, assert_in_order, pool, servers};

const YAML: &str = "main:\n  listen: 127.0.0.1:22121\n  servers:\n   - cache-1.example:11211:1\n";

#[test]
fn file_may_be_named_by_itself_after_a_flag_or_as_stdin() {
    let (old, new) = (pool(&servers(1..=2)), pool(&servers(1..=3)));
    let folder = Folder::new().with("old.toml", &old).with("new.toml", new).with("stdin", &old);
    let checked = folder.run("check --config old.toml");
    for line in ["check old.toml", "check -", "check -c -", "MCRING_CONFIG=new.toml check old.toml"]
    {
        assert_eq!(folder.run(line), checked, "{line}");
    }
    let planned = folder.run("plan old.toml new.toml").success();
    for line in ["plan -c old.toml new.toml", "plan - new.toml", "plan old.toml --ranges new.toml"]
    {
        assert!(folder.run(line).success().starts_with(planned.trim_end()), "{line}");
    }
}

#[test]
fn import_reads_stdin_and_calls_it_so() {
    let folder = Folder::new().with("pool.yml", YAML).with("stdin", YAML);
    let settings = |line| {
        let toml = folder.run(line).success();
        toml.lines().filter(|line| !line.starts_with('#')).collect::<Vec<_>>().join("\n")
    };
    assert!(settings("import pool.yml").contains("cache-1.example"));
    assert_eq!(
        [settings("import -"), settings("import -c pool.yml")],
        [(); 2].map(|()| settings("import pool.yml"))
    );
    Folder::new().run("import -").assert_refused(1, "stdin: the file is empty");
}

#[test]
fn plan_warns_of_what_else_the_edit_brings() {
    let (old, new) = (
        pool(&servers(1..=2)),
        pool(&format!("{}handover = '0s'\ntimeout = '500m'", servers(1..=3))),
    );
    let folder =
        Folder::new().with("old.toml", old).with("new.toml", format!("threads = 200\n{new}"));
    assert_in_order(
        &folder.run("plan old.toml new.toml").err,
        "timeout is 8h…threads needs a restart…keys that move will miss",
    );
    assert_eq!(folder.run("plan new.toml new.toml").err, "");
}

#[test]
fn drawing_replaces_only_a_drawing() {
    let file = pool(&servers(1..=2));
    let folder = Folder::new().with("a.toml", &file).with("b.toml", &file).with("empty.svg", "");
    let folder = folder
        .with("notes.svg", "# not <svg> at all")
        .with("edited.xml", "\u{FEFF}<?xml version=\"1.0\"?>\n<!-- <b> -->\n<svg></svg>");
    for kept in ["a.toml", "notes.svg"] {
        let before = folder.read(kept);
        folder.run(&format!("plan --svg {kept} a.toml b.toml")).assert_refused(1, "is not an SVG");
        assert_eq!(folder.read(kept), before);
    }
    for replaced in ["new.svg", "new.svg", "empty.svg", "edited.xml"] {
        folder.run(&format!("plan a.toml b.toml --svg {replaced}")).success();
        assert!(folder.read(replaced).contains("cache-1.example"));
    }
    folder.run("plan a.toml b.toml --svg /dev/null").success();
}

#[test]
fn durations_that_are_surely_slips_are_warned_of() {
    let warnings = |top: &str, own: &str| {
        let file = format!("{top}\n{}", pool(&format!("{}{own}", servers(1..=2))));
        let ran = Folder::new().with("pool.toml", file).run("check pool.toml");
        assert_eq!(ran.code, Some(0), "{ran:?}");
        ran.err
    };
    for (top, own, parts) in [
        ("", "timeout = '500m'", "timeout is 8h 20m…did you mean \"500ms\"?"),
        ("", "timeout = '500s'", "timeout is 8m 20s…\"500ms\""),
        ("", "timeout = '2m'", "\"2s\""),
        ("", "health.interval = '1m'", "health.interval is 1m…\"1s\""),
        ("", "health.interval = '1ms'", "flooded…\"1s\""),
        ("", "handover = '5ms'", "handover is 5ms…\"5m\""),
        ("", "fleet_wait = '15ms'", "\"15m\""),
        ("busy_poll = '50ms'", "", "\"50us\""),
        ("shutdown_grace = '500m'", "", "shutdown_grace is 8h 20m…check its unit"),
        ("admin = { listen = '127.0.0.1:1', slow_request = '50m' }", "", "\"50ms\""),
    ] {
        assert_in_order(&warnings(top, own), &format!("warning: …{parts}"));
    }
    let usual = "timeout = '5s'\nhandover = '0s'\nfleet_wait = '2h'\nhealth.interval = '100ms'";
    assert_eq!(warnings("busy_poll = '1ms'\nshutdown_grace = '2m'", usual), "");
}
