//! `mcring wait`, run as a deploy script would: in the instant after a change, with no signal and no pause.

use std::fs;

use serde_json::Value;

use super::{Admin, complaint_of, fleet::Pair};
use crate::harness::{Cluster, Dnsmasq, Memcached, Pool, Port, Process, Proxy, eventually, keys};

impl Admin {
    #[track_caller]
    fn wait(&self) {
        assert_eq!(self.run("wait --timeout 30s"), "done\n");
    }

    /// Why a short wait fails.
    #[track_caller]
    fn wait_in_vain(&self) -> String {
        complaint_of(self.command("wait").args(["--timeout", "1s"]))
    }
}

#[test]
fn removed_server_can_be_switched_off_once_it_returns() {
    let (admin, mut cluster) = Admin::cluster(|pool| pool.set("handover", "1s"));
    cluster.client().set_all(&keys(300), "value");
    admin.wait();
    cluster.proxy.save(cluster.pool.clone().without("c"));
    admin.wait();
    cluster.server_mut("c").kill();
    assert_eq!(cluster.client().count(&keys(300), "value"), 300);
    assert_eq!(admin.json()["pools"][0]["handover"], Value::Null);
}

#[test]
fn shorter_handover_applies_to_the_one_under_way_and_a_longer_one_does_not() {
    let (admin, mut cluster) = Admin::cluster(|pool| pool.set("handover", "1h"));
    cluster.client().set_all(&keys(300), "value");
    cluster.edit(|pool| pool.without("c"));
    cluster.edit(|pool| pool.set("handover", "5h"));
    assert!(
        admin
            .wait_in_vain()
            .contains("gave up after 1s: pool main: handover: the sweep starts in 59m")
    );
    cluster.proxy.save(cluster.pool.clone().set("handover", "1s"));
    admin.wait();
    cluster.server_mut("c").kill();
    assert_eq!(cluster.client().count(&keys(300), "value"), 300);
}

#[test]
fn file_that_can_never_be_in_force_fails_it_at_once_with_the_cause() {
    let (admin, cluster) = Admin::cluster(|pool| pool);
    cluster.proxy.save(cluster.pool.clone().set("wieght", 2));
    assert!(complaint_of(&mut admin.command("wait")).contains("unknown key \"wieght\""));
    cluster.proxy.save(cluster.pool.clone().set_process("threads", 3));
    assert!(
        complaint_of(&mut admin.command("wait")).contains("the change to threads needs a restart")
    );
    cluster.proxy.save(&cluster.pool);
    admin.wait();
}

#[test]
fn edit_is_not_in_force_until_the_whole_fleet_has_it() {
    let pair = Pair::start(|pool| pool.set("handover", "1h"));
    pair.give_the_first_server_d();
    assert!(pair.admins[0].wait_in_vain().contains("waiting for 1 of the fleet's proxies"));
    pair.admins[1].json_when("status", "the other hears of it", |status| {
        status["troubles"].to_string().contains("an edit that this proxy's file lacks")
    });
    pair.admins[1].wait();
    pair.give_the_other_server_d();
    pair.admins.iter().for_each(|admin| admin.expect("handovers", 1));
    let edited = pair.cluster.pool.clone().server("d", &pair.cluster.address_of("d"), 1);
    // One proxy's shorter period ends the handover for all.
    pair.cluster.proxy.save(edited.set("handover", "1s"));
    pair.admins.iter().for_each(Admin::wait);
}

#[test]
fn named_file_is_awaited_until_it_has_reached_the_proxy() {
    let (admin, cluster) = Admin::cluster(|pool| pool);
    let (edited, copy) =
        (cluster.pool.clone().set("timeout", "19s"), tempfile::NamedTempFile::new().unwrap());
    fs::write(&copy, format!("# as it is in the repository\n{edited}")).unwrap();
    let mut wait = admin.command("wait");
    wait.arg("--config").arg(copy.path());
    let mut waiting = Process::spawn(&mut wait);
    assert!(
        complaint_of(wait.args(["--timeout", "1s"])).contains("does not have those settings yet")
    );
    assert_eq!(waiting.exit_status(), None);
    cluster.proxy.save(edited);
    assert!(waiting.wait().success());
}

#[test]
fn named_file_may_be_edited_again_to_shorten_the_wait() {
    let (admin, mut cluster) = Admin::cluster(|pool| pool.set("handover", "1h"));
    cluster.edit(|pool| pool.without("c"));
    let said = tempfile::NamedTempFile::new().unwrap();
    let mut wait = admin.command("wait");
    let mut waiting = Process::spawn(
        wait.arg("-c").arg(cluster.proxy.config_path()).stderr(said.reopen().unwrap()),
    );
    eventually("it waits for the handover", || {
        fs::read_to_string(&said).unwrap().contains("the sweep starts")
    });
    cluster.proxy.save(cluster.pool.clone().set("handover", "1s"));
    assert!(waiting.wait().success());
}

#[test]
fn rolling_restart_that_waits_after_each_server_keeps_every_key() {
    let admin = Admin::claim();
    let mut cluster =
        Cluster::of(Memcached::several(3), |pool| admin.open_in(pool).set("replicas", 2));
    admin.wait();
    cluster.client().set_all(&keys(2000), "value");
    for name in ["a", "b", "c"] {
        cluster.server_mut(name).restart();
        admin.wait();
    }
    assert_eq!(cluster.client().count(&keys(2000), "value"), 2000);
    cluster.server_mut("a").kill();
    assert!(admin.wait_in_vain().contains("pool main: a is "));
}

#[test]
fn new_source_of_servers_is_awaited() {
    let dns = Dnsmasq::start(&[]);
    let (admin, cluster) = Admin::cluster(|pool| pool.asking(&[dns.address()]));
    cluster.proxy.save(cluster.pool.clone().set("discovery.srv", "_memcache._tcp.absent.example"));
    cluster.proxy.wait_for("configuration reloaded");
    assert!(admin.wait_in_vain().contains("discovery has yet to answer"));
}

#[test]
fn replaced_source_is_awaited_though_another_answers() {
    let (port, admin) = (Port::claim(), Admin::claim());
    let _servers = ["127.0.0.1", "127.0.0.2"].map(|host| Memcached::at(host, &port, &[]));
    let dns = Dnsmasq::start(&[
        Dnsmasq::host("x.example", "127.0.0.1"),
        Dnsmasq::host("y.example", "127.0.0.2"),
    ]);
    let with = |second: &str| {
        let [x, second] = ["x", second]
            .map(|name| format!("{{ addresses = '{name}.example:{}' }}", port.number()));
        admin
            .open_in(Pool::new([]))
            .asking(&[dns.address()])
            .set_toml("discovery", &format!("[{x}, {second}]"))
    };
    let proxy = Proxy::start(&with("y"));
    admin.wait();
    admin.expect("servers_up", 2);
    proxy.reload(with("absent"));
    assert!(
        complaint_of(admin.command("wait").args(["--timeout", "2s"]))
            .contains("discovery has yet to answer")
    );
}

#[test]
fn refill_that_an_edit_calls_for_is_awaited() {
    let admin = Admin::claim();
    let mut cluster = Cluster::of(Memcached::several(3), |pool| {
        admin.open_in(pool).without("c").set("replicas", 2).set("handover", "0s")
    });
    cluster.client().set_all(&keys(2000), "value");
    admin.wait();
    cluster.proxy.save(cluster.pool.clone().server("c", &cluster.address_of("c"), 1));
    admin.wait();
    cluster.server_mut("a").kill();
    assert_eq!(cluster.client().count(&keys(2000), "value"), 2000);
}

#[test]
fn routes_of_a_listener_that_has_gone_are_not_awaited() {
    let (admin, servers) = (Admin::claim(), Memcached::several(3));
    let pool = |name, at: usize| Pool::new([servers[at].address()]).second(name).quick_health();
    let (main, listening) = (Pool::new([servers[0].address()]), pool("x", 1));
    let main = admin.open_in(main).set_toml("routes", "[{ prefix = 'x:', pool = 'x' }]");
    let (proxy, twin) = (Proxy::start(&main.clone().beside(listening.clone())), listening.twin());
    let _other = Proxy::start(&twin);
    admin.expect(r#"fleet_proxies{pool="x"}"#, 2);
    let routed = listening.clone().set_toml("routes", "[{ prefix = 'y:', pool = 'y' }]");
    proxy.reload(main.clone().beside(routed).beside(pool("y", 2).unset("listen")));
    assert!(admin.wait_in_vain().contains("pool x: the routes are waiting for the fleet"));
    proxy.save(main.beside(listening.unset("listen")));
    admin.wait();
}

#[test]
fn silent_port_is_waited_for_only_so_long() {
    assert!(Admin::claim().wait_in_vain().contains("gave up after 1s: no answer from"));
}
