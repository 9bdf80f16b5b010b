//! `mcring plan`: its figures, checked against where `route` really sends keys.

use serde_json::{Value, json};

use super::{Folder, assert_in_order, pool, servers};
use crate::harness::keys;

const DALLI: &str = "placement = 'dalli'\n";
const KETAMA: &str = "placement = 'twemproxy-ketama'\nhash = 'crc32a'\n";

pub(super) fn edit(old: &str, new: &str) -> Folder {
    Folder::new()
        .with("old.toml", pool(old))
        .with("new.toml", pool(new))
        .with("stdin", keys(5000).join("\n"))
}

pub(super) fn report(folder: &Folder, flags: &str) -> Value {
    let out = folder.run(&format!("plan old.toml new.toml --json {flags}")).success();
    serde_json::from_str::<Value>(&out).unwrap()["pools"][0].take()
}

/// Each key's owner before and after.
pub(super) fn owners(folder: &Folder) -> Vec<[String; 2]> {
    let [old, new] =
        ["old", "new"].map(|side| folder.run(&format!("route -c {side}.toml")).success());
    let owner = |line: &str| line.split_once('\t').unwrap().1.to_owned();
    old.lines().zip(new.lines()).map(|(old, new)| [old, new].map(owner)).collect()
}

pub(super) fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn adding_a_server_moves_the_least_possible() {
    assert_eq!(
        edit(&servers(1..=3), &servers(1..=4)).run("plan old.toml new.toml").success(),
        "pool main: 25.03% of keys move (least possible 25.03%, hash modulo N 75.00%)

  server                 edit   before   after
  cache-1.example:11211         33.98%  25.03%
  cache-2.example:11211         32.86%  24.64%
  cache-3.example:11211         33.16%  25.30%
  cache-4.example:11211  added       -  25.03%

  from                   to                      keys
  cache-1.example:11211  cache-4.example:11211  8.95%
  cache-2.example:11211  cache-4.example:11211  8.22%
  cache-3.example:11211  cache-4.example:11211  7.86%
"
    );
}

#[test]
fn removing_the_fourth_of_ten_moves_only_its_keys() {
    let folder = edit(&servers(1..=10), &servers((1..=10).filter(|&number| number != 4)));
    let report = report(&folder, "");
    assert!(
        (number(&report["moved"]) - number(&report["servers"][3]["share_before"])).abs() < 1e-9
    );
    assert_eq!((&report["exact"], number(&report["moved_between_untouched"])), (&json!(true), 0.0));
    assert_in_order(
        &folder.run("plan old.toml new.toml").success(),
        "removed…cache-4.example:11211  the untouched servers",
    );
}

#[test]
fn reordering_moves_nothing() {
    let out =
        edit(&servers(1..=3), &servers([3, 1, 2])).run("plan old.toml new.toml --ranges").success();
    assert!(out.starts_with("pool main: no key moves\n"), "{out}");
}

#[test]
fn a_key_moves_exactly_when_its_hash_is_in_a_listed_range() {
    let crc32 = |key: &[u8]| u64::from(crc32fast::hash(key));
    for (scheme, hash) in
        [("", xxhash_rust::xxh3::xxh3_64 as fn(&[u8]) -> u64), (KETAMA, crc32), (DALLI, crc32)]
    {
        let folder = edit(&(servers(1..=3) + scheme), &(servers(2..=5) + scheme));
        let report = report(&folder, "--ranges");
        let bounds = |range: &Value| {
            ["first", "last"]
                .map(|end| u64::from_str_radix(range[end].as_str().unwrap(), 16).unwrap())
        };
        let mut ranges: Vec<_> = report["ranges"]
            .as_array()
            .unwrap()
            .iter()
            .map(|range| (bounds(range), range))
            .collect();
        ranges.sort_by_key(|(bounds, _)| *bounds);
        for (key, [from, to]) in keys(5000).iter().zip(owners(&folder)) {
            let hash = hash(key.as_bytes());
            let next = ranges.get(ranges.partition_point(|([_, last], _)| *last < hash));
            let listed = next
                .filter(|([first, _], _)| *first <= hash)
                .map(|(_, range)| json!([range["from"], range["to"]]));
            assert_eq!(listed, (from != to).then(|| json!([from, to])), "{scheme} {key}");
        }
    }
}

#[test]
fn other_schemes_are_sampled_and_say_so() {
    let modula = "placement = 'twemproxy-modula'\nhash = 'crc32a'\n";
    let folder = edit(&(servers(1..=4) + modula), &(servers(1..=6) + modula));
    let report = report(&folder, "--ranges");
    assert_eq!((&report["exact"], &report["ranges"]), (&json!(false), &Value::Null));
    assert!((number(&report["moved_by_modulo"]) - 2.0 / 3.0).abs() < 1e-9);
    assert!((number(&report["moved"]) - 2.0 / 3.0).abs() < 0.01);
    assert_in_order(&folder.run("plan old.toml new.toml").success(), "about…in a sample of 200000");
}

#[test]
fn keys_that_ketama_moves_between_untouched_servers_are_pointed_out() {
    let heavy = servers(1..=3).replace(']', ", { address = 'big.example', weight = 8 }]");
    let folder = edit(&(servers(1..=3) + KETAMA), &(heavy + KETAMA));
    let needless =
        owners(&folder).iter().filter(|[from, to]| from != to && to != "big.example").count();
    assert!(
        (number(&report(&folder, "")["moved_between_untouched"]) - needless as f64 / 5000.0).abs()
            < 0.02
    );
    assert_in_order(
        &folder.run("plan old.toml new.toml").success(),
        "that the edit does not touch",
    );
}

#[test]
fn a_new_address_behind_a_name_takes_all_of_its_keys() {
    let named = |host| format!("servers = ['a.example', {{ address = '{host}', name = 'b' }}]");
    let report = report(&edit(&named("old.example"), &named("new.example")), "");
    let [step] = &report["moves"].as_array().unwrap()[..] else { panic!("{report}") };
    assert_eq!(
        json!([step["from"], step["to"]]),
        json!(["b (old.example:11211)", "b (new.example:11211)"])
    );
}

#[test]
fn pools_that_cannot_be_compared_are_named() {
    let other = |name| {
        format!(
            "discovery.srv = 'cache.example'\n[pools.{name}]\nlisten = '127.0.0.1:1'\n{}",
            servers([1])
        )
    };
    let out = edit(&other("gone"), &other("fresh"))
        .run("plan old.toml new.toml --svg plan.svg")
        .success();
    assert_in_order(&out, "pool main: …DNS…pool gone: removed…pool fresh: added");
}

#[test]
fn the_picture_shows_both_rings_and_keeps_names_as_text() {
    let folder = edit(
        &servers([1]),
        &servers([1]).replace(']', ", { address = 'b.example', name = '<script>&' }]"),
    );
    folder.run("plan old.toml new.toml --svg plan.svg").success();
    let svg = folder.read("plan.svg");
    assert_in_order(&svg, "<svg…100.00%…Before…&#60;script&#62;&#38;…After…Close-up…</svg>");
    assert!(!svg.contains("<script") && !svg.contains("NaN"));
    folder
        .run("plan old.toml new.toml --svg absent/plan.svg")
        .assert_refused(1, "cannot write absent/plan.svg");
}
