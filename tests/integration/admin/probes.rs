//! `/healthz`, `/readyz` and `mcring ready`.

use std::net::TcpListener;

use super::{Admin, complaint_of};
use crate::harness::{Memcached, Pool, Port, Proxy, Signal, eventually, mcring, output_of};

#[test]
fn sigterm_ends_readiness_while_serving_goes_on() {
    let (admin, mut cluster) = Admin::cluster(|pool| pool.set_process("shutdown_grace", "10m"));
    assert_eq!(output_of(&mut admin.command("ready")), "ready\n");
    cluster.proxy.process.signal(Signal::TERM);
    cluster.proxy.wait_for("shutting down");
    assert_eq!(admin.get("/readyz"), (503, "stopping\n".into()));
    assert_eq!(admin.get("/healthz"), (200, "ok\n".into()));
    assert!(complaint_of(&mut admin.command("ready")).contains("not ready: stopping"));
    cluster.client().set("key", "value");
    cluster.proxy.process.signal(Signal::TERM);
    assert!(cluster.proxy.process.wait().success());
    assert!(complaint_of(&mut admin.command("ready")).contains("no answer from"));
}

#[test]
fn dead_servers_do_not_end_readiness() {
    let (admin, mut cluster) = Admin::cluster(|pool| pool);
    for name in ["a", "b", "c"] {
        cluster.server_mut(name).kill();
        cluster.proxy.wait_for(&format!("server ejected server={name}"));
    }
    assert_eq!(admin.get("/readyz"), (200, "ready\n".into()));
}

#[test]
fn the_same_variables_serve_the_proxy_and_its_probe() {
    let (server, listen, folder) =
        (Memcached::start(), Port::claim(), tempfile::tempdir().unwrap());
    let socket = folder.path().join("admin.sock");
    let variables = [
        ("MCRING_SERVERS", server.address()),
        ("MCRING_LISTEN", listen.address()),
        ("MCRING_ADMIN", format!("unix:{}", socket.display())),
    ];
    let mut proxy = Proxy::run(mcring().envs(variables.clone()), &listen.address());
    let mut ready = mcring();
    ready.arg("ready").envs(variables);
    eventually("the proxy is ready", || ready.output().unwrap().status.success());
    proxy.process.signal(Signal::TERM);
    assert!(proxy.process.wait().success());
    assert!(!socket.exists());
}

#[test]
fn ready_finds_the_port_in_the_file_and_survives_a_bad_edit() {
    let ((admin, cluster), unused) = (Admin::cluster(|pool| pool), Port::claim());
    let mut ready = mcring();
    ready.arg("ready").env("MCRING_CONFIG", cluster.proxy.config_path());
    output_of(ready.env("MCRING_ADMIN", unused.address()));
    cluster.proxy.save(cluster.pool.clone().set("wieght", 2));
    output_of(&mut ready);
    cluster.proxy.save("[pools");
    output_of(ready.env("MCRING_ADMIN", admin.address()));
    cluster.proxy.save(Pool::new([unused.address()]));
    assert!(complaint_of(&mut ready).contains("opens no admin port"));
}

#[test]
fn a_taken_admin_port_stops_the_start() {
    let (admin, unused) = (Admin::claim(), Port::claim());
    let _taken = TcpListener::bind(admin.address()).unwrap();
    let pool = admin.open_in(Pool::new([unused.address()]));
    let mut proxy = Proxy::spawn(&pool, &pool.listen());
    assert_eq!(proxy.process.wait().code(), Some(1));
    assert!(proxy.log().contains(&format!("mcring.toml:1: cannot listen on {}", admin.address())));
}
