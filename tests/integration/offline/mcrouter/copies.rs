//! Sharded copies on servers of their own: when they become one pool with replicas, and when they do not.

use serde_json::{Value, json};
use toml::toml;

use super::{Converted, Folder, by_command, convert, file, sharded, with_children};

/// Reads try the copies in this order, and writes go to all in the opposite one.
fn replicated(copies: &[Value]) -> Value {
    by_command(
        with_children("MissFailoverRoute", copies.into()),
        with_children("AllSyncRoute", copies.iter().rev().cloned().collect()),
    )
}

fn salted(pool: &str, salt: &str) -> Value {
    json!({"type": "PoolRoute", "pool": pool, "hash": {"salt": salt}})
}

fn b_then_a() -> Value {
    replicated(&[salted("b", "two"), salted("a", "one")])
}

#[test]
fn the_copy_that_is_read_first_gives_the_owners() {
    let converted = convert(file(&b_then_a()));
    // As for every pool that goes by position, and no more.
    let warnings = converted.folder.run("check -c mcring.toml").err;
    assert!(warnings.lines().count() == 1 && warnings.contains("sorting the list"), "{warnings}");
    let expected = toml! {
        [b]
        placement = "mcrouter-ch3"
        salt = "two"
        owners = 2
        replicas = 2
        servers = [
            { address = "b1.example:1", zone = "b" }, { address = "b2.example:1", zone = "b" },
            { address = "a1.example:1", zone = "a" }, { address = "a2.example:1", zone = "a" },
        ]
    };
    converted.assert(
        expected,
        "pool \"b\" is the one copy that stays warm…pool \"a\" now holds replicas…\
         refilled in the background; flush its servers…shares only the first copy…--keep-pools",
    );
}

#[test]
fn copies_may_differ_in_size_and_in_weights() {
    let mut file = file(&replicated(&["c", "a", "b"].map(|pool| salted(pool, ""))));
    file["pools"]["a"] = json!({"servers": ["a1.example:1", "a2.example:1", "a3.example:1"], "weights": [1, 0, 0.5]});
    file["pools"]["c"]["servers"] = json!(["c1.example:1"]);
    let expected = toml! {
        [c]
        placement = "mcrouter-ch3"
        owners = 1
        replicas = 3
        servers = [
            { address = "c1.example:1", weight = 1.0, zone = "c" },
            { address = "b1.example:1", weight = 1.0, zone = "b" },
            { address = "b2.example:1", weight = 1.0, zone = "b" },
            { address = "a1.example:1", weight = 1.0, zone = "a" },
            { address = "a3.example:1", weight = 0.5, zone = "a" },
        ]
    };
    convert(&file).assert(expected, "a2.example:1 of pool \"a\" is left out");

    let first = |hash| json!({"type": "PoolRoute", "pool": "b", "hash": hash});
    for (hash, owners, note) in [
        ("Crc32", Some(2), "the weights of pool \"a\" are dropped"),
        ("Rendezvous", None, "no copy stays warm"),
    ] {
        file["route"] = replicated(&[first(hash), salted("a", "")]);
        let Converted { pools, notes, .. } = convert(&file);
        let count = |key| pools["b"].get(key).and_then(toml::Value::as_integer);
        assert_eq!((count("owners"), count("replicas")), (owners, Some(2)));
        assert!(notes.contains(note), "{notes}");
    }
}

#[test]
fn a_hash_over_replicated_groups_has_a_copy_for_each_position_in_a_group() {
    let groups = ["a", "b"].map(|pool| replicated(&[json!(format!("Pool|{pool}"))]));
    let expected = toml! {
        [a-b]
        placement = "mcrouter-ch3"
        owners = 2
        replicas = 2
        servers = [
            { address = "a1.example:1", zone = "copy-1" }, { address = "b1.example:1", zone = "copy-1" },
            { address = "a2.example:1", zone = "copy-2" }, { address = "b2.example:1", zone = "copy-2" },
        ]
    };
    convert(file(&with_children("HashRoute", json!(groups))))
        .assert(expected, "starts with a1.example:1 is the one copy that stays warm");
}

#[test]
fn keep_pools_leaves_each_copy_as_mcrouter_places_it() {
    let changes = toml! {
        a.salt = "one"
        b = { salt = "two", health = false, routes = [{ prefix = "", pool = ["b", "a"] }] }
    };
    Converted::new(Folder::new().with("file", file(&b_then_a()).to_string()), "file --keep-pools")
        .assert(sharded("a b", changes), "pool \"b\" is the one copy that is kept warm");
}

#[test]
fn copies_stay_pools_where_one_pool_could_not_do_their_job() {
    let mut unread = b_then_a();
    unread["operation_policies"]["get"] = salted("b", "two");
    let policies = json!({"a:": salted("a", "one")});
    let by_prefix =
        json!({"type": "PrefixSelectorRoute", "policies": policies, "wildcard": b_then_a()});
    let routes = json!({"/././": b_then_a(), "/us/x/": salted("a", "one")});
    let by_region = json!({"pools": file(&Value::Null)["pools"], "routes": routes});
    let mut with_tls = file(&b_then_a());
    with_tls["pools"]["a"]["use_ssl"] = json!(true);
    for (file, note) in [
        (file(&unread), "pool \"b\" alone answers them"),
        (file(&by_prefix), "also uses these servers in another way"),
        (by_region, "also uses these servers in another way"),
        (with_tls, "only one of the copies uses TLS"),
    ] {
        let Converted { pools, notes, .. } = convert(file);
        assert_eq!(pools["b"]["routes"][0]["pool"], vec!["b", "a"].into(), "{note}");
        assert!(notes.contains(note) && !notes.contains("in common"), "{notes}");
    }
}
