//! `reuse_port`: a new process takes over the listeners while the old one drains.

use tempfile::TempDir;

use crate::harness::{Client, Cluster, Pool, Port, Proxy, Signal, mcring, output_of};

/// Replaces the proxy while it owes a reply. A new client is served at every step.
fn take_over(settings: impl FnOnce(Pool) -> Pool) -> (Cluster, Proxy) {
    let mut cluster = Cluster::relayed(2, |pool| {
        // Holding back a reply must not eject the server.
        settings(pool.set_process("reuse_port", true)).set("health.eject_after", 100)
    });
    let [held, free] = ["a", "b"].map(|owner| cluster.pool.key_of(owner));
    let (mut busy, mut idle) = (cluster.client(), cluster.client());
    idle.set_all(&[held.clone(), free.clone()], "v");
    busy.set(&held, "v");
    let listen = cluster.pool.listen();
    let assert_serves = || assert_eq!(Client::connect(&listen).get(&free).unwrap(), "v");

    let successor = Proxy::start(&cluster.pool);
    assert_serves();
    cluster.relay("a").record();
    cluster.relay("a").hold();
    busy.send(format!("get {held}\r\n"));
    cluster.relay("a").wait_for(&format!("get {held}"));

    cluster.proxy.process.signal(Signal::TERM);
    assert_eq!(idle.rest(), b"");
    // The kernel would give about half of these to the old process, if that still listened.
    (0..20).for_each(|_| assert_serves());
    assert_eq!(cluster.proxy.process.exit_status(), None);

    cluster.relay("a").restore();
    assert_eq!(busy.items()[0].value, "v");
    assert!(cluster.proxy.process.wait().success());
    assert_serves();
    (cluster, successor)
}

#[test]
fn new_process_takes_over_the_port_and_the_admin_port() {
    let admin = Port::claim();
    let _running = take_over(|pool| pool.set_process("admin.listen", admin.address()));
    assert_eq!(output_of(mcring().args(["ready", "--admin", &admin.address()])), "ready\n");
}

#[test]
fn new_process_takes_over_a_unix_socket() {
    let folder = TempDir::new().unwrap();
    let listen = format!("unix:{}", folder.path().join("proxy.sock").display());
    take_over(|pool| pool.set("listen", listen));
}

#[test]
fn port_is_shared_only_if_both_processes_ask() {
    for (first, second) in [(false, false), (false, true), (true, false)] {
        let cluster = Cluster::with(|pool| pool.set_process("reuse_port", first));
        let mut late = Proxy::spawn(cluster.pool.clone().set_process("reuse_port", second), "");
        assert_eq!(late.process.wait().code(), Some(1));
        assert!(late.log().contains("in use"), "{}", late.log());
        cluster.client().set("k", "v");
    }
}
