//! What each kind of route becomes.

use serde_json::json;
use toml::{Table, toml};

use super::{by_command, convert, file, sharded, with_children};

#[test]
fn every_way_to_write_a_sharded_pool_gives_the_same_one() {
    for route in [
        json!("PoolRoute|a"),
        json!(["HashRoute|Pool|a"]),
        json!({"type": "PoolRoute", "pool": "a", "hash": "Ch3"}),
        json!({"type": "LoggingRoute", "target": "AllSyncRoute|PoolRoute|a"}),
        with_children("HashRoute", json!([[{"type": "Pool", "name": "a"}], ""])),
        by_command(json!("MissFailoverRoute|Pool|a"), json!("PoolRoute|a")),
    ] {
        let mut pools = convert(file(&route)).pools;
        let pool = pools["a"].as_table_mut().unwrap();
        pool.retain(|key, _| ["placement", "servers"].contains(&key));
        assert_eq!(pools, sharded("a", toml! { a.health = false }), "{route}");
    }
}

#[test]
fn writes_to_all_servers_with_reads_from_any_become_replicas() {
    for (get, set) in [
        ("Latest", "AllSync"),
        ("MissFailover", "AllFastest"),
        ("Random", "AllAsync"),
        ("Failover", "AllInitial"),
        ("AllFastest", "AllMajority"),
    ] {
        let policies =
            json!({"get": format!("{get}Route|Pool|a"), "set": format!("{set}Route|Pool|a")});
        convert(file(&json!({"type": "PrefixPolicyRoute", "operation_policies": policies})))
            .assert(
                toml! { a = { servers = ["a1.example:1", "a2.example:1"], replicas = "all" } },
                "had no policy…as replicas…pool \"b\" is left out",
            );
    }
}

#[test]
fn replicas_are_owned_by_the_server_that_had_the_counters() {
    let mut route = by_command(json!("LatestRoute|Pool|a"), json!("PoolRoute|a"));
    route["operation_policies"]["set"] = json!("AllSyncRoute|Pool|a");
    convert(file(&route))
        .assert(sharded("a", toml! { a = { replicas = "all", health = false } }), "as replicas");
}

#[test]
fn two_salts_over_the_same_servers_become_replicas() {
    let copy = |salt| json!({"type": "PoolRoute", "pool": "a", "hash": {"salt": salt}});
    let route = with_children("AllSyncRoute", json!([copy("one"), copy("two")]));
    let changes = toml! { a = { salt = "one", replicas = "all", health = false } };
    convert(file(&route)).assert(sharded("a", changes), "only the first copy is sure to be warm");
}

#[test]
fn a_placement_that_cannot_be_repeated_is_said_to_start_cold() {
    let two_levels = with_children("HashRoute", json!(["PoolRoute|a", "PoolRoute|b"]));
    for route in [two_levels, json!({"type": "PoolRoute", "pool": "a", "hash": "Rendezvous"})] {
        let converted = convert(file(&route));
        assert!(converted.pools.values().all(|pool| pool.get("placement").is_none()));
        assert!(converted.notes.contains("cold; flush the servers"), "{}", converted.notes);
    }
}

#[test]
fn failover_to_other_servers_becomes_a_spare_with_the_cap() {
    let capped = json!({"type": "ModifyExptimeRoute", "target": "PoolRoute|b", "exptime": 60, "action": "min"});
    for route in [
        json!({"type": "FailoverWithExptimeRoute", "normal": "PoolRoute|a", "failover": "PoolRoute|b"}),
        with_children("FailoverRoute", json!(["PoolRoute|a", capped])),
    ] {
        let changes =
            toml! { a = { spare = "b", journal = { stand_in_ttl = "60s" }, health = false } };
        convert(file(&route)).assert(sharded("a b", changes), "pool \"b\" becomes a spare");
    }
    let route = json!({"type": "FailoverRoute", "children": ["PoolRoute|a", "PoolRoute|b", "PoolRoute|c"], "failover_errors": ["tko"]});
    convert(file(&route)).assert(
        sharded("a b", toml! { a = { spare = "b", health = false } }),
        "at most journal.stand_in_ttl…\"failover_errors\" of FailoverRoute is dropped…c1.example:1 of pool \"c\" is left out",
    );
}

#[test]
fn failover_within_a_pool_rehashes() {
    let salted = json!({"type": "PoolRoute", "pool": "a", "hash": {"salt": "again"}});
    convert(file(&with_children("FailoverRoute", json!(["PoolRoute|a", salted]))))
        .assert(sharded("a", toml! { a.health = false }), "needs no spare");
}

#[test]
fn a_pool_that_only_reads_fell_back_to_is_no_spare_since_its_values_are_old() {
    let reads = with_children("MissFailoverRoute", json!(["PoolRoute|a", "PoolRoute|b"]));
    convert(file(&by_command(reads, json!("PoolRoute|a"))))
        .assert(sharded("a", toml! { a.health = false }), "no longer uses servers of pool \"b\"");
}

#[test]
fn pools_that_fail_over_to_each_other_form_no_circle() {
    let pair = |first, second| {
        with_children(
            "FailoverRoute",
            json!([format!("PoolRoute|{first}"), format!("PoolRoute|{second}")]),
        )
    };
    let route = json!({"type": "PrefixSelectorRoute", "policies": {"b:": pair("b", "a")}, "wildcard": pair("a", "b")});
    let changes = toml! {
        a = { spare = "b", health = false, routes = [{ prefix = "b:", pool = "b" }] }
        b = { spare = "a-2", health = false }
    };
    convert(file(&route))
        .assert(sharded("a b a-2", changes), "\"a\" and \"a-2\" have a server in common");
}

#[test]
fn the_first_shadow_that_copies_anything_becomes_a_mirror() {
    let shadow = |pool| json!({"target": format!("PoolRoute|{pool}"), "index_range": [1, 9], "key_fraction_range": [0.1, 0.3]});
    let shadows = json!([{"target": "PoolRoute|c"}, shadow("b"), shadow("c")]);
    convert(file(&json!({"type": "PoolRoute", "pool": "a", "shadows": shadows}))).assert(
        sharded("a b", toml! { a.mirror = { pool = "b", share = 0.1 } }),
        "becomes a mirror…needs an index_range…only one mirror",
    );
}

#[test]
fn a_warm_up_serves_the_pool_that_has_the_writes_and_advises_a_handover() {
    let warm_up =
        json!({"type": "WarmUpRoute", "cold": "PoolRoute|a", "warm": "PoolRoute|b", "exptime": 10});
    convert(file(&warm_up))
        .assert(sharded("a", Table::new()), "the handover…no longer uses servers of pool \"b\"");

    let short_lived = json!({"type": "ModifyExptimeRoute", "target": "PoolRoute|a", "exptime": 10});
    let two_levels =
        by_command(warm_up, with_children("AllSyncRoute", json!([short_lived, "PoolRoute|b"])));
    convert(file(&two_levels))
        .assert(sharded("b", Table::new()), "no longer uses servers of pool \"a\"");
}

#[test]
fn a_server_on_each_host_is_no_replica_of_a_shared_one() {
    let both = json!(["PoolRoute|near", "PoolRoute|far"]);
    let converted = convert(json!({
        "pools": {"near": {"servers": ["127.0.0.1:1"]}, "far": {"servers": ["far.example:1"]}},
        "route": by_command(with_children("MissFailoverRoute", both.clone()), with_children("AllSyncRoute", both)),
    }));
    let expected = toml! { routes = [{ prefix = "", pool = ["far", "near"] }] };
    assert_eq!(converted.pools["far"]["routes"], expected["routes"]);
}

#[test]
fn a_pool_that_got_only_the_deletes_still_loses_its_old_values() {
    let mut route = by_command(json!("PoolRoute|a"), json!("PoolRoute|a"));
    route["operation_policies"]["delete"] =
        with_children("AllSyncRoute", json!(["PoolRoute|a", "PoolRoute|b"]));
    let changes = toml! { a = { health = false, routes = [{ prefix = "", pool = ["a", "b"] }] } };
    convert(file(&route)).assert(sharded("a b", changes), "pool \"b\" got only the deletes");
}

#[test]
fn named_handles_are_found_in_a_list_in_an_object_and_in_a_route() {
    let named = json!({"name": "main", "type": "PoolRoute", "pool": "a"});
    let idle = json!({"name": "idle", "type": "PoolRoute", "pool": "b"});
    for (handles, route) in [
        (json!([named, idle]), json!("main")),
        (
            json!({"main": "inner", "inner": {"type": "PoolRoute", "pool": "a"}, "idle": idle}),
            json!("main"),
        ),
        (json!([idle]), by_command(named.clone(), json!("main"))),
    ] {
        let mut file = file(&route);
        file["named_handles"] = handles;
        convert(file).assert(sharded("a", Table::new()), "handle \"idle\" is left out");
    }
}
