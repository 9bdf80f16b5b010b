//! What the log says at each level, of a flush, and at a stop.

use super::{Admin, ODD_KEY, fleet::Pair};
use crate::harness::{Cluster, Memcached, Pool, Proxy, Signal, keys};

fn logging(level: &str, server: &Memcached, settings: impl FnOnce(Pool) -> Pool) -> Proxy {
    Proxy::start_with(&settings(Pool::new([server.address()])), &[("MCRING_LOG_LEVEL", level)])
}

#[track_caller]
fn stop(proxy: &mut Proxy) {
    proxy.process.signal(Signal::TERM);
    assert!(proxy.process.wait().success());
}

#[test]
fn debug_tells_of_connections_and_failed_requests() {
    let server = Memcached::start();
    let proxy = logging("debug", &server, |pool| pool);
    let mut client = proxy.client();
    let address = client.socket().local_addr().unwrap().as_socket().unwrap();
    client.set("private", "secret");
    client.ask("incr private 1");
    drop(client);
    proxy.wait_for(&format!("client connected client={address}"));
    proxy.wait_for("connected to a server server=a");
    proxy.wait_for(&format!("request failed client={address} command=incr server=a cause=invalid"));
    proxy.wait_for(&format!("client has gone client={address}"));
    assert!(["private", "secret", "TRACE"].iter().all(|word| !proxy.log().contains(word)));
}

#[test]
fn trace_tells_of_each_request_with_its_key_only_if_keys_may_be_shown() {
    let (server, admin) = (Memcached::start(), Admin::claim());
    let pool =
        admin.open_in(Pool::new([server.address()])).set_process("admin.slow_request", "30s");
    let proxy = logging("trace", &server, |_| pool.clone());
    proxy.client().set("private", "secret");
    proxy.wait_for("request answered command=set server=a reply=ok");
    proxy.reload(pool.set_process("admin.hot_keys", true));
    proxy.client().get("shown");
    proxy.client().exchange(&format!("get {ODD_KEY}\r\n"));
    proxy.wait_for("request answered command=get key=shown reply=miss");
    assert!(["private", "secret", "\x1b"].iter().all(|word| !proxy.log().contains(word)));
}

#[test]
fn each_flush_is_logged_with_its_client() {
    let (admin, mut cluster) = Admin::cluster(|pool| pool);
    let mut client = cluster.client();
    let address = client.socket().local_addr().unwrap().as_socket().unwrap();
    client.exchange("flush_all\r\nflush_all noreply\r\nflush_all 600\r\n");
    assert_eq!(
        cluster.proxy.logged(&format!("flush_all received pool=main client={address} delay=0")),
        2
    );
    assert_eq!(cluster.proxy.logged(&format!("flush_all received client={address} delay=600")), 1);
    assert_eq!(admin.table().matches("main: flush_all from 127.0.0.1").count(), 1);
    cluster.edit(|pool| pool.set("allow_flush", false));
    assert_eq!(client.ask("flush_all"), "CLIENT_ERROR flush_all not allowed");
    cluster.proxy.wait_for(&format!("flush_all refused client={address}"));
}

#[test]
fn stop_with_nothing_under_way_leaves_nothing_undone() {
    let mut cluster = Cluster::start();
    cluster.client().set_all(&keys(100), "value");
    stop(&mut cluster.proxy);
    assert_eq!(cluster.proxy.logged("left undone"), 0);
}

#[test]
fn stop_says_what_the_fleet_will_take_up() {
    let mut cluster = Cluster::relayed(3, |pool| pool.set("handover", "1h"));
    cluster.edit(|pool| pool.without("c"));
    cluster.eject("a");
    let stayed = cluster.pool.clone().server("c", &cluster.address_of("c"), 1).keys_of("a", 5);
    cluster.client().set_all(&stayed, "value");
    stop(&mut cluster.proxy);
    let handover = cluster.proxy.wait_for("left undone: a handover is not finished");
    assert!(
        handover.contains("INFO")
            && handover.contains(&format!("keep {} running", cluster.address_of("c"))),
        "{handover}"
    );
    assert_eq!(cluster.proxy.logged("left undone: 5 hints wait server=a"), 1);
}

#[test]
fn stop_says_that_a_server_which_missed_a_flush_will_be_flushed() {
    let mut pair = Pair::start(|pool| pool);
    pair.cluster.eject("a");
    pair.cluster.client().assert_fails("flush_all");
    let failed = pair.admins[0].run_json("status --slow")["pools"][0]["requests"][0].take();
    assert_eq!((&failed["command"], &failed["cause"]), (&"flush_all".into(), &"ejected".into()));
    stop(&mut pair.cluster.proxy);
    assert_eq!(
        pair.cluster.proxy.logged("left undone: this server has missed a flush_all server=a"),
        1
    );
}

#[test]
fn server_that_may_be_switched_off_is_not_called_by_its_successors_name() {
    let (mut cluster, successor) =
        (Cluster::with(|pool| pool.set("handover", "100ms")), Memcached::start());
    cluster.edit(|pool| pool.server("b", &successor.address(), 1));
    cluster.proxy.wait_for(&format!(
        "can be switched off server=b@{0} address={0}",
        cluster.address_of("b")
    ));
}

#[test]
fn stop_warns_of_what_nobody_will_take_up() {
    let mut cluster = Cluster::relayed(3, |pool| pool.set("fleet", false).set("handover", "1h"));
    cluster.eject("a");
    cluster.client().set_all(&cluster.pool.keys_of("a", 5), "value");
    cluster.edit(|pool| pool.without("c"));
    stop(&mut cluster.proxy);
    for work in [
        "a handover is not finished, and no fleet",
        "this server has missed writes to 5 keys server=a",
    ] {
        assert_eq!(cluster.proxy.logged(&format!("WARN left undone: {work}")), 1, "{work}");
    }
}
