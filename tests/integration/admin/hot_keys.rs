//! What the admin port shows of hot keys by their bytes, and of `hot_key_ttl`.

use serde_json::Value;

use super::Admin;
use crate::harness::{eventually, keys, under_load};

#[test]
fn keys_are_ranked_by_requests_and_by_bytes_with_what_is_absorbed() {
    let (admin, cluster) =
        Admin::cluster(|pool| pool.set_process("admin.hot_keys", true).set("hot_key_ttl", "1s"));
    let mut client = cluster.client();
    client.set("often", "v");
    client.set("heavy", &"x".repeat(100_000));
    let burst = "get often\r\n".repeat(200) + &"gets heavy\r\n".repeat(2);
    under_load([|| drop(client.exchange(&burst))], || {
        let pool = admin.pool_when("each ranking has its own leader", |pool| {
            pool["hot_keys"][0]["key"] == "often"
                && pool["hot_keys"][0]["absorbed"].as_f64() > Some(0.9)
                && pool["hot_keys_by_bytes"][0]["key"] == "heavy"
        });
        let figure = |of: &Value, name: &str| of[name].as_f64().unwrap();
        let heavy = &pool["hot_keys_by_bytes"][0];
        let each = figure(heavy, "bytes_per_second") / figure(heavy, "requests_per_second");
        assert!((100_000.0..100_100.0).contains(&each) && heavy["absorbed"] == 0.0, "{heavy}");
        assert!(figure(&pool["absorbed"], "reads_per_second") > 0.0, "{pool}");
        let table = admin.table();
        assert!(table.contains("by bytes") && table.contains("absorbed: "), "{table}");
    });
    assert!(admin.total("absorbed_reads_total") > 0.9 * admin.total("hits_total"));
}

#[test]
fn hot_keys_keep_to_an_eighth_of_the_budget_and_give_it_back() {
    const BUDGET: u32 = 4 << 20;
    let (admin, cluster) = Admin::cluster(|pool| {
        pool.set_process("buffer_budget", BUDGET).set_process("threads", 1).set("hot_key_ttl", "1h")
    });
    let (keys, value, mut client) = (keys(60), "x".repeat(20_000), cluster.client());
    client.set_all(&keys, &value);
    under_load([|| assert_eq!(client.count(&keys, &value), keys.len())], || {
        eventually("the cache is nearly full", || {
            let held = admin.total("hot_cache_bytes");
            assert!(held <= f64::from(BUDGET / 8), "{held}");
            held > f64::from(BUDGET / 10) && admin.total("buffer_bytes") >= held
        });
    });
    assert!(!admin.get("/status.json").1.contains("key:"));
    admin.expect("hot_cache_bytes", 0);
    admin.expect("buffer_bytes", 0);
}
