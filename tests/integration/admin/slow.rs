//! `mcring status --slow`, and where keys may be shown.

use std::time::Duration;

use serde_json::{Value, json};

use super::{Admin, ODD_KEY, ODD_KEY_SHOWN, column};
use crate::harness::{Cluster, Pool, under_load};

impl Admin {
    /// Three servers behind relays, and a threshold that only a delay in those can reach.
    fn slow_cluster(settings: impl FnOnce(Pool) -> Pool) -> (Self, Cluster) {
        let admin = Self::claim();
        let cluster = Cluster::relayed(3, |pool| {
            settings(admin.open_in(pool).set_process("admin.slow_request", "1s"))
        });
        (admin, cluster)
    }

    /// Those with this cause, newest first.
    fn requests(&self, cause: &str) -> Value {
        let all = self.run_json("status --slow")["pools"][0]["requests"].take();
        all.as_array().unwrap().iter().filter(|it| it["cause"] == cause).cloned().collect()
    }
}

#[test]
fn slow_request_has_its_client_its_server_and_its_time_but_no_key() {
    let (admin, cluster) = Admin::slow_cluster(|pool| pool);
    let (key, mut client) = (cluster.pool.key_of("b"), cluster.client());
    client.set(&key, "value");
    assert!(admin.run("status --slow").contains("no request failed or took 1000 ms or more"));
    cluster.relay("b").delay(Duration::from_secs(1));
    client.get(&key);
    let request = admin.requests("slow")[0].take();
    let address = client.socket().local_addr().unwrap().as_socket().unwrap().to_string();
    let fields = ["client", "command", "server", "key"].map(|field| request[field].clone());
    assert_eq!(fields, [json!(address), json!("get"), json!("b"), Value::Null]);
    assert!(request["seconds"].as_f64() >= Some(1.0));
    let table = admin.run("status --slow");
    assert!(table.contains(&address) && !table.contains(&key), "{table}");
}

#[test]
fn time_out_is_listed_and_counts_in_the_latency_though_its_client_saw_a_miss() {
    let (admin, cluster) =
        Admin::slow_cluster(|pool| pool.set("timeout", "1s").set("health.eject_after", 1000));
    let (key, mut client) = (cluster.pool.key_of("a"), cluster.client());
    client.set(&key, "value");
    cluster.relay("a").hold();
    assert_eq!(client.get(&key), None);
    let requests = admin.requests("timeout");
    assert_eq!(
        (column(&requests, "server"), column(&requests, "command")),
        (vec![&json!("a")], vec![&json!("get")])
    );
    admin.expect(r#"server_latency_seconds_count{pool="main",server="a"}"#, 2);
    assert!(admin.total(r#"server_latency_seconds_sum{pool="main",server="a"}"#) >= 1.0);
    admin.pool_when("the p99 has it", |pool| pool["p99_seconds"].as_f64() > Some(0.5));
}

#[test]
fn write_to_several_copies_is_listed_once_with_the_copy_that_was_slow() {
    let (admin, cluster) = Admin::slow_cluster(|pool| pool.set("replicas", 2));
    let (key, mut client) = (cluster.pool.keys_routed(&["a", "c"], 1).remove(0), cluster.client());
    client.set(&key, "value");
    cluster.relay("c").delay(Duration::from_secs(1));
    client.set(&key, "value");
    let requests = admin.requests("slow");
    assert_eq!(
        (column(&requests, "server"), column(&requests, "command")),
        (vec![&json!("c")], vec![&json!("set")])
    );
}

#[test]
fn slow_copy_does_not_hide_the_one_that_fails() {
    let (admin, cluster) = Admin::slow_cluster(|pool| {
        pool.set("replicas", 2).set("timeout", "3s").set("health.eject_after", 1000)
    });
    let (key, mut client) = (cluster.pool.keys_routed(&["a", "c"], 1).remove(0), cluster.client());
    // Both connections are open after this, and neither copy has the key.
    client.set(&key, "value");
    client.ask(&format!("delete {key}"));
    cluster.relay("a").delay(Duration::from_secs(1));
    cluster.relay("c").hold();
    assert_eq!(client.get(&key), None);
    assert_eq!(column(&admin.requests("slow"), "server"), ["a"]);
    assert_eq!(column(&admin.requests("timeout"), "server"), ["c"]);
}

#[test]
fn request_that_reached_no_server_is_listed_too_and_no_value_is() {
    let (admin, cluster) = Admin::slow_cluster(|pool| {
        pool.set("health.on_eject", "fail").set_process("admin.hot_keys", true)
    });
    let (key, mut client) = (cluster.pool.key_of("a"), cluster.client());
    cluster.eject("a");
    client.get(&key);
    client.try_set(&key, "secret");
    client.exchange("secret\r\n");
    client.try_set("large", &"secret".repeat(200_000));
    let ejected = admin.requests("ejected");
    assert_eq!(column(&ejected, "command"), ["set", "get"]);
    assert_eq!(
        (column(&ejected, "server"), &ejected[0]["key"]),
        (vec![&json!("a"); 2], &json!(key))
    );
    assert_eq!(column(&admin.requests("invalid"), "detail"), ["ERROR"]);
    assert_eq!(
        column(&admin.requests("too_large"), "detail"),
        ["SERVER_ERROR object too large for cache"]
    );
    assert_eq!(column(&admin.requests("too_large"), "key"), ["large"]);
    assert!(!admin.get("/slow.json").1.contains("secret"));
}

#[test]
fn flood_of_failures_is_counted_in_a_few_lines() {
    let (admin, cluster) = Admin::slow_cluster(|pool| pool);
    cluster.client().exchange(&"bogus\r\n".repeat(20_000));
    let requests = admin.requests("invalid");
    let more: u64 = column(&requests, "more").iter().filter_map(|more| more.as_u64()).sum();
    assert!(requests.as_array().unwrap().len() <= 32 && more > 1000, "{requests}");
}

#[test]
fn keys_come_and_go_with_hot_keys_and_no_restart() {
    let (admin, mut cluster) = Admin::cluster(|pool| pool.set_process("admin.slow_request", "0s"));
    let (mut client, reads) = (cluster.client(), format!("get {ODD_KEY}\r\n").repeat(100));
    let shows = |path: &str| admin.get(path).1.contains("img/src");
    client.exchange(&reads);
    cluster.edit(|pool| pool.set_process("admin.hot_keys", true));
    assert!(!shows("/slow.json"), "a key from before it was allowed");
    under_load([|| drop(client.exchange(&reads))], || {
        admin.pool_when("the key is hot", |pool| pool["hot_keys"][0]["key"] == ODD_KEY_SHOWN);
        admin.json_when("status --slow", "it is listed", |it| {
            it["pools"][0]["requests"][0]["key"] == ODD_KEY_SHOWN
        });
    });
    let table = admin.run("status --slow");
    assert!(table.contains(ODD_KEY_SHOWN) && !table.contains('\x1b'), "{table}");
    cluster.edit(|pool| pool.set_process("admin.hot_keys", false));
    assert!(!shows("/slow.json") && !shows("/status.json"));
    assert_eq!(cluster.proxy.logged("needs a restart"), 0);
}
