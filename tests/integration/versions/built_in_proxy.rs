//! memcached's own proxy: as a server with others behind it, and as the proxy that mcring takes over from.

use std::io::Write;

use tempfile::NamedTempFile;

use crate::harness::{Cluster, Memcached, Pool, Proxy, Release, eventually, keys};

/// memcached's proxy in front of `behind`, and its routes. `options` are those of its pool, in Lua.
fn built_in(behind: &[Memcached], options: &str) -> (Memcached, NamedTempFile) {
    let mut routes = NamedTempFile::new().unwrap();
    let backends: Vec<_> = behind.iter().map(|server| format!("{:?}", server.address())).collect();
    let backends = backends.join(", ");
    write!(
        routes,
        "pools{{ main = {{ options = {{ {options} }}, backends = {{ {backends} }} }} }}\n\
         routes{{ default = route_direct{{ child = \"main\" }} }}"
    )
    .unwrap();
    let option = format!("proxy_config=routelib,proxy_arg={}", routes.path().display());
    (Memcached::of(Release::Newest, &["-o", &option]), routes)
}

/// The pool's one server, the two behind that, and its routes.
fn chain() -> (Cluster, Vec<Memcached>, NamedTempFile) {
    let behind = Memcached::several(2);
    let (front, routes) = built_in(&behind, "");
    (Cluster::of(vec![front], |pool| pool.quick_health()), behind, routes)
}

#[test]
#[ignore = "run by `make test-versions`"]
fn every_key_that_it_stored_is_found_under_memcached_jump() {
    let recorded = include_str!("../../vectors/keys.txt").lines();
    let odd = ["a{}b", "c{}{d}", "/eu/main/user:42", "user:42|#|v2"];
    let keys: Vec<_> = recorded.chain(odd).map(String::from).collect();
    let behind = Memcached::several(5);
    for (salt, tag) in [
        (None, None),
        (Some("zone b"), None),
        (Some(""), None),
        (None, Some("{}")),
        (Some("zone b"), Some("$$")),
    ] {
        let seed = salt.map(|salt| format!("seed = {salt:?},"));
        let filter = tag.map(|tag| format!("filter = \"tags\", filter_conf = {tag:?},"));
        let options: String = seed.into_iter().chain(filter).collect();
        let (front, _routes) = built_in(&behind, &options);
        // Each round has its own value, so what an earlier one left on a server is no hit.
        let value = format!("{salt:?} {tag:?}");
        front.client().set_all(&keys, &value);

        let mut pool = Pool::new(behind.iter().map(Memcached::address));
        for (key, text) in
            [("placement", Some("memcached-jump")), ("salt", salt), ("hash_tag", tag)]
        {
            pool = text.into_iter().fold(pool, |pool, text| pool.set(key, text));
        }
        assert_eq!(Proxy::start(&pool).client().count(&keys, &value), keys.len(), "{options}");
    }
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
