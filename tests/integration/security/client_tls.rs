//! TLS on a pool's listener.

use std::{
    fs,
    io::{Read, Write},
    net::Shutdown,
    time::{Duration, Instant},
};

use rustls::version::{TLS12, TLS13};

use super::{PASSWORD, assert_carries_heavy_traffic, noise};
use crate::harness::{Authority, Cluster, Frame, Identity, Login, Pool, Signal, eventually, op};

fn start(settings: impl FnOnce(Pool, &Authority) -> Pool) -> (Cluster, Authority, Identity) {
    let authority = Authority::new();
    let identity = authority.issue("127.0.0.1");
    (Cluster::with(|pool| settings(pool.tls(&identity), &authority)), authority, identity)
}

#[test]
fn large_values_and_deep_pipelines_pass_in_both_versions() {
    let (cluster, authority, _identity) = start(|pool, _| pool);
    for version in [&TLS12, &TLS13] {
        let tls = authority.client_of(&[version], None);
        assert_carries_heavy_traffic(&mut tls.connect(&cluster.proxy.address()));
        let mut binary = tls.connect(&cluster.proxy.address());
        assert_eq!(binary.call(&Frame::new(op::GET, "key:8")).value.len(), 1_000_000);
    }
}

#[test]
fn client_that_reads_late_and_has_stopped_sending_gets_every_reply() {
    let (cluster, authority, _identity) = start(|pool, _| pool);
    let (tls, value) = (authority.client(None), noise(500_000));
    let mut other = tls.connect(&cluster.proxy.address());
    other.set("k", &value);

    let mut late = tls.stream(&cluster.proxy.address());
    late.write_all("get k\r\n".repeat(40).as_bytes()).unwrap();
    late.conn.send_close_notify();
    late.flush().unwrap();
    // The socket holds far less than the replies, so the proxy is left with encrypted bytes.
    eventually("replies are written", || other.stat("bytes_written") > 1_000_000);
    let mut replies = String::new();
    late.read_to_string(&mut replies).expect("the end is announced");
    assert!(replies == format!("VALUE k 0 500000\r\n{value}\r\nEND\r\n").repeat(40));
}

#[test]
fn request_and_end_of_stream_that_come_with_the_handshake_are_both_seen() {
    let (cluster, authority, _identity) = start(|pool, _| pool);
    for announced in [true, false] {
        let mut stream = authority.client(None).stream(&cluster.proxy.address());
        let (session, socket) = (&mut stream.conn, &mut stream.sock);
        session.writer().write_all(b"set k 0 0 1\r\nx\r\nget k\r\n").unwrap();
        session.write_tls(socket).unwrap();
        while session.is_handshaking() {
            session.read_tls(socket).unwrap();
            session.process_new_packets().unwrap();
        }
        if announced {
            session.send_close_notify();
        }
        session.write_tls(socket).unwrap();
        if !announced {
            socket.shutdown(Shutdown::Write).unwrap();
        }
        let mut replies = String::new();
        stream.read_to_string(&mut replies).unwrap();
        assert_eq!(replies, "STORED\r\nVALUE k 0 1\r\nx\r\nEND\r\n");
    }
}

#[test]
fn plain_text_and_a_damaged_record_end_only_their_own_connections() {
    let (cluster, authority, _identity) = start(|pool, _| pool);
    let mut good = authority.client(None).connect(&cluster.proxy.address());
    let mut plain = cluster.client();
    plain.send("set k 0 0 1\r\nx\r\n");
    assert!(!plain.rest().starts_with(b"STORED"));
    assert!(cluster.proxy.wait_for("client not admitted").contains("TLS handshake failed"));

    let mut damaged = authority.client(None).stream(&cluster.proxy.address());
    damaged.write_all(b"set k 0 0 1\r\n").unwrap();
    damaged.sock.write_all(&[&[23, 3, 3, 0, 32][..], &[0; 32]].concat()).unwrap();
    assert!(damaged.read(&mut [0]).is_err());
    assert_eq!(good.get("k"), None);
    eventually("only one client is left", || good.stat("curr_connections") == 1);
}

#[test]
fn client_ca_admits_only_its_own_current_certificates() {
    let (cluster, authority, _identity) = start(|pool, ca| pool.set("tls.client_ca", ca.path()));
    let (own, foreign) = (authority.issue("app.example"), Authority::new().issue("app.example"));
    let expired = authority.issue_with("app.example", |certificate| {
        certificate.not_after = rcgen::date_time_ymd(2001, 1, 1);
    });
    for version in [&TLS12, &TLS13] {
        let served = [Some(&own), Some(&foreign), Some(&expired), None].map(|identity| {
            authority.client_of(&[version], identity).is_served(&cluster.proxy.address())
        });
        assert_eq!(served, [true, false, false, false]);
    }
}

#[test]
fn rotated_certificate_serves_new_clients_and_a_half_rotated_one_does_not() {
    let (cluster, old, identity) = start(|pool, _| pool);
    let (new, address) = (Authority::new(), cluster.proxy.address());
    let (next, mut early) = (new.issue("127.0.0.1"), old.client(None).connect(&address));
    let served = || [&old, &new].map(|authority| authority.client(None).is_served(&address));

    fs::copy(&next.cert, &identity.cert).unwrap();
    assert!(cluster.proxy.wait_for("certificates refused").contains("not the key"));
    assert_eq!(served(), [true, false]);

    identity.rotate_to(&next);
    cluster.proxy.wait_for("certificates reloaded table=tls");
    assert_eq!(served(), [false, true]);
    early.set("k", "still connected");
    assert_eq!(cluster.proxy.logged("certificates refused"), 1);
}

#[test]
fn rotated_client_ca_applies_at_once_on_sighup() {
    let (cluster, server_side, _identity) = start(|pool, _| pool);
    let (old, new, address) = (Authority::new(), Authority::new(), cluster.proxy.address());
    let served = || {
        [&old, &new].map(|ca| server_side.client(Some(&ca.issue("a.example"))).is_served(&address))
    };
    cluster.proxy.reload(cluster.pool.clone().set("tls.client_ca", old.path()));
    assert_eq!(served(), [true, false]);

    fs::copy(new.path(), old.path()).unwrap();
    cluster.proxy.process.signal(Signal::HUP);
    eventually("the new authority counts", || served() == [false, true]);
}

#[test]
fn edit_that_names_a_missing_certificate_changes_nothing() {
    let (cluster, authority, _identity) = start(|pool, _| pool);
    cluster.proxy.save(cluster.pool.clone().set("tls.cert", "absent.pem"));
    assert!(cluster.proxy.wait_for("reload refused").contains("absent.pem"));
    assert!(authority.client(None).is_served(&cluster.proxy.address()));
}

#[test]
fn handshake_and_login_have_a_deadline_that_admitted_clients_do_not() {
    let login = Login::new(PASSWORD);
    let (cluster, authority, _identity) = start(|pool, _| pool.auth(&login));
    let connect = || authority.client(None).connect(&cluster.proxy.address());
    let (mut admitted, start) = (login.enter(connect()), Instant::now());
    let (silent, mut halfway, mut anonymous) = (cluster.client(), cluster.client(), connect());
    halfway.send([22, 3, 1, 1, 0]);
    anonymous.send("set login 0 0 15\r\napp");
    login.enter(connect()).set("k", "served meanwhile");

    for mut client in [silent, halfway, anonymous] {
        assert_eq!(client.rest(), b"");
        assert!(start.elapsed() >= Duration::from_secs(10));
    }
    assert!(cluster.proxy.wait_for("client not admitted").contains("in time"));
    assert_eq!(admitted.get("k").unwrap(), "served meanwhile");
}

#[test]
fn unfinished_handshake_does_not_hold_up_shutdown() {
    let (mut cluster, authority, _identity) = start(|pool, _| pool);
    let _silent = cluster.client();
    let mut client = authority.client(None).connect(&cluster.proxy.address());
    client.set("k", "value");
    cluster.proxy.process.signal(Signal::TERM);
    assert!(cluster.proxy.process.wait().success());
    assert_eq!((cluster.proxy.logged("in time"), client.rest()), (0, vec![]));
}
