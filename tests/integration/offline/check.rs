//! `mcring check`: shares, warnings, and the message for each kind of bad file.

use super::{Folder, Ran, assert_in_order, pool, servers};

fn check(toml: impl AsRef<[u8]>) -> Ran {
    Folder::new().with("pool.toml", toml).run("check --config pool.toml")
}

#[track_caller]
fn assert_invalid(toml: &str, parts: &str) {
    let ran = check(toml);
    ran.assert_refused(1, parts);
    assert_eq!(ran.err.lines().count(), 1, "{ran:?}");
}

#[test]
fn shares_are_printed_with_no_warning() {
    let ran = check(pool(&servers(1..=3)));
    assert_eq!(ran.err, "");
    assert_eq!(
        ran.success(),
        "pool main on 127.0.0.1:11211, placement ring
  server                 weight   share
  cache-1.example:11211       1  33.98%
  cache-2.example:11211       1  32.86%
  cache-3.example:11211       1  33.16%

The configuration is valid.
"
    );
}

#[test]
fn the_shipped_files_are_valid_and_draw_no_warning() {
    for file in [
        include_str!("../../../config/minimal.toml"),
        include_str!("../../../config/reference.toml"),
        include_str!("../../../deploy/systemd/mcring.toml"),
    ] {
        let ran = check(file);
        assert_eq!((ran.code, ran.err.as_str()), (Some(0), ""));
    }
}

#[test]
fn a_bad_server_list_is_refused_at_its_line() {
    for (second, parts) in [
        (
            "{ address = 'b.example', wieght = 2 }",
            r#"unknown key "wieght"; did you mean "weight"?"#,
        ),
        ("{ weight = 2 }", "address is missing; add address ="),
        ("'A.example:11211'", "servers: duplicate server A.example:11211; list it once"),
        ("{ address = 'b.example', name = 'a.example' }", "duplicate server name"),
        ("{ address = 'b.example', weight = 0 }", "weight of \"b.example\"…above 0"),
        ("{ address = 'b.example', weight = -1 }", "above 0"),
        ("{ address = 'b.example', weight = nan }", "above 0"),
        ("{ address = 'b.example', weight = '1,5' }", "weight: expected a number"),
        ("{ address = 'b.example', name = \"x\\ty\" }", "name: …no control characters"),
        ("'localhost'", "own listener…listen on another port"),
        ("'b.example:0'", "port 0"),
        ("'b.example:65536'", "up to 65535"),
        ("'10.0.0.1:11211:2'", r#"write { address = "10.0.0.1:11211", weight = 2 }…mcring import"#),
        ("'::1:11211'", "in brackets"),
        ("11212", "add a host"),
        ("'b.example, c.example'", "a string of its own"),
        ("'10.0.0.256'", "not an address"),
        ("'redis://b.example'", "not an address; write host:port"),
    ] {
        assert_invalid(
            &pool(&format!("servers = [\n'a.example',\n{second},\n]")),
            &format!("pool.toml:5: …{parts}"),
        );
    }
}

#[test]
fn a_bad_setting_is_refused_at_its_line() {
    for (setting, parts) in [
        ("timeout = 500", r#"timeout: 500 needs a unit; write "500ms""#),
        ("timeout = '0s'", "timeout: expected a duration from 1ms"),
        ("handover = '1000years'", "handover: …to 30days"),
        ("connections = 0", "connections: expected a whole number from 1 to 64"),
        ("max_value_size = 'big'", "max_value_size: expected a size"),
        ("allow_flush = 1", "allow_flush: expected true or false, not an integer"),
        ("placement = 'ketama'", "placement: unknown value…twemproxy-ketama"),
        ("hash = 'md5'", "hash: it applies only to the twemproxy schemes"),
        ("hash_tag = '{'", "hash_tag: expected two ASCII characters"),
        ("socket_mode = '660'", "only to a unix: listener"),
        ("fleet = 3", "a name such as \"shop\", or false"),
        ("fleet = ''", "it is empty"),
        ("fleet = \"a\\tb\"", "no control characters"),
        ("fleet_wait = 15", "needs a unit"),
        ("hot_key_ttl = 1", "hot_key_ttl: 1 needs a unit"),
        ("busy_poll = '50us'", "unknown key \"busy_poll\"; it belongs at the top of the file"),
        ("threads = 2", "unknown key \"threads\"; it belongs at the top of the file"),
        ("eject_after = 2", "it belongs under [pools.NAME.health]"),
        ("health.on_eject = 'rehsah'", "did you mean \"rehash\"?"),
        ("discovery.srv = 'cache.example'", "either servers or discovery"),
        ("server_tls.cert = 'c.pem'", "give both or neither"),
        ("auth.username = 'app'", "exactly one of password_file and password_env"),
        ("auth = { username = 'a b', password_env = 'PATH' }", "username: …spaces"),
        ("listen = '127.0.0.1:1'", "duplicate key"),
        ("timeout = “1s”", "curly quotes"),
        ("timeout\u{A0}= '1s'", "non-breaking"),
    ] {
        assert_invalid(&pool(&(servers(1..=2) + setting)), &format!("pool.toml:4: …{parts}"));
    }
}

#[test]
fn an_incomplete_file_is_refused() {
    assert_invalid("", "pool.toml: there are no pools…empty or half written");
    assert_invalid("threads = 2\n", "no pools");
    assert_invalid("\0\0\0\0", "NUL bytes");
    assert_invalid("[pools.main]\n", "pool.toml:1: main: listen is missing; add listen =");
    assert_invalid(&pool(""), "pool.toml:1: main: servers is missing");
    assert_invalid(&pool("servers = []"), "pool.toml:3: servers: there are no servers");
    assert_invalid(&pool("servers = [\n'a.example',"), "pool.toml:4: …half written");
    assert_invalid("main:\n  listen: 127.0.0.1:22121\n", "pool.toml:1: …mcring import");
    Folder::new().run("check -c absent.toml").assert_refused(1, "absent.toml: cannot read");
}

#[test]
fn listeners_cannot_collide_or_loop() {
    let main = pool("servers = ['127.0.0.1:11212']");
    let second = |listen, server| {
        format!("{main}[pools.second]\nlisten = '{listen}'\nservers = ['{server}']")
    };
    assert_invalid(
        &second("0.0.0.0:11211", "a.example"),
        "pool.toml:5: listen: duplicate listener…pool.toml:2",
    );
    assert_invalid(
        &format!("{main}[admin]\nlisten = 'localhost:11211'"),
        "pool.toml:5: …duplicate listener",
    );
    assert_invalid(&second("0.0.0.0:11300", "127.0.0.2:11300"), "pool.toml:6: …own listener");
    assert_invalid(&second("127.0.0.1:11212", "127.0.0.1:11211"), "pool.toml:2: …would loop");
    check(second("127.0.0.1:11212", "a.example")).success();
}

#[test]
fn limits_are_refused_before_anything_is_built() {
    assert_invalid(
        &pool("servers = [{ address = 'a.example', weight = 1e12 }]"),
        "pool.toml:3: …too large…smaller weights",
    );
    assert_invalid(&pool(&servers(1..=4097)), "4097 servers…limit of 4096");
    assert_invalid(&"#".repeat((4 << 20) + 1), "limit of 4 MiB");
    assert_invalid(&format!("a = {}", "[".repeat(100_000)), "pool.toml:1: invalid TOML");
    assert_invalid(
        &format!("buffer_budget = '1MiB'\n{}", pool(&servers([1]))),
        "pool.toml:1: …4 times",
    );
    let full = |n| {
        format!(
            "pools.p{n} = {{ listen = '127.0.0.1:{n}', servers = [{{ address = 'a.example', weight = 4096 }}] }}\n"
        )
    };
    assert_invalid(&(1..=3).map(full).collect::<String>(), "pool.toml:3: …points together");
    Folder::new().run("check -c /dev/zero").assert_refused(1, "limit of 4 MiB");
}

#[test]
fn compatible_schemes_refuse_weights_that_they_cannot_match() {
    let weighted = |scheme, weight| {
        pool(&format!(
            "placement = '{scheme}'\nservers = [{{ address = 'a.example', weight = {weight} }}]"
        ))
    };
    assert_invalid(&weighted("dalli", "0.5"), "pool.toml:4: …whole number");
    assert_invalid(&weighted("pymemcache", "2"), "pool.toml:4: …no weights");
}

#[test]
fn no_error_quotes_a_secret() {
    for setting in [
        "auth = { username = 'app', password = 'hunter2' }",
        "auth = { username = 'app', secret = 'hunter2' }",
        "auth = { username = 'app', password_file = 'hunter2' }",
        "auth = { username = 'app', password_env = 'hunter2' }",
        "auth = { username = 'app hunter2', password_env = 'PATH' }",
        "auth = 'app:hunter2'",
        "auth.password = hunter2",
        "auth.password = 'hunter2",
        "tls = { cert = 'c.pem', key = '-----BEGIN PRIVATE KEY----- hunter2' }",
        "[pools.b]\nlisten = '127.0.0.1:1'\nservers = ['memcached://app:hunter2@a.example']",
    ] {
        let ran = check(pool(&(servers([1]) + setting)));
        ran.assert_refused(1, "pool.toml:");
        assert!(!ran.err.contains("hunter2"), "{ran:?}");
    }
}

#[test]
fn traps_draw_a_warning_and_still_succeed() {
    let uneven = "servers = [{ address = 'a.example', weight = 1000 }, 'b.example']\n";
    for (settings, parts) in [
        (
            format!("{uneven}placement = 'libmemcached-ketama'"),
            "no key belongs to \"b.example\"…between untouched servers",
        ),
        (
            servers(1..=2) + "placement = 'twemproxy-ketama'\nhash = 'crc32'",
            "nearly every key goes to one server",
        ),
        (servers(1..=2) + "placement = 'twemproxy-modula'", "moves most keys"),
        (servers(1..=2) + "placement = 'spymemcached-ketama'", "cache-1.example/IP:11211"),
        (servers(1..=2) + "placement = 'pymemcache'\nhash_tag = '{}'", "no hash tags"),
        (
            "servers = [{ address = 'a.example', name = 'a' }]\nplacement = 'pymemcache'".into(),
            "in place of its address",
        ),
        (servers([1]) + "server_tls.verify = false", "verify is off"),
        (servers([1]) + "hot_key_ttl = '2001ms'", "hot_key_ttl is 2s 1ms…the fleet's 2s"),
    ] {
        let ran = check(pool(&settings));
        assert_in_order(&ran.err, &format!("warning: pool \"main\": …{parts}"));
        ran.success();
    }
}

#[test]
fn settings_for_speed_are_taken_up_to_their_limits() {
    let file =
        |poll| format!("busy_poll = '{poll}'\n{}", pool(&(servers([1]) + "hot_key_ttl = '2s'")));
    for poll in ["50us", "50µs", "1s"] {
        assert_eq!(check(file(poll)).err, "");
    }
    assert_invalid(&file("50s"), "pool.toml:1: busy_poll: …at most \"1s\"");
}

#[test]
fn an_open_listener_draws_a_warning_unless_it_authenticates() {
    let open = pool(&servers([1])).replace("127.0.0.1", "0.0.0.0");
    assert_in_order(&check(&open).err, "warning: …0.0.0.0:11211…no authentication");
    let folder = Folder::new()
        .with("pool.toml", open + "auth = { username = 'app', password_env = 'SECRET' }");
    let ran = folder.run("SECRET=x check -c pool.toml");
    assert_eq!((ran.code, ran.err.as_str()), (Some(0), ""));
}
