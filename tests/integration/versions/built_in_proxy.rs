//! A server that is memcached's own proxy, in front of servers of its own.

use std::io::Write;

use tempfile::NamedTempFile;

use crate::harness::{Cluster, Memcached, Release, eventually, keys};

/// The pool's one server, the two behind that, and its routes.
fn chain() -> (Cluster, Vec<Memcached>, NamedTempFile) {
    let (behind, mut routes) = (Memcached::several(2), NamedTempFile::new().unwrap());
    let [one, other] = [0, 1].map(|index| behind[index].address());
    write!(
        routes,
        "pools{{ main = {{ backends = {{ {one:?}, {other:?} }} }} }}\n\
         routes{{ default = route_direct{{ child = \"main\" }} }}"
    )
    .unwrap();
    let option = format!("proxy_config=routelib,proxy_arg={}", routes.path().display());
    let front = Memcached::of(Release::Newest, &["-o", &option]);
    (Cluster::of(vec![front], |pool| pool.quick_health()), behind, routes)
}

#[test]
#[ignore = "run by `make test-versions`"]
fn flush_is_refused_and_the_server_serves_on() {
    let (cluster, _behind, _routes) = chain();
    let mut client = cluster.client();
    client.set("k", "x");
    for request in ["flush_all", "flush_all 600"] {
        assert_eq!(client.ask(request), "CLIENT_ERROR flush_all not allowed");
        assert_eq!(client.get("k").unwrap(), "x");
    }
    assert_eq!(client.stat("servers_ejected"), 0);
    cluster.proxy.wait_for("server is itself a proxy");
    assert_eq!(cluster.proxy.logged("server ejected"), 0);
}

#[test]
#[ignore = "run by `make test-versions`"]
fn dead_server_behind_it_fails_only_its_own_keys() {
    let (cluster, mut behind, _routes) = chain();
    let (mut client, keys) = (cluster.client(), keys(40));
    client.set_all(&keys, "x");
    let [dead, good] = [0, 1].map(|index| behind[index].client().get_all(&keys).remove(0).key);
    behind[0].kill();
    eventually("its proxy notices", || {
        cluster.server("a").client().ask(&format!("get {dead}")).starts_with("SERVER_ERROR")
    });

    let hit = format!("VALUE {good} 0 1\r\ny\r\nEND\r\n");
    let requests = format!("get {dead}\r\nset {good} 0 0 1\r\ny\r\nget {dead} {good}\r\n");
    assert_eq!(client.exchange(&requests), format!("END\r\nSTORED\r\n{hit}"));
    client.assert_fails(&format!("delete {dead}"));
    assert_eq!(client.exchange(&format!("get {good}\r\n")), hit);
    assert_eq!(cluster.proxy.logged("requests failed") + cluster.proxy.logged("server ejected"), 0);
}

#[test]
#[ignore = "run by `make test-versions`"]
fn key_called_noreply_shifts_no_reply() {
    let (cluster, _behind, _routes) = chain();
    let mut client = cluster.client();
    client.set("a", "x");
    let requests = "set noreply 0 0 1\r\nx\r\ndelete noreply\r\ndelete absent\r\ndelete a\r\n";
    assert_eq!(client.exchange(requests), "STORED\r\nDELETED\r\nNOT_FOUND\r\nDELETED\r\n");
    client.exchange("get noreply\r\ngat 5 noreply\r\nincr noreply 1\r\ntouch noreply 5\r\n");
    assert_eq!(cluster.proxy.logged("requests failed"), 0);
}
