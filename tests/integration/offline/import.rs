//! `mcring import`, on twemproxy's files.

use toml::{Table, toml};

use super::{Folder, Ran, assert_in_order};

const POOL: &str = "main:\n  listen: 127.0.0.1:22121\n  servers:\n   - a.example:11211:1\n";

fn import(yaml: &str) -> Ran {
    Folder::new().with("nutcracker.yml", yaml).run("import nutcracker.yml")
}

#[test]
fn listeners_placement_timeouts_and_ejection_carry_over() {
    let yaml = r#"
web:
  listen: ::1:22121
  hash: murmur
  hash_tag: "{}"
  distribution: modula
  timeout: 400
  server_connections: 2
  auto_eject_hosts: true
  server_failure_limit: 5
  server_retry_timeout: 2500
  reuseport: true
  servers:
   - a.example:11211:1
   - ::1:11212:3 "quoted"
   - /run/memcached.sock:2
odd.name:
  listen: /run/proxy.sock 0660
  servers: [b.example:11211:1]
"#;
    let expected = toml! {
        reuse_port = true

        [pools.web]
        listen = "[::1]:22121"
        servers = [
            "a.example:11211",
            { address = "[::1]:11212", weight = 3, name = "\"quoted\"" },
            { address = "unix:/run/memcached.sock", weight = 2 },
        ]
        placement = "twemproxy-modula"
        hash = "murmur"
        hash_tag = "{}"
        timeout = "400ms"
        connections = 2
        read_errors = "error"
        health = { on_eject = "rehash", eject_after = 5, interval = "1000ms", readmit_after = 3 }

        [pools."odd.name"]
        listen = "unix:/run/proxy.sock"
        socket_mode = "660"
        servers = ["b.example:11211"]
        placement = "twemproxy-ketama"
        hash = "fnv1a_64"
        read_errors = "error"
        health = { on_eject = "fail" }
    };
    assert_eq!(import(yaml).success().parse::<Table>().unwrap(), expected);
}

#[test]
fn what_has_no_equivalent_is_said_on_stderr() {
    let ran =
        import(&format!("{POOL}  backlog: 1024\n  preconnect: true\n  server_connections: 100\n"));
    assert_in_order(
        &ran.err,
        "timeout is unlimited…100…becomes 64…backlog is dropped…preconnect is dropped",
    );
    ran.success();
}

#[test]
fn redis_and_random_pools_are_named_and_left_out() {
    let others = POOL.replace("main", "sessions")
        + "  redis: true\n  redis_auth: hunter2\n"
        + &POOL.replace("main", "dice")
        + "  distribution: random\n";
    let ran = import(&format!("{others}{POOL}"));
    assert_in_order(&ran.err, "\"sessions\": left out…Redis…\"dice\": left out…random");
    assert!(!format!("{ran:?}").contains("hunter2"));
    let toml: Table = ran.success().parse().unwrap();
    assert_eq!(Vec::from_iter(toml["pools"].as_table().unwrap().keys()), ["main"]);
    import(&others).assert_refused(1, "left out…no pool could be imported");
}

#[test]
fn a_bad_file_is_refused_at_its_line() {
    for (line, parts) in [
        ("  timeuot: 400", "did you mean \"timeout\"?"),
        ("  timeout: 400ms", "timeout: expected a whole number"),
        ("  hash: sha1", "hash: unknown value"),
        ("  hash_tag: {}", "quote a value"),
        ("  listen: 127.0.0.1:1", "given twice"),
        ("  redis: maybe", "true, false"),
        ("   - b.example:11211", "expected host:port:weight"),
        ("   - b.example:11211:0", "above 0"),
        ("   - a.example:11211:1 again", "duplicate server"),
        ("   - [[[[deep]]]]", "expected a plain value"),
        ("\ttimeout: 400", "replace the tabs"),
        ("other: 1", "not a pool"),
    ] {
        import(&format!("{POOL}{line}\n"))
            .assert_refused(1, &format!("nutcracker.yml:5: …{parts}"));
    }
    import("").assert_refused(1, "the file is empty; give twemproxy's YAML or mcrouter's JSON");
    import("# none").assert_refused(1, "expected twemproxy's pools…or mcrouter's JSON");
    import("main:\n  listen: 127.0.0.1:1\n")
        .assert_refused(1, "nutcracker.yml:1: …no list of servers");
    import(&(POOL.replace("main", "first") + POOL))
        .assert_refused(1, "nutcracker.yml:5: …duplicate listener");
    import("a: &x\n  listen: 127.0.0.1:1\nb: *x\n").assert_refused(1, "nutcracker.yml:3: …aliases");
}

#[test]
fn a_file_written_as_json_is_still_twemproxys_whatever_its_pool_is_called() {
    let json = r#"{"pools": {"listen": "127.0.0.1:22121", "servers": ["a.example:11211:1"]}}"#;
    assert_eq!(import(json), import(&POOL.replace("main", "pools")));
    import(&json.replace("servers", "servres")).assert_refused(1, "did you mean \"servers\"?");
    let ran = Folder::new().with("file", json).run("import file --listen 127.0.0.1:1");
    ran.assert_refused(1, "twemproxy's file…leave out --listen");
}
