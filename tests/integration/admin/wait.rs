//! `mcring wait`, run as a deploy script would: in the instant after a change, with no signal and no pause.

use std::fs;

use serde_json::Value;

use super::{Admin, complaint_of, fleet::Pair};
use crate::harness::{Cluster, Memcached, Process, keys};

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
    let dns = crate::harness::Dnsmasq::start(&[]);
    let (admin, cluster) = Admin::cluster(|pool| pool.asking(&[dns.address()]));
    cluster.proxy.save(cluster.pool.clone().set("discovery.srv", "_memcache._tcp.absent.example"));
    cluster.proxy.wait_for("configuration reloaded");
    assert!(admin.wait_in_vain().contains("discovery has yet to answer"));
}

#[test]
fn silent_port_is_waited_for_only_so_long() {
    assert!(Admin::claim().wait_in_vain().contains("gave up after 1s: no answer from"));
}
