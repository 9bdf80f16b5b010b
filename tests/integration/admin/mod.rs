//! The admin port, and the commands that ask it.

mod browser;
mod clients;
mod explain;
mod fleet;
mod hot_keys;
mod limits;
mod log;
mod metrics;
mod page;
mod probes;
mod replicas;
mod slow;
mod status;
mod troubles;
mod wait;

use std::process::{Command, Output};

use serde_json::Value;

use crate::harness::{Client, Cluster, Pool, Port, eventually, mcring, output_of};

/// A name and a key that mean something to a browser, a terminal or Prometheus.
const ODD_NAME: &str = "<img src=x onerror=alert(1)>\"\\é";
const ODD_KEY: &str = "</script><img/src=x>\x1b[2J\u{202e}\\";
const ODD_KEY_SHOWN: &str = r"</script><img/src=x>\x1b[2J\xe2\x80\xae\\";

/// An admin port's address, and a client of it.
struct Admin(Port);

impl Admin {
    fn claim() -> Self {
        Self(Port::claim())
    }

    /// A ready proxy in front of three servers.
    fn cluster(settings: impl FnOnce(Pool) -> Pool) -> (Self, Cluster) {
        let admin = Self::claim();
        let cluster = Cluster::with(|pool| settings(admin.open_in(pool.quick_health())));
        (admin, cluster)
    }

    /// One with hot keys, whose third server is called [`ODD_NAME`].
    fn odd_cluster() -> (Self, Cluster) {
        let (admin, mut cluster) =
            Self::cluster(|pool| pool.set_process("admin.hot_keys", true).set("handover", "0s"));
        let address = cluster.address_of("c");
        cluster.edit(|pool| pool.without("c").server(ODD_NAME, &address, 1));
        (admin, cluster)
    }

    fn open_in(&self, pool: Pool) -> Pool {
        pool.set_process("admin.listen", self.address())
    }

    fn address(&self) -> String {
        self.0.address()
    }

    fn wait_until_ready(&self) {
        eventually("the admin port opens", || Client::try_connect(&self.address()).is_ok());
        eventually("the proxy is ready", || self.get("/readyz").0 == 200);
    }

    /// Sends any bytes, and returns the whole reply.
    fn exchange(&self, request: &str) -> String {
        let mut client = Client::connect(&self.address());
        client.send(request);
        String::from_utf8(client.rest()).unwrap()
    }

    /// The status code and the body.
    fn get(&self, path: &str) -> (u16, String) {
        let reply = self.exchange(&format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n"));
        let (head, body) = reply.split_once("\r\n\r\n").unwrap();
        (head[9..12].parse().unwrap(), body.into())
    }

    fn command(&self, name: &str) -> Command {
        let mut command = mcring();
        command.args([name, "--admin", &self.address()]);
        command
    }

    /// The output of a command that must succeed. Its words are separated by spaces.
    #[track_caller]
    fn run(&self, line: &str) -> String {
        let (name, rest) = line.split_once(' ').unwrap_or((line, ""));
        output_of(self.command(name).args(rest.split_whitespace()))
    }

    #[track_caller]
    fn run_json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{line} --json"))).unwrap()
    }

    /// Runs such a command until its JSON meets `condition`, and returns that.
    #[track_caller]
    fn json_when(&self, line: &str, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
        let mut json = Value::Null;
        eventually(what, || {
            json = self.run_json(line);
            condition(&json)
        });
        json
    }
}

/// The values that `field` has in a list of objects.
fn column<'a>(list: &'a Value, field: &str) -> Vec<&'a Value> {
    list.as_array().unwrap().iter().map(|item| &item[field]).collect()
}

/// What a command that must exit with 1 says.
#[track_caller]
fn complaint_of(command: &mut Command) -> String {
    let Output { status, stderr, .. } = command.output().unwrap();
    let complaint = String::from_utf8(stderr).unwrap();
    assert_eq!(status.code(), Some(1), "{complaint}");
    complaint
}
