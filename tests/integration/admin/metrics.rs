//! `/metrics`, and the alert rules that rest on it.

use std::{
    collections::BTreeSet,
    io::{Seek, Write},
};

use super::{Admin, ODD_NAME};
use crate::harness::{Cluster, Memcached, eventually, keys, output_of, tool};

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/prometheus");

impl Admin {
    /// Each sample's name and labels, and its value.
    fn samples(&self) -> Vec<(String, f64)> {
        let text = self.get("/metrics").1;
        let lines = text.lines().filter_map(|line| line.strip_prefix("mcring_")?.rsplit_once(' '));
        lines.map(|(series, value)| (series.into(), value.parse().unwrap())).collect()
    }

    /// What the samples that begin with `series` add up to, if there are any.
    fn sum(&self, series: &str) -> Option<f64> {
        let fitting = self.samples().into_iter().filter(|(name, _)| name.starts_with(series));
        fitting.map(|(_, value)| value).reduce(|a, b| a + b)
    }

    /// Waits until that series exists, and is `wanted`.
    #[track_caller]
    pub(super) fn expect(&self, series: &str, wanted: u32) {
        eventually(&format!("{series} is {wanted}"), || self.sum(series) == Some(wanted.into()));
    }

    #[track_caller]
    pub(super) fn total(&self, series: &str) -> f64 {
        self.sum(series).expect(series)
    }
}

#[test]
fn every_workers_requests_are_added_up() {
    let (admin, cluster) = Admin::cluster(|pool| pool);
    let keys = cluster.pool.keys_of("b", 30);
    let mut clients = [cluster.client(), cluster.client()];
    for client in &mut clients {
        client.set_all(&keys[..20], "value");
        assert_eq!(client.get_all(&keys).len(), 20);
    }
    admin.expect(r#"requests_total{pool="main",command="set"}"#, 40);
    admin.expect(r#"requests_total{pool="main",command="get"}"#, 60);
    admin.expect(r#"hits_total{pool="main"}"#, 40);
    admin.expect(r#"misses_total{pool="main"}"#, 20);
    admin.expect(r#"server_hits_total{pool="main",server="b"}"#, 40);
    admin.expect(r#"server_misses_total{pool="main",server="b"}"#, 20);
    admin.expect(r#"server_latency_seconds_bucket{pool="main",server="b",le="+Inf"}"#, 100);
    admin.expect("server_latency_seconds_count", 100);
    assert!(admin.total("server_latency_seconds_sum") > 0.0);
    assert!((admin.total("server_share_ratio") - 1.0).abs() < 1e-6);
    admin.expect("errors_total", 0);
    admin.expect("clients{", 2);
    drop(clients);
    admin.expect("clients{", 0);
    admin.expect("clients_accepted_total", 2);
}

#[test]
fn every_request_that_fails_for_its_client_counts_once_by_cause() {
    let admin = Admin::claim();
    let small = Memcached::with_flags(&["-M", "-m", "2"]);
    let cluster = Cluster::of(vec![small], |pool| admin.open_in(pool));
    let (mut client, value) = (cluster.client(), "x".repeat(10_000));
    let failed = keys(2000).iter().filter(|key| client.try_set(key, &value) != "STORED").count();
    assert!(failed > 1000);
    client.exchange("incr key:0 1\r\nbogus\r\nslabs automove 0\r\n");
    client.try_set("large", &"x".repeat(2_000_000));
    let causes = [("out_of_memory", failed), ("invalid", 2), ("unsupported", 1), ("too_large", 1)];
    for (cause, count) in causes {
        admin.expect(&format!(r#"errors_total{{pool="main",cause="{cause}"}}"#), count as u32);
    }
    admin.expect("errors_total", failed as u32 + 4);
    admin.expect(r#"server_refusals_total{pool="main",server="a""#, failed as u32 + 1);
    assert_eq!(cluster.proxy.logged("server refused a request"), 1);
}

#[test]
fn bytes_buffers_and_refusals_are_counted() {
    let (admin, cluster) = Admin::cluster(|pool| pool.set_process("max_clients", 1));
    let mut client = cluster.client();
    assert_eq!(client.ask("get key"), "END");
    admin.expect("received_bytes_total", 9);
    admin.expect("sent_bytes_total", 5);
    assert!(cluster.client().line().starts_with("ERROR"));
    admin.expect("clients_refused_total", 1);
    admin.expect("max_clients", 1);
    client.send(format!("set key 0 0 1000000\r\n{}", "x".repeat(900_000)));
    eventually("the upload is buffered", || admin.total("buffer_bytes") >= 900_000.0);
    drop(client);
    admin.expect("buffer_bytes", 0);
}

#[test]
fn an_outage_shows_in_errors_state_and_journal() {
    let admin = Admin::claim();
    let cluster = Cluster::relayed(3, |pool| admin.open_in(pool));
    let (keys, mut client) = (cluster.pool.keys_of("a", 5), cluster.client());
    cluster.relay("a").hold();
    client.send(format!("get {}\r\n", keys[0]));
    admin.expect("requests_total", 1);
    cluster.eject("a");
    assert_eq!(client.line(), "END");
    admin.expect(r#"server_up{pool="main",server="a"}"#, 0);
    admin.expect(r#"server_ejections_total{pool="main",server="a"}"#, 1);
    admin.expect("servers_up", 2);
    admin.expect("errors_total", 1);
    assert!(admin.total(r#"server_errors_total{pool="main",server="a"}"#) >= 1.0);
    client.set_all(&keys, "value");
    assert!(admin.total("journal_keys") >= 5.0 && admin.total("journal_bytes") > 0.0);
    cluster.readmit("a");
    admin.expect("server_up", 3);
    admin.expect("journal_keys", 0);
}

#[test]
fn a_reloads_result_lasts_until_the_next() {
    let (admin, cluster) = Admin::cluster(|pool| pool);
    cluster.client().set("key", "value");
    admin.expect("last_reload_successful", 1);
    cluster.proxy.save("[pools");
    admin.expect("last_reload_successful", 0);
    admin.expect(r#"reloads_total{result="refused"}"#, 1);
    cluster.proxy.save(cluster.pool.clone().set("allow_flush", false));
    admin.expect("last_reload_successful", 1);
    admin.expect(r#"reloads_total{result="applied"}"#, 1);
    admin.expect("requests_total", 1);
}

#[test]
fn a_sweep_is_counted_and_a_removed_server_leaves_no_series() {
    let (admin, mut cluster) = Admin::cluster(|pool| pool.set("handover", "100ms"));
    cluster.client().set_all(&cluster.pool.keys_of("c", 25), "value");
    cluster.edit(|pool| pool.without("c"));
    admin.expect("sweep_moved_keys_total", 25);
    admin.expect("handovers", 0);
    assert!(!admin.get("/metrics").1.contains(r#"server="c""#));
    cluster.pool = cluster.pool.clone().set("handover", "1h");
    cluster.add("c");
    admin.expect("handovers", 1);
    assert!(admin.total("handover_remaining_seconds") > 3000.0);
}

#[test]
fn leaving_server_keeps_its_series_even_if_its_name_has_passed_to_another() {
    let (admin, mut cluster) = Admin::cluster(|pool| {
        pool.set("handover", "1h").zone("a", "east").zone("b", "east").zone("c", "west")
    });
    let (keys, newcomer) = (cluster.pool.keys_of("c", 7), Memcached::start());
    cluster.client().set_all(&keys, "value");
    cluster.edit(|pool| pool.without("c").server("b", &newcomer.address(), 1).zone("b", "east"));
    assert_eq!(cluster.client().count(&keys, "value"), 7);
    admin.expect(r#"server_hits_total{pool="main",server="c"}"#, 7);
    admin.expect(r#"server_share_ratio{pool="main",server="c"}"#, 0);
    admin.expect(r#"server_leaving{pool="main",server="b"}"#, 0);
    admin.expect(
        &format!(r#"server_leaving{{pool="main",server="b@{}"}}"#, cluster.address_of("b")),
        1,
    );
    admin.expect(r#"server_zone_info{pool="main",server="c",zone="west"}"#, 1);
    admin.expect("servers_up", 2);
    assert_eq!(admin.table().matches(" leaving ").count(), 2);
    cluster.server_mut("c").kill();
    admin.expect(r#"server_up{pool="main",server="c"}"#, 0);
}

#[test]
fn process_metrics_follow_the_process() {
    let (admin, cluster) = Admin::cluster(|pool| pool);
    let read = |name: &str| -> f64 {
        let (text, series) = (admin.get("/metrics").1, format!("process_{name} "));
        text.lines().find_map(|line| line.strip_prefix(&series)).expect(name).parse().unwrap()
    };
    let (files, mut clients) = (read("open_fds"), [(); 100].map(|()| cluster.client()));
    eventually("the clients' descriptors and work show", || {
        clients.iter_mut().for_each(|client| drop(client.get("key")));
        read("open_fds") >= files + 95.0 && read("cpu_seconds_total") > 0.0
    });
    assert!((1e6..1e9).contains(&read("resident_memory_bytes")));
    assert!(
        read("virtual_memory_bytes") > read("resident_memory_bytes") && read("max_fds") > files
    );
    assert!(read("threads") >= 4.0);
    assert_eq!(read("start_time_seconds"), admin.total("start_time_seconds"));
}

#[test]
fn nothing_that_a_client_sends_becomes_a_label() {
    let (admin, cluster) = Admin::cluster(|pool| pool.set_process("admin.hot_keys", true));
    let series = || Vec::from_iter(admin.samples().into_iter().map(|(series, _)| series));
    let before = series();
    cluster.client().set_all(&keys(1000), "value");
    assert_eq!(cluster.client().ask("bogus"), "ERROR");
    assert_eq!(series(), before);
}

#[test]
fn names_are_escaped_in_labels() {
    let (admin, _cluster) = Admin::odd_cluster();
    admin.expect(r#"server_up{pool="main",server="<img src=x onerror=alert(1)>\"\\é"}"#, 1);
}

#[test]
fn the_manual_and_the_alerts_name_the_metrics_that_exist() {
    fn named(text: &str) -> BTreeSet<&str> {
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let names =
            words.filter(|word| word.starts_with("mcring_") || word.starts_with("process_"));
        names.map(|name| name.trim_end_matches("_bucket")).collect()
    }
    let (admin, _cluster) = Admin::cluster(|pool| pool);
    let text = admin.get("/metrics").1;
    let headings = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let served = BTreeSet::from_iter(headings);
    assert_eq!(named(include_str!("../../../docs/metrics.md")), served);
    assert!(named(include_str!("../../../deploy/prometheus/alerts.yml")).is_subset(&served));
}

#[test]
#[ignore = "needs promtool: make test-admin"]
fn promtool_accepts_the_metrics() {
    let (admin, cluster) = Admin::odd_cluster();
    let second = cluster.pool.twin().without("b").without(ODD_NAME).second("second");
    cluster.proxy.reload(format!("{}{second}", cluster.pool));
    cluster.client().set_all(&keys(100), "value");
    admin.expect(r#"servers_up{pool="second"}"#, 1);
    let mut scrape = tempfile::tempfile().unwrap();
    scrape.write_all(admin.get("/metrics").1.as_bytes()).unwrap();
    scrape.rewind().unwrap();
    assert_eq!(output_of(tool("promtool").args(["check", "metrics"]).stdin(scrape)), "");
}

#[test]
#[ignore = "needs promtool: make test-admin"]
fn promtool_passes_the_alert_rules() {
    for arguments in [["check", "rules", "alerts.yml"], ["test", "rules", "alerts.test.yml"]] {
        let report = output_of(tool("promtool").args(arguments).current_dir(DEPLOY));
        assert!(report.contains("SUCCESS"), "{report}");
    }
}
