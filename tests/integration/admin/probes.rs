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
fn ready_finds_a_healthy_proxy_by_its_file_whatever_that_holds() {
    let ((_admin, cluster), unused) = (Admin::cluster(|pool| pool), Port::claim());
    let (file, mut by_variable, mut by_flag) = (cluster.proxy.config_path(), mcring(), mcring());
    by_variable.arg("ready").env("MCRING_CONFIG", &file).env("MCRING_ADMIN", unused.address());
    by_flag.args(["ready", "-c", "mcring.toml"]).current_dir(file.parent().unwrap());
    let mut assert_ready =
        || [&mut by_variable, &mut by_flag].map(|probe| assert_eq!(output_of(probe), "ready\n"));
    assert_ready();
    for edit in [
        cluster.pool.clone().set("wieght", 2).to_string(),
        cluster.pool.clone().set_process("admin.listen", unused.address()).to_string(),
        Pool::new([unused.address()]).to_string(),
        "[pools".into(),
        String::new(),
    ] {
        cluster.proxy.save(edit);
        assert_ready();
    }
    std::fs::remove_file(file).unwrap();
    assert_ready();
}

#[test]
fn ready_reads_the_port_from_a_broken_copy_of_the_file() {
    let ((_admin, cluster), copy) =
        (Admin::cluster(|pool| pool), tempfile::NamedTempFile::new().unwrap());
    let mut ready = mcring();
    ready.args(["ready", "--config"]).arg(copy.path());
    std::fs::write(&copy, format!("admin.hot_kees = 1\n{}servers = [", cluster.pool)).unwrap();
    output_of(&mut ready);
    std::fs::write(&copy, Pool::new([]).to_string()).unwrap();
    assert!(complaint_of(&mut ready).contains("opens no admin port"));
    std::fs::write(&copy, "[pools").unwrap();
    assert!(complaint_of(&mut ready).contains("invalid TOML"));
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
