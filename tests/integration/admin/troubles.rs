//! What `/status.json` and `mcring status` say is wrong, and of the settings in force.

use std::fs;

use rcgen::date_time_ymd;
use serde_json::{Value, json};

use super::{Admin, column};
use crate::harness::{Authority, Cluster, Proxy, mcring, output_of};

impl Admin {
    /// Waits until the proxy has this health, and a trouble with these words.
    #[track_caller]
    fn expect_trouble(&self, health: &str, words: &str) -> Value {
        self.json_when("status", words, |status| {
            let has = |text: &&Value| text.as_str().unwrap().contains(words);
            status["health"] == health && column(&status["troubles"], "text").iter().any(has)
        })
    }

    fn hash(&self) -> Value {
        self.json()["settings_hash"].take()
    }
}

#[test]
fn health_falls_with_the_servers_and_each_ejection_has_its_cause_and_time() {
    let (admin, mut cluster) = Admin::cluster(|pool| pool);
    assert_eq!((&admin.json()["health"], &admin.json()["troubles"]), (&json!("ok"), &json!([])));
    let before = humantime::format_rfc3339_seconds(std::time::SystemTime::now()).to_string();
    cluster.server_mut("b").kill();
    let servers =
        admin.expect_trouble("degraded", "1 of 3 servers is ejected: b.")["pools"][0]["servers"]
            .take();
    let ejection = &servers[1]["ejection"];
    assert!(ejection["cause"].as_str().unwrap().contains("Connection refused"), "{ejection}");
    assert!(ejection["time"].as_str() >= Some(&before) && servers[0]["ejection"].is_null());
    ["a", "c"].iter().for_each(|name| cluster.server_mut(name).kill());
    admin.expect_trouble("down", "No server is up: all 3 are ejected.");
    let table = admin.table();
    assert!(table.contains(&format!("b at {} was ejected", cluster.address_of("b"))), "{table}");
    assert!(
        table.ends_with("needs attention\n  main: No server is up: all 3 are ejected.\n"),
        "{table}"
    );
    ["a", "b", "c"].iter().for_each(|name| cluster.server_mut(name).revive());
    let status = admin.json_when("status", "all is well", |status| status["health"] == "ok");
    assert_eq!(column(&status["pools"][0]["servers"], "ejection"), [&Value::Null; 3]);
}

#[test]
fn failing_requests_are_trouble_though_every_server_is_up() {
    let (admin, cluster) = Admin::cluster(|pool| pool);
    let mut client = cluster.client();
    client.set("word", "word");
    client.exchange(&"incr word 1\r\n".repeat(99));
    admin.expect_trouble("degraded", "% of requests fail");
}

#[test]
fn slip_in_the_settings_is_shown_for_as_long_as_it_is_in_force() {
    let (admin, mut cluster) = Admin::cluster(|pool| pool.set("timeout", "500m"));
    assert!(
        admin.table().contains("warnings about the settings\n  pool \"main\": timeout is 8h 20m")
    );
    cluster.edit(|pool| pool.set("timeout", "20s"));
    assert_eq!(admin.json()["warnings"], json!([]));
}

#[test]
fn hash_is_that_of_the_settings_in_force_and_a_change_that_awaits_a_restart_is_named() {
    let (admin, mut cluster) = Admin::cluster(|pool| pool);
    let of_file = |proxy: &Proxy| {
        let json = output_of(mcring().args(["check", "--json"]).arg(proxy.config_path()));
        serde_json::from_str::<Value>(&json).unwrap()["settings_hash"].take()
    };
    let first = admin.hash();
    assert_eq!(first, of_file(&cluster.proxy));
    admin.expect(&format!("settings_info{{hash={first}}}"), 1);
    let host = fs::read_to_string("/proc/sys/kernel/hostname").unwrap();
    assert!(admin.table().contains(&format!(
        "host {}, settings {}",
        host.trim(),
        first.as_str().unwrap()
    )));

    cluster
        .proxy
        .reload(format!("# a comment\n{}", cluster.pool.clone().set_process("threads", 3)));
    assert_eq!(
        admin.expect_trouble("degraded", "awaits a restart: threads.")["restart_needed"],
        json!(["threads"])
    );
    admin.expect("restart_needed", 1);
    cluster.proxy.save("[pools");
    admin.expect_trouble("degraded", "The last reload was refused");
    assert_eq!(admin.hash(), first);

    cluster.edit(|pool| pool.set("timeout", "19s"));
    admin.expect("restart_needed", 0);
    assert!(admin.hash() != first && admin.hash() == of_file(&cluster.proxy));
}

#[test]
fn expiry_is_that_of_the_certificate_in_use() {
    let (admin, authority) = (Admin::claim(), Authority::new());
    let until =
        |year| authority.issue_with("127.0.0.1", |it| it.not_after = date_time_ymd(year, 1, 1));
    let identity = until(2001);
    let cluster = Cluster::with(|pool| {
        admin.open_in(pool).tls(&identity).set("tls.client_ca", authority.path())
    });
    let expiry = r#"certificate_expiry_timestamp_seconds{pool="main",table="tls",file="#;
    admin.expect(&format!("{expiry}\"cert\""), 978_307_200);
    assert!(admin.total(&format!("{expiry}\"client_ca\"")) > 4e9);
    admin.expect_trouble("degraded", "tls.cert expired at 2001-01-01T00:00:00Z");
    identity.rotate_to(&until(2100));
    cluster.proxy.wait_for("certificates reloaded");
    admin.expect(&format!("{expiry}\"cert\""), 4_102_444_800);
    assert_eq!(admin.json()["health"], "ok");
}
