//! Flags, variables, help and exit codes. No command here gets as far as serving.

use super::{Folder, assert_in_order};

#[test]
fn mistakes_in_usage_exit_with_2() {
    for (arguments, parts) in [
        ("", "nothing to serve"),
        ("MCRING_SERVERS= MCRING_CONFIG= MCRING_THREADS=", "nothing to serve"),
        ("chekc", "check"),
        ("check", "--config"),
        ("check a.toml -c b.toml", "give one file"),
        ("plan -c a.toml b.toml c.toml", "give two files"),
        ("import a.yml -c b.yml", "cannot be used with"),
        ("status --clients --slow", "cannot be used with"),
        ("wait --timeout 10", "needs a unit"),
        ("route -c pool.toml --count 0", "--count"),
        (
            "--config pool.toml --server a.example",
            "--server cannot be used with a configuration file",
        ),
        ("MCRING_CONFIG=pool.toml --threads 2", "--threads cannot…set it in pool.toml"),
        ("--config pool.toml --fleet shop", "--fleet cannot…set it in pool.toml"),
        ("--server a.example --fleet=", "--fleet…a name is 1 to 255 bytes"),
        ("--server a.example=heavy", "--server: the weight of a.example:11211 must be a number"),
        ("--server a.example,a.example:11211", "duplicate server"),
        ("--server 127.0.0.1", "own listener"),
        ("--server a.example --listen :11211", "--listen: …add a host"),
        ("--server a.example --admin 127.0.0.1:11211", "--admin: …duplicate listener"),
        ("--server a.example --shutdown-grace 10", "needs a unit"),
        ("--server a.example --log-level loud", "error, warn, info"),
    ] {
        Folder::new().run(arguments).assert_refused(2, parts);
    }
}

#[test]
fn flags_beat_the_environment() {
    let folder = Folder::new();
    let image = "MCRING_LISTEN=127.0.0.1:1 MCRING_ADMIN=127.0.0.1:2 MCRING_THREADS=1";
    folder.run(&format!("{image} --config absent.toml")).assert_refused(1, "absent.toml");
    folder.run(&format!("{image} MCRING_CONFIG=absent.toml")).assert_refused(1, "absent.toml");
    folder.run("MCRING_CONFIG=absent.toml --server a.example=0").assert_refused(2, "above 0");
    folder.run("MCRING_SERVERS=a.example=0 --server b.example=0").assert_refused(2, "b.example");
}

#[test]
fn a_fatal_error_in_a_json_log_is_json() {
    let ran = Folder::new().run("MCRING_LOG_FORMAT=json --config absent.toml");
    let event: serde_json::Value = serde_json::from_str(&ran.err).unwrap();
    assert_eq!((ran.code, event["level"].as_str()), (Some(1), Some("ERROR")));
    assert_in_order(event["message"].as_str().unwrap(), "absent.toml: cannot read");
}

#[test]
fn every_help_page_has_an_example() {
    for command in [
        "",
        "check",
        "route",
        "plan",
        "import",
        "status",
        "explain",
        "wait",
        "ready",
        "completions",
    ] {
        let help = Folder::new().run(&format!("{command} --help")).success();
        assert_in_order(&help, &format!("Usage:…Example…mcring {command}"));
    }
}

#[test]
fn completions_know_the_commands_and_flags() {
    for shell in ["bash", "zsh", "fish"] {
        let script = Folder::new().run(&format!("completions {shell}")).success();
        assert!(
            ["plan", "svg", "shutdown-grace"].iter().all(|word| script.contains(word)),
            "{shell}"
        );
    }
}
