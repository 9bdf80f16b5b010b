//! Each server is sent only what it reads as meant, and answers exactly once.

use std::io::Write;

use tempfile::NamedTempFile;

use super::{before_edit, edit, pairs};
use crate::harness::{
    Client, Cluster, Frame, Memcached, Pool, Port, Process, Proxy, Release, eventually, keys, op,
    tool,
};

/// As a value, it stores an item on a server that takes it for a command.
const PLANT: &str = "set planted 0 0 1\r\nx";

fn alone(release: Release) -> Cluster {
    Cluster::of(vec![Memcached::of(release, &[])], |pool| pool)
}

#[test]
#[ignore = "run by `make test-versions`"]
fn key_called_noreply_shifts_no_reply() {
    for release in Release::ALL {
        let cluster = alone(release);
        let mut client = cluster.client();
        client.set("a", "1");
        let exchanges = [
            ("set noreply 0 0 1\r\n5", "STORED"),
            ("incr noreply 1", "6"),
            ("touch noreply 100", "TOUCHED"),
            ("gat 100 noreply", "VALUE noreply 0 1\r\n6\r\nEND"),
            ("get a noreply", "VALUE a 0 1\r\n1\r\nVALUE noreply 0 1\r\n6\r\nEND"),
            ("delete noreply", "DELETED"),
            ("delete absent", "NOT_FOUND"),
            ("delete noreply 0", "NOT_FOUND"),
            ("delete noreply noreply\r\nmd noreply", "NF"),
            ("delete a", "DELETED"),
        ];
        let requests: String = exchanges.map(|(request, _)| format!("{request}\r\n")).concat();
        let replies: String = exchanges.map(|(_, reply)| format!("{reply}\r\n")).concat();
        assert_eq!(client.exchange(&requests), replies, "{release:?}");

        let mut binary = cluster.client();
        assert_eq!(binary.call(&Frame::store(op::SET, "noreply", "x")).status, 0);
        assert_eq!(binary.call(&Frame::new(op::DELETE, "noreply")).status, 0);
        assert_eq!(binary.call(&Frame::new(op::DELETE, "noreply")).status, 1);
        assert_eq!(cluster.proxy.logged("requests failed"), 0, "{release:?}");
    }
}

#[test]
#[ignore = "run by `make test-versions`"]
fn no_value_is_run_as_a_command() {
    for release in Release::ALL {
        let cluster = alone(release);
        let (mut text, mut binary) = (cluster.client(), cluster.client());
        for opcode in [op::SET, op::REPLACE] {
            assert_eq!(binary.call(&Frame::store(opcode, "k", PLANT)).status, 0, "{release:?}");
            assert_eq!(text.get("k").unwrap(), PLANT);
        }
        assert_eq!(text.ask(&format!("ms plain {}\r\n{PLANT}", PLANT.len())), "HD");
        assert_eq!(text.get("plain").unwrap(), PLANT);

        // Some releases lack these, and then say so.
        binary.call(&Frame::store(op::SET, "two words", PLANT));
        for flags in ["c", "E9", "N30 MA", "s", "I C1", "x", "MP", "k O1 T-1"] {
            let reply = text.ask(&format!("ms other {} {flags}\r\n{PLANT}", PLANT.len()));
            assert_eq!(text.ask("mn"), "MN", "{release:?} answers {flags} with {reply} and more");
        }
        text.ask(&format!("ms b3RoZXI= {} b\r\n{PLANT}", PLANT.len()));
        assert_eq!(cluster.server("a").client().get("planted"), None, "{release:?}");
        assert_eq!(cluster.proxy.logged("requests failed"), 0, "{release:?}");
    }
}

#[test]
#[ignore = "run by `make test-versions`"]
fn old_server_gets_one_warning_and_its_clients_the_cause() {
    let cluster = alone(Release::Oldest);
    let mut client = cluster.client();
    for _ in 0..3 {
        let reply = client.ask("mg dHdvIHdvcmRz b v");
        assert_eq!(reply, "SERVER_ERROR not supported: this request needs memcached 1.6.13");
    }
    cluster.proxy.wait_for("server is older than 1.6.13 version=1.6.9");
    assert_eq!(cluster.proxy.logged("server is older than 1.6.13"), 1);
}

#[test]
#[ignore = "run by `make test-versions`"]
fn sweep_carries_every_item_between_any_two_releases() {
    for (from, to) in pairs() {
        let mut cluster = before_edit(Memcached::of(from, &[]), Memcached::of(to, &[]), "100ms");
        let (mut client, mut keys) = (cluster.client(), keys(200));
        keys.extend(["noreply", "OK", "END", "%41"].map(String::from));
        client.set_all(&keys, PLANT);
        assert_eq!(client.ask("set marked 7 1000 1\r\nx"), "STORED");
        edit(&mut cluster);
        cluster.proxy.wait_for("handover finished");

        let mut newcomer = cluster.server("b").client();
        assert_eq!(newcomer.count(&keys, PLANT), keys.len(), "{from:?} to {to:?}");
        assert_eq!(newcomer.retrieve("get marked")[0].flags, 7);
        assert_eq!(newcomer.get("planted"), None);
        client.assert_ttl("marked", 1000);
        assert_eq!(cluster.server("a").client().get_all(&keys), []);
        assert_eq!(cluster.proxy.logged("server ejected"), 0);
    }
}

#[test]
#[ignore = "run by `make test-versions`"]
fn malformed_request_gets_the_newest_releases_reply_on_every_release() {
    let newest = Memcached::of(Release::Newest, &[]);
    for release in Release::ALL {
        let cluster = alone(release);
        for request in ["ms k 1 F4294967297\r\nx", "mg k Tsoon", "incr k -1", "md k Ex", "touch k"]
        {
            let request = format!("{request}\r\n");
            let expected = newest.client().ask(request.trim_end());
            assert!(expected.starts_with("CLIENT_ERROR "), "{request:?}");
            assert_eq!(cluster.client().exchange(&request), expected + "\r\n", "{request:?}");
        }
        assert_eq!(cluster.client().get("k"), None);
    }
}

#[test]
#[ignore = "run by `make test-versions`"]
fn server_that_is_upgraded_in_place_is_spoken_to_in_its_new_dialect() {
    let mut cluster =
        Cluster::of(vec![Memcached::of(Release::Oldest, &[])], |pool| pool.quick_health());
    for (release, reply) in [(Release::Newest, "HD c5"), (Release::Oldest, "SERVER_ERROR not")] {
        assert_eq!(cluster.client().ask("ms k 1\r\nx"), "HD");
        cluster.server_mut("a").release = release;
        cluster.server_mut("a").restart();
        cluster.proxy.wait_for("server is a new process");
        eventually("it serves", || cluster.client().try_set("k", "x") == "STORED");
        let answer = cluster.client().ask(&format!("ms k {} c E5\r\n{PLANT}", PLANT.len()));
        assert!(answer.starts_with(reply), "{answer}");
        assert_eq!(cluster.server("a").client().get("planted"), None);
    }
}

#[test]
#[ignore = "run by `make test-versions`"]
fn key_that_an_old_server_cannot_be_asked_about_does_not_hold_up_the_sweep() {
    let mut cluster = before_edit(Memcached::of(Release::Oldest, &[]), Memcached::start(), "100ms");
    let stored = cluster.server("a").client().call(&Frame::store(op::SET, "two words", "x"));
    assert_eq!(stored.status, 0);
    cluster.client().set("k", "x");
    edit(&mut cluster);
    cluster.proxy.wait_for("handover finished keys_moved=1");
}

#[test]
fn twemproxy_is_sent_nothing_that_it_hangs_up_on() {
    let (server, port, stats_port) = (Memcached::start(), Port::claim(), Port::claim());
    let mut file = NamedTempFile::new().unwrap();
    write!(file, "main:\n  listen: {}\n  servers:\n   - {}:1\n", port.address(), server.address())
        .unwrap();
    let mut command = tool("nutcracker");
    command.args(["-o", "/dev/null", "-a", "127.0.0.1", "-s", &stats_port.number().to_string()]);
    let _twemproxy = Process::spawn(command.arg("-c").arg(file.path()));
    eventually("twemproxy listens", || Client::try_connect(&port.address()).is_ok());

    let proxy = Proxy::start(&Pool::new([port.address()]).set("hot_key_ttl", "1h"));
    let mut client = proxy.client();
    assert_eq!(proxy.client().call(&Frame::store(op::SET, "k", "x")).status, 0);
    for request in ["delete noreply", "set a\rb 0 0 1\r\nx", "gat 0 k", "mg k v", "ms k 1\r\ny"] {
        client.exchange(&format!("{request}\r\n"));
        assert_eq!(client.get("k").unwrap(), "x", "after {request:?}");
    }
    // It cannot tell an item's TTL, so a hot key is read from it every time.
    let burst = vec!["k".to_owned(); 200];
    for value in ["y", "z"] {
        server.client().set("k", value);
        assert_eq!(client.count(&burst, value), burst.len());
    }
    assert_eq!(proxy.logged("requests failed"), 0);
}
