//! The Grafana dashboard's queries, on a real Prometheus that scrapes a fleet in trouble.

use std::{collections::BTreeMap, fs, process::Stdio, thread, time::Duration};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{
    Authority, Client, Memcached, Pool, Port, Process, Proxy, eventually, keys, tool, under_load,
    unix_time,
};

const DASHBOARD: &str = include_str!("../../../deploy/grafana/mcring.json");

/// What Grafana puts in the place of each `$name`.
type Variables = BTreeMap<String, String>;

#[test]
#[ignore = "needs Prometheus: make test-dashboard"]
fn every_query_finds_data_and_what_the_fleet_shares_counts_once() {
    let dashboard: Value = serde_json::from_str(DASHBOARD).unwrap();
    let (mut servers, other, authority) =
        (Memcached::several(4), Memcached::start(), Authority::new());
    let admins = [Port::claim(), Port::claim()];
    let prometheus = Prometheus::scraping(&admins);

    // Some series exist only with zones, with TLS, or while a server leaves.
    let main = Pool::new(servers.iter().map(Memcached::address)).quick_health();
    let main = main.set("fleet", "shop").set("replicas", 2).set("handover", "1h");
    let main = main.zone("a", "x").zone("b", "x").zone("c", "y").zone("d", "y");
    let identity = authority.issue("localhost");
    let secure = Pool::new([other.address()]).second("secure").tls(&identity);
    let pools = admins.each_ref().map(|admin| {
        main.twin().beside(secure.twin()).set_process("admin.listen", admin.address())
    });
    let proxies = pools.each_ref().map(|pool| Proxy::start_with(pool, &[("MCRING_ZONE", "x")]));
    for (proxy, pool) in proxies.iter().zip(&pools) {
        proxy.reload(pool.clone().without("d"));
    }
    proxies.iter().for_each(|proxy| drop(proxy.wait_for("handover started")));
    servers[0].kill();
    proxies.iter().for_each(|proxy| drop(proxy.wait_for("server ejected server=a")));

    let traffic = proxies.each_ref().map(|proxy| {
        let (mut client, keys) = (proxy.client(), keys(30));
        move || {
            keys[..20].iter().for_each(|key| drop(client.try_set(key, "value")));
            client.get_all(&keys);
            thread::sleep(Duration::from_millis(50));
        }
    });
    under_load(traffic, || {
        prometheus.wait_for("count(rate(mcring_hits_total{pool='main'}[5s]) > 0) == 2");
        let mut variables = prometheus.choose_variables(&dashboard);
        assert_eq!([&variables["job"], &variables["pool"]], ["mcring", "main"]);
        let one_proxy = variables["instance"].replace('.', r"\\.");
        let all_proxies = dashboard["templating"]["list"][3]["allValue"].as_str().unwrap();

        for instance in [&one_proxy, all_proxies] {
            variables.insert("instance".into(), instance.into());
            for (_, query) in queries(&dashboard) {
                prometheus.wait_for(&expand(query, &variables));
            }
        }

        // Both proxies report each of these, so a sum would give twice as much.
        let hints = "max(sum by (instance) (mcring_server_hints_waiting)) > 0";
        for (title, expected) in [
            ("Servers ejected", "1"),
            ("Proxies in the fleet", "2"),
            ("Hints waiting", hints),
            ("Proxies down or not ready", "0"),
        ] {
            let (_, query) = queries(&dashboard).find(|(panel, _)| *panel == title).unwrap();
            prometheus.wait_for(&format!("({}) == ({expected})", expand(query, &variables)));
        }
    });
}

/// Each query, with the title of its panel. The queries' order is the panels'.
fn queries(dashboard: &Value) -> impl Iterator<Item = (&str, &str)> {
    let panels = dashboard["panels"].as_array().unwrap().iter();
    // Grafana moves the panels of a row that is saved folded into that row.
    let panels = panels.flat_map(|panel| match panel["panels"].as_array() {
        Some(inner) => inner.iter().collect(),
        None => vec![panel],
    });
    panels.flat_map(|panel| {
        assert_eq!(panel["datasource"]["uid"], "${datasource}");
        let (title, targets) = (panel["title"].as_str().unwrap(), &panel["targets"]);
        targets.as_array().unwrap().iter().map(move |each| (title, each["expr"].as_str().unwrap()))
    })
}

fn expand(query: &str, variables: &Variables) -> String {
    let fill =
        |query: String, (name, value): (_, &String)| query.replace(&format!("${name}"), value);
    let query = variables.iter().fold(query.into(), fill);
    assert!(!query.contains('$'), "{query} has an unknown variable");
    query
}

struct Prometheus {
    _process: Process,
    port: Port,
    _folder: TempDir,
}

impl Prometheus {
    fn scraping(admins: &[Port]) -> Self {
        let (port, folder) = (Port::claim(), TempDir::new().unwrap());
        let targets: Vec<_> = admins.iter().map(Port::address).collect();
        let job = json!({ "job_name": "mcring", "static_configs": [{ "targets": targets }] });
        let config = json!({ "global": { "scrape_interval": "1s" }, "scrape_configs": [job] });
        fs::write(folder.path().join("prometheus.yml"), config.to_string()).unwrap();
        let mut command = tool("prometheus");
        command.args([
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            "--log.level=error",
        ]);
        command.args(["--web.listen-address", &port.address()]).current_dir(&folder);
        let _process = Process::spawn(command.stdout(Stdio::null()));
        let prometheus = Self { _process, port, _folder: folder };
        eventually("Prometheus is ready", || {
            Client::try_connect(&prometheus.port.address())
                .is_ok_and(|mut client| client.ask("GET /-/ready HTTP/1.0\r\n").ends_with("200 OK"))
        });
        prometheus
    }

    /// Takes the first choice for each variable in turn, as Grafana does.
    fn choose_variables(&self, dashboard: &Value) -> Variables {
        let mut variables = Variables::from([
            ("__rate_interval".into(), "10s".into()),
            ("__range".into(), "1h".into()),
        ]);
        let list = dashboard["templating"]["list"].as_array().unwrap();
        for variable in list.iter().filter(|variable| variable["type"] == "query") {
            let query = expand(variable["query"].as_str().unwrap(), &variables);
            let arguments = query.strip_prefix("label_values(").unwrap().strip_suffix(')').unwrap();
            let (series, label) = arguments.rsplit_once(", ").unwrap();
            let choices = self.ask(&format!("label/{label}/values?match[]"), series);
            let first = choices[0].as_str().unwrap_or_else(|| panic!("{query} finds nothing"));
            variables.insert(variable["name"].as_str().unwrap().into(), first.into());
        }
        variables
    }

    /// Waits until a query gives a number. A ratio with nothing to go on gives NaN, which is none.
    #[track_caller]
    fn wait_for(&self, query: &str) {
        eventually(&format!("there is data for {query}"), || {
            let now = unix_time();
            let data =
                self.ask(&format!("query_range?start={}&end={now}&step=1&query", now - 1), query);
            let series = data["result"].as_array().unwrap().iter();
            let mut points = series.flat_map(|series| series["values"].as_array().unwrap());
            points.any(|point| point[1].as_str().unwrap().parse::<f64>().unwrap().is_finite())
        });
    }

    /// Calls the API. `path` ends with the name of the parameter that takes `query`.
    #[track_caller]
    fn ask(&self, path: &str, query: &str) -> Value {
        let mut client = Client::connect(&self.port.address());
        let encoded = utf8_percent_encode(query, NON_ALPHANUMERIC);
        client.send(format!("GET /api/v1/{path}={encoded} HTTP/1.0\r\n\r\n"));
        let reply = String::from_utf8(client.rest()).unwrap();
        let mut body: Value =
            serde_json::from_str(reply.split_once("\r\n\r\n").unwrap().1).unwrap();
        assert_eq!(body["status"], "success", "{query}: {body}");
        body["data"].take()
    }
}
