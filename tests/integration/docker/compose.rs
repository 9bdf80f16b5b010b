//! `docker-compose.yml` through one fault after another, while its application keeps up traffic.

use std::collections::HashMap;

use super::{ADDRESS, Container, stack::Stack};
use crate::harness::{Client, Proxy, eventually, keys};

#[test]
#[ignore = "needs Docker: make test-docker"]
fn traffic_goes_on_through_faults_a_resize_and_shutdown() {
    let mut scene = Scene::start();
    scene.outage("cache-1", "stop", "start");
    scene.outage("cache-2", "pause", "unpause");
    let network = scene.stack.network();
    let reconnect = format!("network connect --alias cache-3 {network}");
    scene.outage("cache-3", &format!("network disconnect {network}"), &reconnect);
    scene.recreate_elsewhere("cache-1");
    scene.add_a_server();
    scene.shut_down();
}

struct Scene {
    proxy: Proxy,
    /// One connection, which has to last through everything.
    client: Client,
    keys: Vec<String>,
    app: Container,
    stack: Stack,
}

impl Scene {
    fn start() -> Self {
        let stack = Stack::new();
        stack.compose("up --detach");
        let container = stack.service("mcring");
        container.wait_until_healthy();
        for port in [11211, 9211] {
            assert!(container.published(port).starts_with("127.0.0.1:"));
        }
        let (proxy, app) = (container.proxy(), stack.service("app"));
        let mut scene = Self { client: proxy.client(), proxy, keys: keys(300), app, stack };
        scene.assert_serves("first");
        scene
    }

    /// Breaks a server with one `docker` command, and mends it with another.
    fn outage(&mut self, server: &str, fault: &str, remedy: &str) {
        let container = self.stack.service(server);
        container.docker(fault);
        self.bridge(server, |_| drop(container.docker(remedy)));
    }

    fn recreate_elsewhere(&mut self, server: &str) {
        let old = self.stack.service(server);
        let (address, image) = (old.inspect(ADDRESS), old.inspect("{{.Image}}"));
        old.docker("rm --force");
        // This takes the address, and refuses connections to the usual port.
        self.stack.run(&format!("{image} memcached --port=11212"));
        self.bridge(server, |stack| stack.compose(&format!("up --detach {server}")));
        let new_address = self.stack.service(server).inspect(ADDRESS);
        assert_ne!(new_address, address);
        self.proxy.wait_for(&format!("new address server={server} address={new_address}:11211"));
    }

    /// Checks that the other servers stand in for one that is broken, and that it gets its keys
    /// back, without their old values, after `remedy`.
    fn bridge(&mut self, server: &str, remedy: impl FnOnce(&Stack)) {
        self.proxy.wait_for(&format!("server ejected server={server}"));
        self.assert_serves("during");

        remedy(&self.stack);
        self.proxy.wait_for(&format!("server readmitted server={server}"));
        let items = self.client.get_all(&self.keys);
        assert_eq!(items.iter().find(|item| item.value != "during"), None);
        assert!(items.len() > self.keys.len() / 2, "only {} keys are left", items.len());
        self.assert_serves("after");
        assert!(self.held_by(server, "after") > 0);
    }

    fn add_a_server(&mut self) {
        self.stack.compose("up --detach cache-4");
        let before = self.settled_totals();
        self.stack.edit("# \"cache-4\"", "\"cache-4\"");
        self.proxy.wait_for("handover started");
        assert_eq!(self.client.count(&self.keys, "after"), self.keys.len());
        self.assert_serves("bigger");
        assert!(self.held_by("cache-4", "bigger") > 0);
        let after = self.settled_totals();
        assert_eq!([after["misses"], after["errors"]], [before["misses"], before["errors"]]);
    }

    /// The proxy is process 1, and the application in its network namespace is still at work.
    fn shut_down(mut self) {
        let (container, reloads) = (self.stack.service("mcring"), self.proxy.logged("reloaded"));
        assert_eq!(container.inspect("{{.Path}} {{.HostConfig.Init}}"), "mcring <nil>");
        self.stack.edit("shutdown_grace = \"3s\"", "shutdown_grace = \"10m\"");
        eventually("the file is reloaded", || self.proxy.logged("reloaded") > reloads);

        container.docker("kill --signal TERM");
        self.proxy.wait_for("shutting down");
        let probe = container.mcring(&["ready"]).output().unwrap();
        assert!(!probe.status.success() && probe.stderr.ends_with(b"not ready: stopping\n"));
        self.assert_serves("last");

        let mut idle = self.proxy.client();
        idle.set("k", "v");
        self.client.send("mn\r\nset begun 0 0 5\r\nhe");
        assert_eq!(self.client.line(), "MN");
        // A second signal ends the grace period.
        container.docker("kill --signal TERM");
        assert_eq!(idle.rest(), b"");
        assert_eq!(self.client.ask("llo"), "STORED");
        container.assert_exits_zero();
        self.proxy.wait_for("stopped clients_cut_off=0");
    }

    /// Every key can be written and read back, and the application is served too.
    #[track_caller]
    fn assert_serves(&mut self, value: &str) {
        self.client.set_all(&self.keys, value);
        assert_eq!(self.client.count(&self.keys, value), self.keys.len());
        self.settled_totals();
    }

    fn held_by(&self, server: &str, value: &str) -> usize {
        self.stack.service(server).client().count(&self.keys, value)
    }

    /// The application's totals, once it has gone round all its keys with nothing but hits.
    #[track_caller]
    fn settled_totals(&self) -> HashMap<String, u64> {
        let mut since = self.totals();
        eventually("the application gets only hits", || {
            let now = self.totals();
            if ["misses", "errors"].iter().any(|&name| now[name] != since[name]) {
                since.clone_from(&now);
            }
            now["hits"] >= since["hits"] + 200
        });
        since
    }

    /// It must never have read an old value or lost its connection.
    fn totals(&self) -> HashMap<String, u64> {
        let mut line = String::new();
        eventually("the application reports", || {
            line = self.app.docker("logs --tail 1");
            !line.is_empty()
        });
        assert!(line.ends_with("old_values=0 disconnects=0"), "{line}");
        let totals = line.split(' ').filter_map(|total| total.split_once('='));
        totals.map(|(name, total)| (name.into(), total.parse().unwrap())).collect()
    }
}
