//! What the metrics, `/status.json` and `mcring status` say of a fleet.

use serde_json::{Value, json};

use super::Admin;
use crate::harness::{Cluster, Memcached, Pool, Port, Proxy, mcring};

/// Two proxies of the fleet `shop`, which reach their servers through the same relays. Server `d` is spare.
pub(super) struct Pair {
    pub cluster: Cluster,
    other: Proxy,
    other_pool: Pool,
    /// The cluster's proxy's, and then the other's.
    pub admins: [Admin; 2],
}

impl Pair {
    pub fn start(settings: impl FnOnce(Pool) -> Pool) -> Self {
        let admins = [Admin::claim(), Admin::claim()];
        let cluster = Cluster::relayed(4, |pool| {
            settings(admins[0].open_in(pool).without("d").set("fleet", "shop"))
        });
        let other_pool = admins[1].open_in(cluster.pool.twin());
        let pair = Self { other: Proxy::start(&other_pool), other_pool, cluster, admins };
        pair.admins.iter().for_each(|admin| admin.expect("fleet_proxies", 2));
        pair
    }

    /// Returns once the file is read, which is before the edit is in force.
    pub fn give_the_first_server_d(&self) {
        let Cluster { proxy, pool, .. } = &self.cluster;
        proxy.reload(pool.clone().server("d", &self.cluster.address_of("d"), 1));
    }

    pub fn give_the_other_server_d(&self) {
        self.other.reload(self.other_pool.clone().server("d", &self.cluster.address_of("d"), 1));
    }
}

impl Admin {
    fn fleet(&self) -> Value {
        self.pool_when("the pool is shown", |pool| !pool.is_null())["fleet"].take()
    }

    #[track_caller]
    fn assert_says(&self, line: &str) {
        let table = self.table();
        assert!(table.lines().any(|shown| shown.trim() == line), "no {line:?} in\n{table}");
    }
}

#[test]
fn the_fleets_name_and_size_are_shown_and_a_dead_proxy_stops_counting() {
    let mut pair = Pair::start(|pool| pool);
    let quiet = json!({
        "name": "shop", "size": 2, "edit_waits_for": null, "left_behind": 0, "is_left_behind": false,
        "hints_left": 0, "hints_replayed": 0, "flushes": 0,
    });
    for admin in &pair.admins {
        admin.expect(r#"fleet_info{pool="main",fleet="shop"}"#, 1);
        assert_eq!(admin.fleet(), quiet);
        admin.assert_says("fleet shop: 2 proxies");
        assert!(!admin.table().contains("hints"));
    }
    pair.other.process.kill();
    pair.admins[0].expect("fleet_proxies", 1);
    pair.admins[0].assert_says("fleet shop: 1 proxy");
}

#[test]
fn a_fleet_may_have_no_name_and_a_pool_may_have_no_fleet() {
    let (admin, _cluster) = Admin::cluster(|pool| pool);
    admin.expect("fleet_proxies", 1);
    admin.expect(r#"fleet_info{pool="main",fleet=""}"#, 1);
    assert_eq!(admin.fleet()["name"], Value::Null);
    admin.assert_says("fleet: 1 proxy");

    let (admin, _cluster) = Admin::cluster(|pool| pool.set("fleet", false));
    admin.expect("fleet_proxies", 0);
    assert!(!admin.get("/metrics").1.contains("fleet_info{"));
    assert_eq!(admin.fleet(), Value::Null);
    assert!(!admin.table().contains("fleet"));
}

#[test]
fn with_no_file_the_flag_names_the_fleet_and_beats_the_variable() {
    let server = Memcached::start();
    let fleet_of = |variable: &str, flags: &[&str]| {
        let (admin, port, mut command) = (Admin::claim(), Port::claim(), mcring());
        command.args(["--server", &server.address(), "--listen", &port.address()]);
        command.args(["--admin", &admin.address()]).args(flags).env("MCRING_FLEET", variable);
        let _proxy = Proxy::run(&mut command, &port.address());
        admin.wait_until_ready();
        admin.fleet()
    };
    assert_eq!(fleet_of("shop", &[])["name"], "shop");
    assert_eq!(fleet_of("shop", &["--fleet", "blog"])["name"], "blog");
    assert_eq!(fleet_of("", &[]).get("name"), Some(&Value::Null));
    assert_eq!(fleet_of("false", &[]), Value::Null);
}

#[test]
fn with_a_file_the_variable_is_ignored_and_the_log_says_so() {
    let (admin, server) = (Admin::claim(), Memcached::start());
    let pool = admin.open_in(Pool::new([server.address()])).set("fleet", "shop");
    let proxy = Proxy::start_with(&pool, &[("MCRING_FLEET", "blog")]);
    assert_eq!(proxy.logged("MCRING_FLEET is ignored"), 1);
    assert_eq!(admin.fleet()["name"], "shop");
}

#[test]
fn hints_show_in_every_proxy_until_they_are_replayed() {
    let Pair { cluster, admins, .. } = &mut Pair::start(|pool| pool);
    cluster.eject("b");
    cluster.client().set_all(&cluster.pool.keys_of("b", 5), "value");
    for (admin, left) in admins.iter().zip([5, 0]) {
        admin.expect(r#"server_hints_waiting{pool="main",server="b"}"#, 5);
        admin.expect("server_hints_waiting", 5);
        admin.expect("hints_left_total", left);
        admin.pool_when("they are shown", |pool| pool["servers"][1]["hints_waiting"] == 5);
        admin.assert_says("hints waiting: 5 for b");
    }
    admins[0].assert_says("hints since this proxy started: 5 written, 0 replayed");

    // The one that is left can have them only from the servers.
    cluster.proxy.process.kill();
    cluster.relay("b").restore();
    admins[1].expect("hints_replayed_total", 5);
    admins[1].expect("server_hints_waiting", 0);
    admins[1].expect("fleet_flushes_total", 0);
    admins[1].assert_says("hints since this proxy started: 0 written, 5 replayed");
    assert!(!admins[1].table().contains("hints waiting"));
}

#[test]
fn a_flush_for_hints_that_were_lost_is_counted() {
    let Pair { cluster, admins, .. } = &mut Pair::start(|pool| pool);
    cluster.eject("b");
    cluster.client().set_all(&cluster.pool.keys_routed(&["b", "a"], 5), "value");
    admins[1].expect("server_hints_waiting", 5);
    cluster.proxy.process.kill();
    cluster.server_mut("a").restart();
    cluster.relay("b").restore();
    admins[1].expect("fleet_flushes_total", 1);
    assert_eq!(admins[1].fleet()["flushes"], 1);
    admins[1].assert_says("servers that this proxy flushed for the fleet: 1");
}

#[test]
fn every_proxy_shows_how_many_an_edit_is_waiting_for() {
    let pair = Pair::start(|pool| pool);
    pair.give_the_first_server_d();
    for admin in &pair.admins {
        admin.expect("fleet_awaited_proxies", 1);
        assert_eq!(admin.fleet()["edit_waits_for"], 1);
        admin.assert_says("fleet shop: 2 proxies; an edit is waiting for 1 proxy");
        admin.expect("servers_up", 3);
    }
    pair.give_the_other_server_d();
    for admin in &pair.admins {
        admin.expect("servers_up", 4);
        admin.pool_when("no edit waits", |pool| pool["fleet"]["edit_waits_for"].is_null());
        admin.expect("fleet_awaited_proxies", 0);
        admin.expect("fleet_left_behind_proxies", 0);
    }
}

#[test]
fn a_proxy_that_is_left_behind_shows_in_every_proxy_until_it_gets_the_file() {
    let pair = Pair::start(|pool| pool.set("fleet_wait", "1s"));
    pair.give_the_first_server_d();
    for (admin, is_behind) in pair.admins.iter().zip([false, true]) {
        admin.expect("fleet_left_behind_proxies", 1);
        admin.expect("left_behind", is_behind.into());
        admin.expect("fleet_awaited_proxies", 0);
        let fleet = admin.fleet();
        assert_eq!(
            [&fleet["left_behind"], &fleet["is_left_behind"]],
            [&json!(1), &json!(is_behind)]
        );
        admin.assert_says("fleet shop: 2 proxies; 1 proxy left behind");
        assert_eq!(admin.table().contains("this proxy was left behind"), is_behind);
    }
    pair.give_the_other_server_d();
    for admin in &pair.admins {
        admin.expect("fleet_left_behind_proxies", 0);
        admin.expect("left_behind", 0);
    }
}
