//! What the metrics, `/status.json` and `mcring status` say of copies and zones, and where a zone comes from.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    thread,
};

use serde_json::{Value, json};

use super::{Admin, ODD_NAME};
use crate::harness::{Cluster, Memcached, Pool, Port, Proxy, eventually, keys, mcring, output_of};

const SAFE: &str = "it is safe to restart one server: all are up, and none is refilling";

/// Two copies. The process and servers `a` and `b` are in zone `east`, and `c` is in `zone_of_c`.
pub(super) fn zoned_cluster(zone_of_c: &str) -> (Admin, Cluster) {
    let (admin, cluster) = Admin::cluster(|pool| pool.set("handover", "0s"));
    let mut file = cluster.pool.clone().set("replicas", 2).set_process("zone", "east").to_string();
    for (name, zone) in [("a", "east"), ("b", "east"), ("c", zone_of_c)] {
        let name = format!("name = {name:?}");
        file = file.replace(&name, &format!("{name}, zone = {}", toml::Value::from(zone)));
    }
    cluster.proxy.reload(file);
    eventually("the new copies are made", || {
        ["a", "b", "c"].iter().all(|name| cluster.server(name).is_filled())
    });
    admin.pool_when("there are two copies", |it| it["replicas"] == 2 && it["refilling"] == false);
    (admin, cluster)
}

impl Admin {
    pub(super) fn json(&self) -> Value {
        serde_json::from_str(&self.get("/status.json").1).unwrap()
    }
}

/// What `mcring status` makes of a proxy that gives this answer.
fn table_of(status: &Value) -> String {
    let (listener, body) = (TcpListener::bind("127.0.0.1:0").unwrap(), status.to_string());
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        BufReader::new(&stream).lines().find(|line| line.as_ref().unwrap().is_empty());
        write!(stream, "HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}", body.len()).unwrap();
    });
    output_of(mcring().args(["status", "--admin", &address]))
}

#[test]
fn copies_and_zones_are_shown_and_an_ejection_makes_a_restart_unsafe() {
    let (admin, mut cluster) = zoned_cluster("west");
    let pool = admin.json()["pools"][0].take();
    assert_eq!((&pool["zone"], &pool["servers"][2]["zone"]), (&json!("east"), &json!("west")));
    admin.expect(r#"pool_replicas{pool="main"}"#, 2);
    admin.expect(r#"zone_info{pool="main",zone="east"}"#, 1);
    admin.expect(r#"server_zone_info{pool="main",server="c",zone="west"}"#, 1);
    admin.expect(r#"server_refilling{pool="main",server="c"}"#, 0);
    eventually("a restart is safe", || {
        admin.table().contains(&format!("2 copies of each key; {SAFE}"))
    });
    let table = admin.table();
    for part in ["ring, this proxy in zone east\n  server  zone  state ", "\n  c       west  up "] {
        assert!(table.contains(part), "{table}");
    }
    cluster.proxy.wait_for("every key keeps its owner; copies of each key go from 1 to 2, 50.00%");
    cluster.proxy.wait_for("zone \"west\" must hold a full copy");

    cluster.server_mut("c").kill();
    eventually("it is not", || admin.table().contains("do not restart a server yet: c is ejected"));
}

#[test]
fn refill_shows_its_progress_and_only_what_leaves_the_zone_is_counted() {
    let zones = |pool: Pool| {
        pool.zone("a", "east").zone("b", "east").zone("c", "west").set_process("zone", "east")
    };
    let (admin, mut cluster) = Admin::cluster(|pool| zones(pool).set("replicas", 2));
    admin.pool_when("no server is refilling", |it| it["refilling"] == false);
    let (keys, value) = (keys(100), "v".repeat(50_000));
    let crossed = |direction: &str| {
        admin.total(&format!(r#"cross_zone_bytes_total{{pool="main",direction="{direction}"}}"#))
    };
    cluster.client().set_all(&keys, &value);
    assert_eq!(cluster.client().count(&keys, &value), 100);
    assert!((5e6..6e6).contains(&crossed("sent")) && crossed("received") < 1e6);

    cluster.edit(|pool| pool.set("sweep_rate", 5));
    cluster.server_mut("c").restart();
    admin.pool_when("the refill has come some way", |it| {
        it["servers"][2]["refill"]["percent"].as_u64() > Some(1)
    });
    admin.expect(r#"server_refilling{pool="main",server="c"}"#, 1);
    assert!(admin.table().contains("do not restart a server yet: c is refilling"));
    cluster.edit(|pool| pool.set("sweep_rate", 1000));
    eventually("a restart is safe", || admin.table().contains(SAFE));
    assert_eq!(cluster.server("c").client().count(&keys, &value), 100);
    admin.expect(r#"refilled_keys_total{pool="main"}"#, 100);
}

#[test]
fn a_pool_with_one_copy_and_no_zones_shows_none_of_it() {
    let (admin, _cluster) = Admin::cluster(|pool| pool);
    let pool = admin.json()["pools"][0].take();
    assert_eq!((&pool["replicas"], &pool["refilling"]), (&json!(1), &json!(false)));
    for field in
        [pool.get("zone"), pool["servers"][0].get("zone"), pool["servers"][0].get("refill")]
    {
        assert_eq!(field, Some(&Value::Null));
    }
    admin.expect("pool_replicas", 1);
    admin.expect("refilled_keys_total", 0);
    admin.expect(r#"cross_zone_bytes_total{pool="main",direction="sent"}"#, 0);
    admin.expect(r#"cross_zone_bytes_total{pool="main",direction="received"}"#, 0);
    assert!(!admin.get("/metrics").1.contains("zone_info{"));
    assert!(!admin.table().contains("zone") && !admin.table().contains("copies"));
}

#[test]
fn status_shows_each_refills_progress() {
    let mut status = zoned_cluster("west").0.json();
    let servers = &mut status["pools"][0]["servers"];
    servers[0]["refill"] = json!({ "percent": 42, "keys": 1234, "waiting": false });
    servers[2]["refill"] = json!({ "percent": 0, "keys": 0, "waiting": true });
    servers[2]["state"] = "ejected".into();
    let (table, expected) = (
        table_of(&status),
        "
  2 copies of each key; do not restart a server yet: a is refilling, c is ejected
  refill of a: 42%, 1234 keys copied
  refill of c: 0%, 0 keys copied, waiting for a server that is out
",
    );
    assert!(table.contains(expected), "{table}");
}

#[test]
fn status_reads_a_proxy_that_knows_nothing_of_copies() {
    let (admin, _cluster) = Admin::cluster(|pool| pool);
    let mut status = admin.json();
    let table = table_of(&status);
    let forget = |object: &mut Value| {
        let is_new = |key: &str| ["replicas", "zone", "refilling", "refill"].contains(&key);
        object.as_object_mut().unwrap().retain(|key, _| !is_new(key));
    };
    forget(&mut status["pools"][0]);
    status["pools"][0]["servers"].as_array_mut().unwrap().iter_mut().for_each(forget);
    assert_eq!(table_of(&status), table);
}

#[test]
fn zones_are_escaped_in_labels_and_on_a_terminal() {
    let (admin, _cluster) = zoned_cluster(&format!("{ODD_NAME}\u{202e}"));
    admin.expect(
        r#"server_zone_info{pool="main",server="c",zone="<img src=x onerror=alert(1)>\"\\é"#,
        1,
    );
    let table = admin.table();
    assert!(table.contains(r"é\u{202e}  up") && !table.contains('\u{202e}'), "{table}");
}

#[test]
fn the_flag_and_the_variable_beat_the_files_zone_through_every_reload() {
    let server = Memcached::start();
    let zones = |variable: &str, flags: &[&str]| {
        let admin = Admin::claim();
        let pool = admin.open_in(Pool::new([server.address()])).set_process("zone", "file");
        let proxy = Proxy::start_by(mcring().args(flags).env("MCRING_ZONE", variable), &pool);
        let zone = || admin.pool_when("the pool is shown", |pool| !pool.is_null())["zone"].take();
        let first = zone();
        proxy.reload(pool.set_process("zone", "edited").set("timeout", "19s"));
        [first, zone()]
    };
    assert_eq!(zones("", &[]), ["file", "edited"]);
    assert_eq!(zones(" variable ", &[]), ["variable"; 2]);
    assert_eq!(zones("variable", &["--zone", "flag"]), ["flag"; 2]);
}

#[test]
fn with_no_file_the_flag_gives_the_zone() {
    let (server, admin, port) = (Memcached::start(), Admin::claim(), Port::claim());
    let mut command = mcring();
    command.args(["--server", &server.address(), "--listen", &port.address(), "--zone", "east"]);
    let _proxy = Proxy::run(command.args(["--admin", &admin.address()]), &port.address());
    admin.wait_until_ready();
    assert_eq!(admin.json()["pools"][0]["zone"], "east");
}
