//! What `check`, `route` and `plan` say of copies and zones.

use serde_json::{Value, json};

use super::{Folder, Ran, assert_in_order, pool, servers};

/// Servers `s1`, `s2` and so on, with a letter for each one's zone, or `-` for none.
fn zoned(replicas: &str, zones: &str) -> String {
    let entry = |(zone, number): (char, usize)| {
        let zone = if zone == '-' { String::new() } else { format!(", zone = '{zone}'") };
        format!("{{ address = 's{number}'{zone} }}")
    };
    let servers = Vec::from_iter(zones.chars().zip(1..).map(entry)).join(", ");
    pool(&format!("replicas = {replicas}\nservers = [{servers}]"))
}

fn discovered(sources: &str, settings: &str) -> String {
    pool(&format!("discovery = [{sources}]\n{settings}"))
}

fn run(file: &str, arguments: &str) -> Ran {
    Folder::new().with("pool.toml", file).run(&format!("MCRING_CONFIG=pool.toml {arguments}"))
}

fn plan(old: &str, new: &str, flags: &str) -> String {
    Folder::new().with("old", old).with("new", new).run(&format!("plan old new {flags}")).success()
}

fn parsed(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

#[test]
fn check_shows_each_servers_zone_and_its_share_with_copies() {
    let ran = run(&zoned("2", "aabb"), "check --zone b");
    assert_eq!(ran.err, "");
    assert_eq!(
        ran.success(),
        "pool main on 127.0.0.1:11211, placement ring, replicas 2, this process in zone b
  server  zone  weight   share  with copies
  s1      a          1  24.87%       49.69%
  s2      a          1  25.19%       50.31%
  s3      b          1  25.08%       50.17%
  s4      b          1  24.86%       49.83%

The configuration is valid.
"
    );
    let report = parsed(&run(&zoned("2", "aab"), "check --json --zone b").success());
    let (pool, lone) = (&report["pools"][0], &report["pools"][0]["servers"][2]);
    assert_eq!(
        (&pool["replicas"], &pool["zone"], &lone["zone"]),
        (&json!(2), &json!("b"), &json!("b"))
    );
    assert!((lone["share_with_copies"].as_f64().unwrap() - 1.0).abs() < 1e-9);
    assert_in_order(report["warnings"][0].as_str().unwrap(), "zone \"b\" must hold a full copy");

    let all = run(&(zoned("'all'", "---") + "placement = 'pymemcache'"), "check").success();
    assert_in_order(&all, "replicas all\n…s3 …33.33%      100.00%\n…from a sample of 50000 keys");
}

#[test]
fn a_pool_with_one_copy_and_no_zones_is_shown_alike_whatever_the_zone_of_the_process() {
    let plain = pool(&servers(1..=3));
    for command in ["check", "route user:42"] {
        let with_zone = run(&format!("{plain}replicas = 1"), &format!("MCRING_ZONE=a {command}"));
        assert_eq!(with_zone, run(&plain, command));
    }
    let json = plan(&plain, &pool(&servers(1..=4)), "--json");
    assert!(!json.contains("zone") && !json.contains("copies"), "{json}");
}

#[test]
fn a_count_that_is_not_a_whole_number_from_one_is_refused() {
    for count in ["0", "-1", "'none'", "1.5", "false", "4097"] {
        run(&zoned(count, "ab"), "check")
            .assert_refused(1, "pool.toml:3: replicas: …from 1 to 4096, or \"all\"");
    }
}

#[test]
fn a_zone_is_validated_alike_in_the_file_the_flag_and_the_variable() {
    let file = zoned("2", "ab");
    for zone in ["x".repeat(256), "a\u{7f}b".into()] {
        let rule = "1 to 255 bytes with no control characters";
        run(&format!("zone = {}\n{file}", toml::Value::from(&*zone)), "check")
            .assert_refused(1, rule);
        for line in [format!("check --zone {zone}"), format!("MCRING_ZONE={zone} route key")] {
            run(&file, &line).assert_refused(2, &format!("--zone…{rule}"));
        }
    }
    let in_b = format!("zone = 'b'\n{file}");
    assert_in_order(&run(&in_b, "MCRING_ZONE= check").success(), "this process in zone b\n");
    assert_in_order(&run(&in_b, "MCRING_ZONE=a check").success(), "this process in zone a\n");
}

#[test]
fn check_warns_of_copies_and_zones_that_do_not_fit() {
    let [a, b, c] = ["a", "b", "c"].map(|it| format!("{{ srv = '{it}.example', zone = '{it}' }}"));
    for (file, zone, warning) in [
        (zoned("3", "ab"), "", "replicas = 3 is more copies than servers, so each key has only 2"),
        (zoned("2", "abc"), "", "replicas = 2 is fewer than the 3 zones…set replicas = 3"),
        (zoned("1", "ab"), "", "in 2 zones but each key has one copy"),
        (zoned("2", "aaabb"), "", "zone \"b\" must hold a full copy with only 40% of"),
        (zoned("2", "aabb").replace("'b'", "'b', weight = 3"), "", "zone \"a\"…only 25%"),
        (zoned("2", "aa--"), "", "some have none, such as \"s3\"; …one zone together"),
        (zoned("2", "ab"), "A", "in zone \"A\", which has no servers…are in \"a\", \"b\""),
        (zoned("2", "--"), "a", "in zone \"a\", which has no servers…give each server its zone"),
        (discovered(&format!("{a}, {b}, {c}"), "replicas = 2"), "", "fewer than the 3 zones"),
        (discovered(&format!("{a}, {b}"), "replicas = 2"), "c", "zone \"c\", which has no servers"),
        (
            discovered(&format!("{a}, {{ srv = 'x.example' }}"), "replicas = 2"),
            "",
            "some have none, such as the SRV records of x.example",
        ),
    ] {
        let ran = run(&file, &format!("MCRING_ZONE={zone} check"));
        assert_in_order(&ran.err, &format!("warning: pool \"main\": …{warning}"));
        assert_eq!((ran.code, ran.err.lines().count()), (Some(0), 1), "{ran:?}");
    }
    for file in [
        zoned("2", "aaaabbb"),
        zoned("3", "aabb"),
        zoned("2", "aaa"),
        zoned("'all'", "aaab"),
        discovered(&format!("{a}, {b}"), "replicas = 9"),
    ] {
        let ran = run(&file, "check --zone a");
        assert_eq!((ran.code, ran.err.as_str()), (Some(0), ""), "{file}");
    }
}

#[test]
fn a_bad_list_of_sources_is_refused_with_advice() {
    let two = "{ addresses = 'a.example' }, { addresses = 'b.example' }";
    for (file, parts) in [
        (discovered("", ""), "pool.toml:3: discovery: the list is empty"),
        (
            discovered(
                "{ srv = 'a.example', zone = 'a' },\n{ srv = 'A.example.', zone = 'b' }",
                "",
            ),
            "pool.toml:4: discovery: duplicate source: the SRV records of A.example.",
        ),
        (discovered("{ srv = 'a.example' },\n{ grace = '1m' }", ""), ":4: …exactly one of srv and"),
        (discovered("'a.example'", ""), "expected a table, not a string"),
        (discovered("{ srv = 'a.example', zone = '' }", ""), "zone: it is empty"),
        (discovered(two, "grace = '1m'"), "it belongs …in each source of a list"),
        (discovered(two, "zone = 'a'"), "it belongs in a server's entry…at the top of the file"),
        (discovered(two, "copies = 2"), "set replicas directly under"),
        (discovered(two, "server_tls = {}"), "server_tls: …set server_name"),
        (
            discovered("{ srv = 'a.example' }, { addresses = 'b.example' }", "server_tls = {}"),
            "set server_name",
        ),
    ] {
        run(&file, "check").assert_refused(1, parts);
    }
    run(&discovered(two, "server_tls.verify = false"), "check").success();
}

#[test]
fn pools_that_have_one_source_in_common_share_their_servers() {
    let file = |second: &str| {
        let other =
            format!("[pools.other]\nlisten = '127.0.0.1:11212'\ndiscovery.srv = '{second}'");
        discovered("{ srv = 'a.example', zone = 'a' }, { srv = 'b.example' }", &other)
    };
    let shown = run(&file("B.example"), "check").success();
    assert_in_order(
        &shown,
        "  servers in zone a: the SRV records of a.example\n  servers: the SRV",
    );
    assert_eq!(shown.matches("The servers are shared").count(), 2);
    assert!(!run(&file("c.example"), "check").success().contains("shared"));
}

#[test]
fn route_lists_the_copies_and_marks_the_one_that_is_read_first() {
    let route = |flags: &str| run(&zoned("2", "aabb"), &format!("route {flags} user:42")).success();
    assert_eq!(route("--count 4"), "user:42\ts4\ts1\ts3\ts2\n");
    assert_eq!(route(""), "user:42\ts4 (zone b)\ts1 (zone a)\n");
    assert_eq!(route("--zone a"), "user:42\ts4 (zone b)\ts1 (zone a, read first)\n");
    assert_eq!(route("--zone b"), "user:42\ts4 (zone b, read first)\ts1 (zone a)\n");
    assert_eq!(route("--zone c"), "user:42\ts4 (zone b, read first)\ts1 (zone a)\n");
    assert_eq!(
        parsed(&route("--json --zone b --count 1")),
        json!({"key": "user:42", "copies": [{"server": "s4", "zone": "b", "read_first": true}, {"server": "s1", "zone": "a", "read_first": false}], "failover": ["s4"]})
    );
}

#[test]
fn plan_shows_what_a_second_copy_costs() {
    assert_eq!(plan(&zoned("1", "----"), &zoned("2", "aabb"), ""), "pool main: every key keeps its owner; copies of each key go from 1 to 2, 50.00% of copies must be made, and 100.00% of keys keep a copy in place

  server  zone  edit         before   after  copies before  copies after
  s1      a     had no zone  24.87%  24.87%         24.87%        49.69%
  s2      a     had no zone  25.19%  25.19%         25.19%        50.31%
  s3      b     had no zone  25.08%  25.08%         25.08%        50.17%
  s4      b     had no zone  24.86%  24.86%         24.86%        49.83%
");
}

#[test]
fn an_edit_of_only_replicas_or_zones_says_what_it_does() {
    for (old, new, summary) in [
        (
            ("3", "---"),
            ("2", "---"),
            "every key keeps its owner; copies of each key go from 3 to 2, and none must be made\n",
        ),
        (
            ("2", "aabb"),
            ("2", "abab"),
            "every key keeps its owner; each key still has 2 copies, …% of copies must be made, and 100.00% of keys keep…s2      b     was in zone a",
        ),
        (
            ("2", "aabb"),
            ("2", "xxyy"),
            "no key moves; each key still has 2 copies, and none must be made\n",
        ),
        (
            ("2", "--"),
            ("'all'", "--"),
            "no key moves; each key still has 2 copies, and none must be made\n",
        ),
        (
            ("1", "--"),
            ("1", "ab"),
            "no key moves; zones change, but with one copy they place nothing\n",
        ),
    ] {
        let text = plan(&zoned(old.0, old.1), &zoned(new.0, new.1), "");
        assert_in_order(&text, &format!("pool main: {summary}"));
    }
    let [one, two] =
        ["1", "2"].map(|it| discovered("{ srv = 'a.example' }", &format!("replicas = {it}")));
    assert_in_order(&plan(&one, &two, ""), "does not ask; replicas goes from 1 to 2\n");
}

#[test]
fn plans_figures_for_copies_agree_with_route_under_exact_and_sampled_schemes() {
    // Consecutive numbers would show the patterns of twemproxy's hash.
    let keys = (0..5000u64).map(|it| format!("{:x}\n", it.wrapping_mul(0x9e37_79b9_7f4a_7c15)));
    let keys = String::from_iter(keys);
    for (scheme, is_exact) in [("ring", true), ("twemproxy-modula", false)] {
        let [old, new] = [zoned("2", "aabb"), zoned("2", "aabbcc")]
            .map(|it| format!("{it}placement = '{scheme}'"));
        let folder = Folder::new().with("stdin", &keys).with("old", old).with("new", new);
        let [before, after] = ["old", "new"].map(|file| {
            let routes = folder.run(&format!("route --config {file}")).success();
            Vec::from_iter(
                routes.lines().map(|it| Vec::from_iter(it.split('\t').skip(1).map(String::from))),
            )
        });
        let fresh = before
            .iter()
            .zip(&after)
            .map(|(old, new)| new.iter().filter(|it| !old.contains(it)).count());
        let holding = |routes: &[Vec<String>]| {
            routes.iter().flatten().filter(|it| it.starts_with("s1 ")).count()
        };
        let pool = parsed(&folder.run("plan old new --json").success())["pools"][0].take();
        for (figure, counted) in [
            (&pool["copies"]["to_make"], fresh.clone().sum::<usize>() / 2),
            (&pool["copies"]["kept_in_place"], fresh.filter(|&count| count < 2).count()),
            (&pool["servers"][0]["copies_before"], holding(&before)),
            (&pool["servers"][0]["copies_after"], holding(&after)),
        ] {
            assert!(
                (figure.as_f64().unwrap() - counted as f64 / 5000.0).abs() < 0.025,
                "{counted} {pool}"
            );
        }
        assert_eq!(pool["copies"]["sample_size"].is_null(), is_exact);
        let added = &pool["servers"][4];
        assert_eq!(
            (added.get("zone_before"), &added["zone_after"]),
            (Some(&Value::Null), &json!("c"))
        );
    }
}
