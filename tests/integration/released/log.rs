//! The events that the manual names: how their messages begin, and their levels and fields in a JSON log.

use std::{fs, io::Write};

use serde_json::{Map, Value};

use super::{
    record::{Facts, assert_eventually_kept, kind, questions},
    scene::Scene,
};
use crate::harness::{Authority, Dnsmasq, Memcached, Pool, Port, Proxy, Signal};

#[track_caller]
fn assert_events_kept(proxy: &Proxy, record: &str) {
    assert_eventually_kept(record, || {
        let (lines, mut facts) = (proxy.lines("message"), Facts::default());
        for opening in questions(record) {
            for line in &lines {
                let event: Map<String, Value> = serde_json::from_str(line).unwrap();
                if event["message"].as_str().unwrap().starts_with(&opening) {
                    facts.add(&opening, format!("level = {}", event["level"]));
                    for (name, value) in event.iter().filter(|(name, _)| *name != "level") {
                        facts.add(&opening, format!("{name}: {}", kind(value)));
                    }
                }
            }
        }
        facts
    });
}

#[test]
fn starting_reloading_and_stopping_keep_their_events() {
    let identity = Authority::new().issue("proxy.example");
    let scene = Scene::start(|pool| pool.tls(&identity));
    scene.proxy.reload(scene.pool.clone().set_process("threads", 3));
    fs::write(&identity.cert, "not a certificate").unwrap();
    scene.proxy.wait_for("certificates refused");
    scene.save_a_bad_file();
    scene.proxy.process.signal(Signal::TERM);
    assert_events_kept(&scene.proxy, "log/process.txt");
}

#[test]
fn an_outage_keeps_its_events() {
    let scene = Scene::start(|pool| pool.set("journal.max_size", "1KiB"));
    scene.eject_b();
    scene.proxy.client().set_all(&scene.pool.keys_of("b", 200), "value");
    scene.proxy.wait_for("journal overflowed");
    scene.relay.restore();
    assert_events_kept(&scene.proxy, "log/outage.txt");
}

#[test]
fn a_handover_keeps_its_events() {
    let scene = Scene::start(|pool| pool.set("handover", "1ms"));
    scene.proxy.client().set_all(&scene.pool.keys_of("b", 5), "value");
    scene.remove_b();
    assert_events_kept(&scene.proxy, "log/handover.txt");
}

#[test]
fn the_limits_on_clients_keep_their_events() {
    let limited =
        |pool: Pool| pool.set_process("max_clients", 8).set_process("buffer_budget", "4MiB");
    let scene = Scene::start(limited);
    let clients = [(); 8].map(|()| scene.proxy.client());
    let _ninth = scene.proxy.client();
    scene.proxy.wait_for("client refused");
    let unfinished = format!("set key 0 0 1000000\r\n{}", "x".repeat(999_999));
    for client in &clients {
        // Whoever is disconnected cannot finish writing.
        client.socket().write_all(unfinished.as_bytes()).ok();
    }
    assert_events_kept(&scene.proxy, "log/clients.txt");
}

#[test]
fn names_and_discovery_keep_their_events() {
    let port = Port::claim();
    let _servers = ["127.0.0.1", "127.0.0.2"].map(|host| Memcached::at(host, &port, &[]));
    let mut dns = Dnsmasq::start(&[Dnsmasq::host("moving.example", "127.0.0.1")]);
    let names = ["moving", "absent"].map(|name| format!("{name}.example:{}", port.number()));
    let named = Pool::new(names).asking(&[dns.address()]).quick_health();
    let found = Pool::new([]).second("found").set("discovery.srv", "_memcache._tcp.absent.example");
    let proxy = Proxy::start_with(&named, &[("MCRING_LOG_FORMAT", "json")]);
    proxy.client().set(&named.key_of("a"), "value");
    dns.serve(&[Dnsmasq::host("moving.example", "127.0.0.2")]);
    proxy.reload(format!("{named}{found}"));
    assert_events_kept(&proxy, "log/dns.txt");
}
