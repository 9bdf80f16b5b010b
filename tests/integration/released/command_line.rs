//! Subcommands, flags, variables and exit codes.

use serde_json::Value;

use super::{
    folder::Folder,
    record::{Facts, questions},
    scene::{status, wait_until_ready},
};
use crate::harness::{Memcached, Pool, Port, Proxy, Signal, eventually};

/// Each flag of a help page, with all its text on one line.
fn flags(help: &str) -> Vec<String> {
    let mut flags = Vec::<String>::new();
    for line in help.lines().take_while(|line| !line.starts_with("Example")).map(str::trim) {
        let is_flag = line.starts_with('-') && !line.starts_with("- ");
        match flags.last_mut() {
            _ if is_flag => flags.push(format!("{line}  ")),
            Some(flag) => *flag += &format!("{line} "),
            None => {}
        }
    }
    flags
}

#[test]
fn every_flag_keeps_its_names_its_variable_and_its_default() {
    let (folder, mut facts) = (Folder::new(), Facts::default());
    for command in questions("flags.txt") {
        for flag in flags(&folder.output(&format!("{} -h", &command["mcring".len()..]))) {
            let names: Vec<_> = flag.split("  ").next().unwrap().split([',', ' ']).collect();
            let Some(long) = names.iter().find(|name| name.starts_with("--")) else { continue };
            let mut add = |fact: &str| facts.add(&command, format!("{long} {fact}"));
            add(if names.last() == Some(long) { "takes no value" } else { "takes a value" });
            if names[0] != *long {
                add(&format!("is also {}", names[0]));
            }
            for (opening, meaning) in [("[env: ", "reads"), ("[default: ", "defaults to")] {
                let note = flag.split_once(opening).and_then(|(_, rest)| rest.split_once(']'));
                // A default of several words is prose, which may be reworded.
                if let Some((word, _)) = note.filter(|(word, _)| !word.contains(' ')) {
                    add(&format!("{meaning} {}", word.trim_end_matches('=')));
                }
            }
        }
    }
    facts.assert_keep("flags.txt");
}

#[test]
fn commands_keep_their_exit_codes_and_their_streams() {
    let (folder, mut facts) = (Folder::new(), Facts::default());
    for line in questions("invocations.txt") {
        let output = folder.command(&line).output().unwrap();
        let streams = match (output.stdout.is_empty(), output.stderr.is_empty()) {
            (false, _) => "a result on stdout",
            (true, false) => "only stderr",
            (true, true) => "no output",
        };
        facts.add(&line, format!("exits with {} and {streams}", output.status.code().unwrap()));
    }
    facts.assert_keep("invocations.txt");
    assert!(std::fs::read_to_string(folder.path().join("plan.svg")).unwrap().contains("<svg"));
}

/// Serves with no file, by the command line that `spell` makes of each flag, its variable and its value.
fn assert_serves(spell: fn(&str, &str, &str) -> String) {
    let (mut servers, listen, admin) = (Memcached::several(2), Port::claim(), Port::claim());
    let (a, b) = (servers[0].address(), servers[1].address());
    let line = [
        spell("--listen", "MCRING_LISTEN", &listen.address()),
        spell("--server", "MCRING_SERVERS", &format!("{a},{b}=2.5")),
        spell("--admin", "MCRING_ADMIN", &admin.address()),
        spell("--threads", "MCRING_THREADS", "5"),
        spell("--shutdown-grace", "MCRING_SHUTDOWN_GRACE", "1h"),
        spell("--log-format", "MCRING_LOG_FORMAT", "json"),
        spell("--log-level", "MCRING_LOG_LEVEL", "warn"),
    ];
    let folder = Folder::new();
    let mut proxy = Proxy::run(&mut folder.command(&line.join(" ")), &listen.address());
    wait_until_ready(&admin);
    let pool = status(&admin)["pools"][0].take();
    assert_eq!(pool["name"], "main");
    for (index, (name, weight)) in [(a, 1.0), (b, 2.5)].into_iter().enumerate() {
        let server = &pool["servers"][index];
        assert_eq!((&server["name"], &server["weight"]), (&name.into(), &weight.into()));
    }
    assert_eq!(proxy.client().stat("threads"), 5);

    proxy.process.signal(Signal::TERM);
    eventually("it is stopping", || status(&admin)["state"] == "stopping");
    let ready = folder.command(&format!("ready --admin {}", admin.address())).output().unwrap();
    assert_eq!(ready.status.code(), Some(1));
    servers.iter_mut().for_each(Memcached::kill);
    eventually("a warning is logged within the grace period", || {
        proxy.client().get("key");
        proxy.logged("WARN") > 0
    });
    proxy.process.signal(Signal::TERM);
    assert_eq!(proxy.process.wait().code(), Some(0));
    for line in proxy.log().lines() {
        assert_ne!(serde_json::from_str::<Value>(line).unwrap()["level"], "INFO");
    }
}

#[test]
fn the_serving_flags_keep_their_effects() {
    assert_serves(|flag, _, value| format!("{flag} {value}"));
}

#[test]
fn the_serving_variables_keep_their_effects() {
    assert_serves(|_, variable, value| format!("{variable}={value}"));
}

#[test]
fn the_proxy_and_its_probes_find_each_other_through_the_variables() {
    let (server, admin, folder) = (Memcached::start(), Port::claim(), Folder::new());
    let pool = Pool::new([server.address()]).set_process("admin.listen", admin.address());
    folder.write("mcring.toml", &pool.to_string());
    let _proxy = Proxy::run(&mut folder.command("MCRING_CONFIG=mcring.toml"), &pool.listen());
    wait_until_ready(&admin);
    for line in [
        format!("MCRING_ADMIN={} ready", admin.address()),
        "MCRING_ADMIN=unix:absent.sock MCRING_CONFIG=mcring.toml ready".into(),
        format!("MCRING_ADMIN=unix:absent.sock ready --admin http://{}/", admin.address()),
    ] {
        assert_eq!(folder.output(&line), "ready\n", "{line}");
    }
}
