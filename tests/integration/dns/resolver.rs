//! Where answers come from: kinds of record, several name servers, and the system's files.

use std::{fs, process::Command, time::Duration};

use tempfile::TempDir;

use super::{Zone, hosts, ip};
use crate::harness::{Dnsmasq, Memcached, Pool, Proxy, keys, mcring};

#[track_caller]
fn assert_every_server_is_reached(proxy: &Proxy, zone: &Zone) {
    let keys = keys(100);
    proxy.client().set_all(&keys, "value");
    for index in 0..zone.servers.len() {
        assert!(!zone.held(index, &keys).is_empty(), "server {index} has no key");
    }
    assert_eq!(proxy.logged("name does not resolve"), 0);
}

#[test]
fn aliases_ipv6_and_kubernetes_names_resolve() {
    let mut zone = Zone::of(2);
    zone.servers.push(Memcached::at("[::1]", &zone.port, &[]));
    let dns = Dnsmasq::start(&[
        Dnsmasq::host("real.example", &ip(0)),
        "cname=alias.example,real.example".into(),
        Dnsmasq::host("cache-0.cache.shop.svc.cluster.local", &ip(1)),
        Dnsmasq::host("six.example", "::1"),
    ]);
    let names = ["Alias.Example.", "cache-0.cache.shop.svc.cluster.local", "six.example"];
    let pool = Pool::new(names.map(|name| zone.address(name))).asking(&[dns.address()]);
    assert_every_server_is_reached(&Proxy::start(&pool), &zone);
}

#[test]
fn name_server_that_is_dead_silent_or_refuses_is_passed_over() {
    let zone = Zone::of(1);
    let [mut dead, silent] = [(); 2].map(|()| Dnsmasq::start(&[]));
    let refusing = Dnsmasq::start(&["server=/a.example/#".into()]);
    let good = Dnsmasq::start(&hosts(&[("a", 0)]));
    dead.kill();
    silent.freeze();
    let name_servers = [&dead, &silent, &refusing, &good].map(Dnsmasq::address);
    let pool = zone.pool(&["a"], &good).asking(&name_servers);
    assert_every_server_is_reached(&Proxy::start(&pool), &zone);
}

#[test]
fn first_name_server_decides_although_the_second_is_quicker() {
    let zone = Zone::of(1);
    let (private, public) = (Dnsmasq::start(&hosts(&[("a", 0)])), Dnsmasq::start(&[]));
    let name_servers = [private.delayed("example", Duration::from_millis(20)), public.address()];
    let pool = zone.pool(&["a"], &private).asking(&name_servers);
    assert_every_server_is_reached(&Proxy::start(&pool), &zone);
}

#[test]
#[ignore = "needs user and mount namespaces; run `make test-resolver`"]
fn hosts_file_and_search_domains_apply_and_are_read_again() {
    let zone = Zone::of(2);
    let dns = Dnsmasq::start(&hosts(&[("b.shop", 1), ("a.shop", 9)]));
    let pool = Pool::new(["a", "b"].map(|name| zone.address(name))).asking(&[dns.address()]);
    let folder = TempDir::new().unwrap();
    let write = |name, text: String| fs::write(folder.path().join(name), text).unwrap();
    write("hosts", format!("{} a\n", ip(0)));
    write("resolv.conf", "search other.example shop.example\noptions ndots:5\n".into());
    let script = "mount --bind hosts /etc/hosts && mount --bind resolv.conf /etc/resolv.conf \
                  && exec \"$0\" \"$@\"";
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--mount", "sh", "-c", script]).arg(mcring().get_program());
    let proxy = Proxy::start_by(command.current_dir(&folder), &pool);
    assert_every_server_is_reached(&proxy, &zone);

    write("hosts", format!("{} a\n", ip(2)));
    proxy.wait_for(&format!("server has a new address server=a address={}", zone.address(&ip(2))));
}
