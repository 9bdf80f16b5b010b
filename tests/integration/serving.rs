//! Starting and stopping: addresses of each kind, flags, the environment, logs and signals.

use std::{fs, process::Command};

use tempfile::TempDir;

use crate::harness::{
    Client, Cluster, Listener, Memcached, Pool, Port, Proxy, Signal, eventually, keys, mcring,
};

/// Stores keys through the proxy, and returns how many each server got.
#[track_caller]
fn spread<const N: usize>(proxy: &Proxy, servers: [&Memcached; N]) -> [usize; N] {
    let (keys, mut client) = (keys(400), proxy.client());
    client.set_all(&keys, "x");
    assert_eq!(client.count(&keys, "x"), 400);
    servers.map(|server| server.client().count(&keys, "x"))
}

fn run(command: &mut Command, port: &Port) -> Proxy {
    let proxy = Proxy::run(command, &port.address());
    eventually("the proxy accepts", || Client::try_connect(&port.address()).is_ok());
    proxy
}

#[test]
fn ipv6_works_on_both_sides() {
    let server = Memcached::on_host("[::1]", &[]);
    let pool = Pool::new([server.address()]);
    let pool = pool.clone().set("listen", format!("[::1]:{}", pool.port()));
    assert_eq!(spread(&Proxy::start(&pool), [&server]), [400]);
}

#[test]
fn host_names_work_on_both_sides() {
    let server = Memcached::start();
    let pool = Pool::new([server.address().replace("127.0.0.1", "localhost")]);
    let pool = pool.clone().set("listen", format!("localhost:{}", pool.port()));
    assert_eq!(spread(&Proxy::start(&pool), [&server]), [400]);
}

#[test]
fn unix_sockets_work_on_both_sides_and_survive_a_crash() {
    let folder = TempDir::new().unwrap();
    let server = Memcached::on_unix_socket(&folder.path().join("server.sock"));
    let socket = folder.path().join("proxy.sock");
    let pool = Pool::new([server.address()]).set("listen", format!("unix:{}", socket.display()));
    Proxy::start(&pool).process.kill();
    assert!(socket.exists());

    let mut proxy = Proxy::start(&pool);
    assert_eq!(spread(&proxy, [&server]), [400]);
    proxy.process.signal(Signal::TERM);
    assert!(proxy.process.wait().success());
    assert!(!socket.exists());
}

#[test]
fn unix_listener_takes_neither_a_live_socket_nor_a_plain_file() {
    let (folder, server) = (TempDir::new().unwrap(), Memcached::start());
    let at = |name| {
        let listen = format!("unix:{}", folder.path().join(name).display());
        Pool::new([server.address()]).set("listen", listen)
    };
    let first = Proxy::start(&at("live"));
    fs::write(folder.path().join("plain"), "precious").unwrap();
    for name in ["live", "plain"] {
        assert_eq!(Proxy::spawn(at(name), "").process.wait().code(), Some(1), "{name}");
    }
    first.client().set("k", "v");
    assert_eq!(fs::read_to_string(folder.path().join("plain")).unwrap(), "precious");
}

#[test]
fn pools_in_one_process_have_their_own_servers_and_settings() {
    let (one, two) = (Memcached::start(), Memcached::start());
    let first = Pool::new([one.address()]);
    let second = Pool::new([two.address()]).second("sessions").set("allow_flush", false);
    let proxy = Proxy::spawn(format!("{first}{second}"), &first.listen());
    proxy.wait_for("listening pool=main");
    proxy.wait_for("listening pool=sessions");
    let (mut main, mut sessions) = (proxy.client(), Client::connect(&second.listen()));
    main.set("k", "main");
    sessions.set("k", "sessions");
    assert_eq!(one.client().get("k").unwrap(), "main");
    assert_ne!(sessions.ask("flush_all"), "OK");
    assert_eq!(main.ask("flush_all"), "OK");
    assert_eq!(sessions.get("k").unwrap(), "sessions");
}

#[test]
fn flags_serve_a_weighted_pool_with_no_file() {
    let (light, heavy, port) = (Memcached::start(), Memcached::start(), Port::claim());
    let mut command = mcring();
    command.args(["--listen", &port.address(), "--server", &light.address()]);
    command.args(["--server", &format!("{}=4", heavy.address())]);
    let [light, heavy] = spread(&run(&mut command, &port), [&light, &heavy]);
    assert!(light > 0 && heavy > 2 * light, "{light} and {heavy} keys");
}

#[test]
fn environment_serves_a_pool_with_no_file() {
    let (one, two, port) = (Memcached::start(), Memcached::start(), Port::claim());
    let mut command = mcring();
    command.env("MCRING_LISTEN", port.address());
    command.env("MCRING_SERVERS", format!("{},{}", one.address(), two.address()));
    assert!(!spread(&run(&mut command, &port), [&one, &two]).contains(&0));
}

#[test]
fn environment_names_the_file() {
    let (server, folder) = (Memcached::start(), TempDir::new().unwrap());
    let (pool, path) = (Pool::new([server.address()]), folder.path().join("pool.toml"));
    fs::write(&path, pool.to_string()).unwrap();
    let proxy = Proxy::run(mcring().env("MCRING_CONFIG", path), &pool.listen());
    proxy.wait_for("listening");
    assert_eq!(spread(&proxy, [&server]), [400]);
}

#[test]
fn no_settings_at_all_is_a_usage_error() {
    assert_eq!(Proxy::run(&mut mcring(), "").process.wait().code(), Some(2));
}

#[test]
fn json_log_has_one_object_a_line_with_the_fields_apart() {
    let (port, absent) = (Port::claim(), Port::claim());
    let mut command = mcring();
    command.args(["--log-format", "json", "--listen", &port.address()]);
    let proxy = run(command.args(["--server", &absent.address()]), &port);
    let event: serde_json::Value = serde_json::from_str(&proxy.wait_for("server ejected")).unwrap();
    assert_eq!(event.get("fields").unwrap_or(&event)["server"], absent.address());
    for line in proxy.lines("") {
        assert!(serde_json::from_str::<serde_json::Value>(&line).unwrap().is_object(), "{line}");
    }
}

#[test]
fn port_in_use_is_a_failure_that_names_the_address() {
    let (squatter, server) = (Listener::start(drop), Memcached::start());
    let mut proxy =
        Proxy::spawn(Pool::new([server.address()]).set("listen", squatter.address()), "");
    assert_eq!(proxy.process.wait().code(), Some(1));
    let log = proxy.log();
    assert!(log.contains(&squatter.address()) && log.contains("in use"), "{log}");
}

#[test]
fn sigterm_and_sigint_drain_and_exit_zero() {
    for signal in [Signal::TERM, Signal::INT] {
        let mut cluster = Cluster::relayed(1, |pool| pool);
        let (mut busy, mut idle) = (cluster.client(), cluster.client());
        idle.set("k", "v");
        busy.set("k", "v");
        cluster.relay("a").record();
        cluster.relay("a").hold();
        busy.send("get k\r\n");
        cluster.relay("a").wait_for("get k");

        cluster.proxy.process.signal(signal);
        cluster.proxy.wait_for("shutting down");
        assert_eq!(idle.rest(), b"");
        cluster.relay("a").restore();
        assert_eq!(busy.rest(), b"VALUE k 0 1\r\nv\r\nEND\r\n");
        assert_eq!(cluster.proxy.process.wait().code(), Some(0));
    }
}

#[test]
fn old_and_new_clients_are_served_through_the_grace_period() {
    let cluster = Cluster::with(|pool| pool.set_process("shutdown_grace", "1m"));
    let mut client = cluster.client();
    cluster.proxy.process.signal(Signal::TERM);
    cluster.proxy.wait_for("shutting down");
    client.set("k", "v");
    assert_eq!(cluster.client().get("k").unwrap(), "v");
}

#[test]
fn proxy_exits_zero_when_the_grace_period_ends() {
    let mut cluster = Cluster::with(|pool| pool.set_process("shutdown_grace", "100ms"));
    let _idle = cluster.client();
    cluster.proxy.process.signal(Signal::TERM);
    assert_eq!(cluster.proxy.process.wait().code(), Some(0));
}
