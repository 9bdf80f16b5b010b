//! `/status.json`, `mcring status` and hot keys.

use std::{fs, io::Write, net::TcpListener, process::Command, thread};

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::{Admin, ODD_KEY, ODD_KEY_SHOWN, ODD_NAME, complaint_of};
use crate::harness::{
    Cluster, Pool, Port, Process, Proxy, eventually, keys, mcring, output_of, under_load,
};

impl Admin {
    /// Waits until the first pool's status meets `condition`, and returns it.
    #[track_caller]
    pub(super) fn pool_when(&self, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
        let mut pool = Value::Null;
        eventually(what, || {
            let status: Value = serde_json::from_str(&self.get("/status.json").1).unwrap();
            pool = status["pools"][0].clone();
            condition(&pool)
        });
        pool
    }

    pub(super) fn table(&self) -> String {
        output_of(&mut self.command("status"))
    }
}

/// Runs `command`, and gives a way to read all that it has written so far.
fn follow(command: &mut Command) -> (Process, impl Fn() -> String + use<>) {
    let file = NamedTempFile::new().unwrap();
    let handle = || file.as_file().try_clone().unwrap();
    let process = Process::spawn(command.stdout(handle()).stderr(handle()));
    (process, move || fs::read_to_string(&file).unwrap())
}

#[test]
fn the_table_is_aligned_and_shows_each_servers_traffic() {
    let (admin, mut cluster) = Admin::cluster(|pool| pool.set("handover", "0s"));
    let address = cluster.address_of("b");
    cluster.edit(|pool| pool.server("b", &address, 2));
    cluster.server_mut("c").kill();
    cluster.proxy.wait_for("server ejected server=c");
    let (keys, mut client) = (cluster.pool.keys_of("b", 2), cluster.client());
    client.set(&keys[0], "value");
    let table = under_load([|| assert_eq!(client.get_all(&keys).len(), 1)], || {
        admin.pool_when("half the reads hit", |pool| {
            pool["servers"][2]["hit_rate"].as_f64().is_some_and(|rate| (rate - 0.5).abs() < 0.01)
        });
        admin.table()
    });
    let rows: Vec<_> = table.lines().skip(3).take(5).collect();
    assert!(rows[..4].iter().all(|row| row.len() == rows[0].len()), "{table}");
    assert_eq!(rows[4].len() + "  version".len(), rows[0].len(), "{table}");
    let cells =
        |row: usize| Vec::from_iter(rows[row].split("  ").map(str::trim).filter(|c| !c.is_empty()));
    assert_eq!(
        cells(0),
        [
            "server",
            "state",
            "weight",
            "share",
            "requests/s",
            "hit rate",
            "p99",
            "errors",
            "version"
        ]
    );
    let version = cluster.server("a").client().stats("stats").remove("version").unwrap();
    assert_eq!(cells(1)[4..], ["0", "-", "-", "0", &version]);
    assert_eq!(cells(2)[..3], ["c", "ejected", "1"]);
    let (busy, number) =
        (cells(3), |cell: &str| cell.trim_end_matches(['%', 'm', 's']).parse::<f64>().unwrap());
    assert_eq!(busy[..3], ["b", "up", "2"]);
    assert!((48.0..52.0).contains(&number(busy[3])), "{table}");
    assert!(number(busy[4]) > 0.0 && number(busy[6]) > 0.0, "{table}");
    assert!(
        table.contains("main: c ejected") && table.contains("configuration reloaded"),
        "{table}"
    );
}

#[test]
fn a_handover_shows_its_period_its_sweep_and_who_must_keep_running() {
    let (admin, mut cluster) = Admin::cluster(|pool| pool.set("handover", "1h"));
    cluster.edit(|pool| pool.without("c"));
    let handover = admin.pool_when("it is shown", |_| true)["handover"].take();
    assert_eq!(handover["period_seconds"], 3600);
    assert_eq!(handover["leaving"], json!([cluster.address_of("c")]));
    assert!(admin.table().contains("handover: the sweep starts in 59m"));

    let (admin, mut cluster) =
        Admin::cluster(|pool| pool.set("handover", "1ms").set("sweep_rate", 1));
    cluster.client().set_all(&cluster.pool.keys_of("c", 100), "value");
    cluster.edit(|pool| pool.without("c"));
    admin.pool_when("a key has moved", |pool| {
        pool["handover"]["sweep"]["keys_moved"].as_u64() > Some(0)
    });
    assert!(admin.table().contains("handover: sweeping, 2 of 3 servers done"));
}

#[test]
fn hot_keys_are_found_among_cold_ones_with_whoever_serves_them() {
    let admin = Admin::claim();
    let cluster =
        Cluster::relayed(3, |pool| admin.open_in(pool).set_process("admin.hot_keys", true));
    let hot = cluster.pool.keys_routed(&["a", "c"], 1).remove(0);
    let (mut mixed, mut client) = (keys(1800), cluster.client());
    mixed.extend(vec![hot.clone(); 200]);
    under_load([|| drop(client.get_all(&mixed))], || {
        let leads = |pool: &Value, server: &str| {
            pool["hot_keys"][0]["key"] == *hot && pool["hot_keys"][0]["server"] == server
        };
        admin.pool_when("the hot key leads, with about a tenth of the requests", |pool| {
            let rate = |of: &Value| of["requests_per_second"].as_f64().unwrap();
            leads(pool, "a") && (0.07..0.13).contains(&(rate(&pool["hot_keys"][0]) / rate(pool)))
        });
        cluster.eject("a");
        admin.pool_when("it is on the stand-in", |pool| leads(pool, "c"));
    });
}

#[test]
fn no_key_is_shown_unless_asked_for() {
    let (admin, cluster) = Admin::cluster(|pool| pool);
    let (private, mut client) = (vec!["private".to_owned(); 1000], cluster.client());
    let pool = under_load([|| drop(client.get_all(&private))], || {
        admin.pool_when("the reads are seen", |pool| pool["hit_rate"] == 0.0)
    });
    assert_eq!(pool["hot_keys"], Value::Null);
    assert!(!admin.get("/status.json").1.contains("private") && !admin.table().contains("hot key"));
}

#[test]
fn check_warns_of_hot_keys_that_the_network_can_read() {
    let warns = |listen: &str| {
        let (pool, mut file) = (Pool::new(["cache.example".into()]), NamedTempFile::new().unwrap());
        write!(
            file,
            "{}",
            pool.set_process("admin.listen", listen).set_process("admin.hot_keys", true)
        )
        .unwrap();
        let output = mcring().args(["check", "--config"]).arg(file.path()).output().unwrap();
        assert!(output.status.success());
        String::from_utf8(output.stderr).unwrap().contains("hot_keys")
    };
    assert!(warns("0.0.0.0:9211") && !warns("127.0.0.1:9211"));
}

#[test]
fn no_key_or_name_can_steer_the_terminal() {
    let (admin, cluster) = Admin::odd_cluster();
    let mut client = cluster.client();
    let table =
        under_load([|| drop(client.exchange(&format!("get {ODD_KEY}\r\n").repeat(100)))], || {
            admin.pool_when("the key is hot", |pool| pool["hot_keys"][0]["key"] == ODD_KEY_SHOWN);
            cluster.proxy.save(format!("\"\\u001b[2J\\u009b\" = 1\n{}", cluster.pool));
            cluster.proxy.wait_for("reload refused");
            admin.table()
        });
    assert!(table.contains(ODD_KEY_SHOWN) && table.contains(ODD_NAME), "{table}");
    assert!(table.contains("the last reload was refused"), "{table}");
    assert!(!table.contains(|c: char| c.is_control() && c != '\n'), "{table:?}");
}

#[test]
fn watching_goes_on_through_a_restart() {
    let (admin, mut cluster) = Admin::cluster(|pool| pool);
    let (_json, lines) = follow(admin.command("status").args(["--watch", "--json"]));
    let (_text, tables) = follow(admin.command("status").arg("--watch"));
    eventually("both refresh", || {
        lines().matches('\n').count() > 1 && tables().matches("pool main").count() > 1
    });
    for line in lines().lines().take(2) {
        assert_eq!(serde_json::from_str::<Value>(line).unwrap()["state"], "ready");
    }
    cluster.proxy.process.kill();
    eventually("the silence is reported", || tables().contains("no answer from"));
    let _proxy = Proxy::start(
        &cluster.pool.clone().server("newcomer", &cluster.address_of("c"), 1).without("c"),
    );
    eventually("the new proxy is shown", || tables().contains("newcomer"));
    assert!(!tables().contains('\x1b'));
}

#[test]
fn status_says_when_no_proxy_is_there() {
    let port = Port::claim();
    let admin = Admin(port.clone());
    assert!(complaint_of(admin.command("status").arg("--watch")).contains("is mcring running"));
    let other = TcpListener::bind(port.address()).unwrap();
    let serving = thread::spawn(move || {
        let (mut stream, _) = other.accept().unwrap();
        std::io::Read::read_exact(&mut stream, &mut [0; 16]).unwrap();
        stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}").unwrap();
        stream
    });
    assert!(
        complaint_of(&mut admin.command("status")).contains("does not answer as the admin port")
    );
    serving.join().unwrap();
}
