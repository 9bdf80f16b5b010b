//! TLS to servers that were started with `-Z`.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair};

use super::assert_carries_heavy_traffic;
use crate::harness::{Authority, Dnsmasq, Identity, Memcached, Pool, Port, Proxy, Signal};

fn pool(port: &Port, authority: &Authority) -> Pool {
    Pool::new([port.address()]).quick_health().set("server_tls.ca", authority.path())
}

fn presenting(pool: Pool, identity: &Identity) -> Pool {
    pool.set("server_tls.cert", identity.cert.clone()).set("server_tls.key", identity.key.clone())
}

/// A server that admits only the certificates of `clients`.
fn demanding(identity: &Identity, clients: &Authority) -> (Memcached, Port) {
    let options = format!("ssl_verify_mode=2,ssl_ca_cert={}", clients.path());
    Memcached::with_tls(identity, &["-o", &options])
}

#[track_caller]
fn assert_served(pool: &Pool) {
    Proxy::start(pool).client().set("k", "value");
}

#[track_caller]
fn assert_ejected(pool: &Pool, cause: &str) {
    let proxy = Proxy::start(pool);
    let ejection = proxy.wait_for("server ejected");
    assert!(ejection.contains(cause), "{ejection}");
    proxy.client().assert_fails("set k 0 0 1\r\nx");
}

#[test]
fn large_values_and_deep_pipelines_pass_with_tls_on_both_sides() {
    let authority = Authority::new();
    let identity = authority.issue("127.0.0.1");
    let (_server, port) = Memcached::with_tls(&identity, &[]);
    let proxy = Proxy::start(&pool(&port, &authority).tls(&identity));
    assert_carries_heavy_traffic(&mut authority.client(None).connect(&proxy.address()));
    assert_eq!(proxy.logged("WARN"), 0);
}

#[test]
fn certificate_must_be_trusted_current_and_for_the_servers_name() {
    let authority = Authority::new();
    let (server, port) = Memcached::with_tls(&authority.issue("cache.example"), &[]);
    let named = |pool: Pool| pool.set("server_tls.server_name", "cache.example");
    assert_ejected(&pool(&port, &authority), "not valid for name");
    assert_ejected(&named(pool(&port, &Authority::new())), "UnknownIssuer");
    assert_eq!(server.client().stat("cmd_set"), 0);
    assert_served(&named(pool(&port, &authority)));

    let expired = authority.issue_with("127.0.0.1", |certificate| {
        certificate.not_after = rcgen::date_time_ymd(2001, 1, 1);
    });
    let (_server, port) = Memcached::with_tls(&expired, &[]);
    assert_ejected(&pool(&port, &authority), "expired");
}

#[test]
fn without_a_ca_the_systems_roots_decide_unless_verify_is_off() {
    let (authority, other) = (Authority::new(), Authority::new());
    let (_server, port) = Memcached::with_tls(&authority.issue("127.0.0.1"), &[]);
    let pool = Pool::new([port.address()]).set("server_tls", toml::Table::new());
    for (roots, stored) in [(&authority, true), (&other, false)] {
        let pool = pool.twin();
        let proxy = Proxy::start_with(&pool, &[("SSL_CERT_FILE", &roots.path())]);
        assert_eq!(proxy.client().try_set("k", "value") == "STORED", stored);
    }
    assert_served(&pool.unset("server_tls").set("server_tls.verify", false));
}

#[test]
fn certificate_is_checked_against_the_name_that_was_looked_up() {
    let authority = Authority::new();
    let (_server, port) = Memcached::with_tls(&authority.issue("cache.example"), &[]);
    let dns = Dnsmasq::start(&[
        Dnsmasq::host("cache.example", "127.0.0.1"),
        format!("srv-host=_memcache._tcp.example,cache.example,{}", port.number()),
    ]);
    let pool = || pool(&port, &authority).asking(&[dns.address()]);
    let address = format!("cache.example:{}", port.number());
    assert_served(&pool().server("a", &address, 1));
    assert_served(&pool().set("discovery.srv", "_memcache._tcp.example"));
    assert_served(&pool().set("discovery.addresses", address.clone()));
    let sources =
        vec![toml::toml! { srv = "_memcache._tcp.example" }, toml::toml! { addresses = address }];
    assert_served(&pool().set("discovery", sources).set("server_tls.server_name", "cache.example"));
}

/// `openssl req -x509` marks its certificate as an authority.
#[test]
fn self_signed_certificate_is_trusted_if_it_is_the_ca_and_current_and_for_the_name() {
    let self_signed = |year| {
        let (identity, key) =
            (Authority::new().issue("unused.example"), KeyPair::generate().unwrap());
        let mut params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.not_after = rcgen::date_time_ymd(year, 1, 1);
        fs::write(&identity.cert, params.self_signed(&key).unwrap().pem()).unwrap();
        fs::write(&identity.key, key.serialize_pem()).unwrap();
        (Memcached::with_tls(&identity, &[]), identity)
    };
    let trusting = |port: &Port, ca: &Identity| {
        Pool::new([port.address()]).quick_health().set("server_tls.ca", ca.cert.clone())
    };
    let [((_current, port), own), ((_expired, old_port), old)] = [4000, 2001].map(self_signed);
    assert_served(&trusting(&port, &own));
    assert_ejected(&trusting(&port, &old), "invalid peer certificate");
    assert_ejected(&trusting(&old_port, &old), "expired");
    let misnamed = trusting(&port, &own).set("server_tls.server_name", "other.example");
    assert_ejected(&misnamed, "not valid for name");
}

#[test]
fn server_that_wants_a_certificate_gets_ours_and_the_next_after_a_rotation() {
    let (authority, clients) = (Authority::new(), Authority::new());
    let (_server, port) = demanding(&authority.issue("127.0.0.1"), &clients);
    assert_ejected(&pool(&port, &authority), "server_tls");

    let own = Authority::new().issue("proxy.example");
    let proxy = Proxy::start(&presenting(pool(&port, &authority), &own));
    proxy.wait_for("server ejected");
    own.rotate_to(&clients.issue("proxy.example"));
    proxy.wait_for("certificates reloaded table=server_tls");
    proxy.wait_for("server readmitted");
    proxy.client().set("k", "value");
}

#[test]
fn rotated_ca_applies_to_new_connections_and_a_reload_keeps_the_open_ones() {
    let (old, new) = (Authority::new(), Authority::new());
    let identity = old.issue("127.0.0.1");
    let (mut server, port) = Memcached::with_tls(&identity, &[]);
    let proxy = Proxy::start(&pool(&port, &old));
    let (mut client, mut direct) = (proxy.client(), server.client());
    client.set("k", "value");

    fs::copy(new.path(), old.path()).unwrap();
    let connections = direct.stat("total_connections");
    proxy.process.signal(Signal::HUP);
    proxy.wait_for("configuration reloaded");
    assert_eq!(client.get("k").unwrap(), "value");
    assert_eq!(direct.stat("total_connections"), connections);

    server.kill();
    proxy.wait_for("server ejected");
    identity.rotate_to(&new.issue("127.0.0.1"));
    server.restart();
    proxy.wait_for("server readmitted");
    client.set("k", "value");
}

#[test]
fn tls_on_one_end_only_or_a_handshake_that_hangs_ejects_the_server() {
    let authority = Authority::new();
    let (server, port) = Memcached::with_tls(&authority.issue("127.0.0.1"), &[]);
    assert_ejected(&Pool::new([port.address()]).quick_health(), "server_tls");
    assert_ejected(&pool(&port, &authority).server("a", &server.address(), 1), "TLS");
    server.freeze();
    assert_ejected(&pool(&port, &authority).set("timeout", "200ms"), "timed out");
}
