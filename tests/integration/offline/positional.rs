//! `check` and `plan` under the schemes that go by position in the list.

use serde_json::json;

use super::{
    Folder, Ran, assert_in_order,
    plan::{edit, number, owners, report},
    pool, servers,
};

const CH3: &str = "placement = 'mcrouter-ch3'\n";
const CRC32: &str = "placement = 'mcrouter-crc32'\n";
const JUMP: &str = "placement = 'memcached-jump'\n";

fn check(settings: &str) -> Ran {
    Folder::new().with("pool.toml", pool(settings)).run("check --config pool.toml")
}

fn weighted(scheme: &str, weights: &[f64]) -> String {
    let entry = |(number, weight)| {
        format!("{{ address = 'cache-{number}.example:11211', weight = {weight:?} }}")
    };
    format!("{scheme}servers = [{}]\n", (1..).zip(weights).map(entry).collect::<Vec<_>>().join(","))
}

/// Under `mcrouter-crc32`, with a letter for each server's zone.
fn zoned(zones: &str) -> String {
    let entry = |(number, zone)| {
        format!("{{ address = 'cache-{number}.example:11211', zone = '{zone}' }},")
    };
    format!("{CRC32}servers = [{}]\n", String::from_iter((1..).zip(zones.chars()).map(entry)))
}

#[test]
fn servers_after_the_owners_own_nothing_and_move_no_owner() {
    let with = |zones, owners| format!("{}replicas = 2\nowners = {owners}", zoned(zones));
    let shares = "over the first 2 servers, replicas 2…50.00%…50.00%…0.00%…100.00%";
    assert_in_order(&check(&with("aab", 2)).success(), shares);

    let plan = |old: &str, new: &str| edit(old, new).run("plan old.toml new.toml");
    for old in [servers(1..=2) + CRC32, with("aab", 2)] {
        let ran = plan(&old, &with("aabb", 2));
        assert_eq!(ran.err, "");
        assert_in_order(&ran.success(), "every key keeps its owner…of copies must be made");
    }
    assert_in_order(&plan(&with("aab", 1), &with("aab", 2)).err, "from 1 to 2 owners reshuffles");
}

#[test]
fn settings_that_a_scheme_cannot_use_are_refused() {
    let with = |scheme: &str, setting: &str| format!("{scheme}{}{setting}", servers([1]));
    for (settings, parts) in [
        (with("", "salt = 's'"), ":4: salt: it applies only to mcrouter-ch3…remove it"),
        (with(CH3, "salt = 7"), ":5: salt: expected a string in quotes"),
        (with(CH3, &format!("salt = '{}'", "s".repeat(256))), ":5: salt: …limit of 255 bytes"),
        (with(CH3, "salt = '\u{FFFD}'"), ":5: salt: …not UTF-8"),
        (with("", "owners = 1"), ":4: owners: it applies only to mcrouter-ch3…remove it"),
        (with(CH3, "owners = 0"), ":5: owners: expected a whole number from 1"),
        (with(CH3, "owners = 2"), ":4: …owners = 2, but the list has only 1"),
        (format!("{CH3}discovery.srv = 'a.example'\nowners = 1"), ":5: owners: …list the servers"),
        (with(CH3, "hash_tag = '{}'"), ":5: hash_tag: mcrouter has no hash tags"),
        (with(CRC32, "hash_tag = '{}'"), ":5: hash_tag: mcrouter has no hash tags"),
        (with(JUMP, "hash = 'md5'"), ":5: hash: it applies only to the twemproxy schemes"),
        (with(CH3, "points_per_weight = 1"), ":5: points_per_weight: it applies only to"),
        (
            weighted(CH3, &[1.0, 2.0]),
            ":4: …\"cache-2.example:11211\" must be a fraction from 0 to 1",
        ),
        (weighted(CH3, &[-0.5]), ":4: …a fraction from 0 to 1"),
        (weighted(CRC32, &[1.0, 0.0]), ":4: …mcrouter-crc32 has no weights"),
        (weighted(JUMP, &[2.0]), ":4: …memcached-jump has no weights"),
    ] {
        check(&settings).assert_refused(1, parts);
    }
}

#[test]
fn check_shows_the_shares_and_says_that_the_order_counts() {
    let ran = check(&(weighted(CH3, &[1.0, 0.0, 0.5]) + "salt = 's1'"));
    assert_eq!(ran.err.lines().count(), 1, "{ran:?}");
    assert_in_order(&ran.err, "warning: …under mcrouter-ch3, sorting the list…`mcring plan`");
    assert_in_order(
        &ran.success(),
        "placement mcrouter-ch3 with salt \"s1\"\n…1  66.67%…0  …0.5  33.33%",
    );
}

#[test]
fn traps_draw_a_warning_and_still_succeed() {
    for (settings, parts) in [
        (
            servers(1..=2) + CRC32,
            "adding or removing a server, or sorting the list, moves most keys",
        ),
        (JUMP.to_owned() + "discovery.srv = 'cache.example'", "DNS gives the servers in no order"),
        (weighted(CH3, &[0.1, 0.0]), "too small…\"cache-2.example:11211\" owns 10.20% of the keys"),
        (weighted(CH3, &[0.0, 0.0]), "every server has weight 0"),
        (weighted(CH3, &[1.0, 0.0, 1.0]) + "replicas = 3", "each key has only 2"),
        (weighted(CH3, &[0.0, 1.0]) + "owners = 1", "every owner has weight 0"),
        (servers(1..=3) + JUMP + "owners = 1", "\"cache-2.example:11211\" and 1 more hold no keys"),
        (zoned("aba") + "owners = 1\nreplicas = 2", "\"cache-3.example:11211\" holds no keys"),
    ] {
        let ran = check(&settings);
        assert_in_order(&ran.err, &format!("warning: pool \"main\": …{parts}"));
        ran.success();
    }
}

#[test]
fn plan_warns_of_exactly_the_edits_that_reshuffle() {
    for (scheme, old, new, warning) in [
        (JUMP, &[1][..], &[1, 2][..], ""),
        (JUMP, &[1, 2], &[1], ""),
        (CH3, &[1, 2, 3], &[1, 4, 3], ""),
        (CRC32, &[1, 2, 3], &[1, 4, 3], ""),
        (CH3, &[1, 2], &[2], "\"cache-2.example:11211\" goes from position 2 to 1; …weight = 0"),
        (JUMP, &[1], &[2, 1], "goes from position 1 to 2; …only at the end"),
        (CRC32, &[1, 2, 3], &[2, 3, 1], "position 1 to 3, and 2 other servers shift too"),
        (CRC32, &[1], &[1, 2], "going from 1 to 2 servers reshuffles"),
    ] {
        let [old, new] = [old, new].map(|list| servers(list.iter().copied()) + scheme);
        let ran = edit(&old, &new).run("plan old.toml new.toml");
        assert_eq!(ran.err.is_empty(), warning.is_empty(), "{ran:?}");
        assert_in_order(&ran.err, warning);
        ran.success();
    }
    let discovered = CH3.to_owned() + "discovery.addresses = 'cache.example'";
    let ran = edit(&servers([1]), &discovered).run("plan old.toml new.toml");
    assert_in_order(&ran.err, "warning: pool \"main\": …DNS gives the servers in no order");
    let ran = edit(&discovered, &format!("{discovered}\nsalt = 's'")).run("plan old.toml new.toml");
    assert_in_order(&ran.err, "changing the salt");
}

#[test]
fn one_clusters_endpoint_gives_an_order_but_two_do_not() {
    let one = JUMP.to_owned() + "discovery.elasticache = 'a.example:11211'";
    let ran = edit(&one, &one).run("plan old.toml new.toml");
    assert_eq!(ran.err, "");
    assert_in_order(&ran.success(), "come from a cluster's endpoint");
    let two =
        "discovery = [{ elasticache = 'a.example:11211' }, { elasticache = 'b.example:11211' }]";
    assert_in_order(
        &check(&(JUMP.to_owned() + two)).err,
        "the lists of several sources are joined",
    );
}

#[test]
fn a_swap_is_worked_out_exactly_and_drawn_in_the_order_of_each_list() {
    let folder = edit(&(servers(1..=4) + JUMP), &(servers([1, 3, 2, 4]) + JUMP));
    let plan = report(&folder, "--ranges");
    let [exact, moved, ranges] = ["exact", "moved", "ranges"].map(|field| &plan[field]);
    assert_eq!(json!([exact, moved, ranges]), json!([true, 0.5, null]));
    let second = &plan["servers"][1];
    assert_eq!(json!([second["position_before"], second["position_after"]]), json!([2, 3]));
    assert_in_order(plan["warning"].as_str().unwrap(), "reshuffles the list");
    let routed = owners(&folder).iter().filter(|[from, to]| from != to).count();
    assert!((2400..2600).contains(&routed), "{routed}");

    let out = folder.run("plan old.toml new.toml --svg plan.svg").success();
    assert_in_order(&out, "50.00% of keys move (least possible 0…position 2 to 3…position 3 to 2");
    assert_in_order(
        &folder.read("plan.svg"),
        "Warning: …cache-2…cache-3…Before…cache-1…cache-3…cache-2…cache-4…After…order of the list",
    );
}

#[test]
fn a_new_name_moves_nothing() {
    let named = |name| {
        format!("{CH3}servers = ['a.example', {{ address = 'b.example', name = '{name}' }}]")
    };
    let ran = edit(&named("x"), &named("y")).run("plan old.toml new.toml");
    assert_eq!(ran.err, "");
    assert_in_order(&ran.success(), "pool main: no key moves\n…was x");
}

#[test]
fn retiring_a_server_moves_its_share_and_no_more() {
    let plan = report(&edit(&weighted(CH3, &[1.0; 4]), &weighted(CH3, &[1.0, 0.0, 1.0, 1.0])), "");
    assert_eq!(json!([plan["warning"], plan["moved_between_untouched"]]), json!([null, 0.0]));
    assert!((number(&plan["least_possible"]) - 0.25).abs() < 1e-9);
    assert!((number(&plan["moved"]) - 0.25).abs() < 0.005);
}

#[test]
fn a_salt_is_taken_exactly_and_stays_text() {
    let salted = |salt| format!("{CRC32}salt = \"{salt}\"\n{}", servers(1..=2));
    let folder = edit(&salted(" "), &salted(r"<script>\u001b[2J\n"));
    let ran = folder.run("plan old.toml new.toml --svg plan.svg");
    assert_in_order(&ran.err, "changing the salt moves most keys");
    assert_in_order(&ran.success(), r#"with salt " " to…with salt "<script>\u001B[2J\u000A""#);
    assert!(!folder.read("plan.svg").contains("<script"));
    assert!(!folder.run("check -c new.toml").success().contains('\u{1b}'));
}
