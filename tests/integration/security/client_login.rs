//! Clients that must log in, by the text method or by SASL PLAIN.

use std::fs;

use super::PASSWORD;
use crate::harness::{Cluster, Frame, Login, Memcached, Pool, Proxy, op};

const REFUSED: u16 = 0x20;
const CONTINUE: u16 = 0x21;

fn start() -> (Cluster, Login) {
    let login = Login::new(PASSWORD);
    (Cluster::with(|pool| pool.auth(&login)), login)
}

fn plain(opcode: u8, token: &str) -> Frame {
    Frame::new(opcode, "PLAIN").value(token)
}

#[test]
fn text_login_is_answered_as_by_memcached() {
    let (cluster, login) = start();
    let server = login.server();
    let set = |token: &str| format!("set any 0 0 {}\r\n{token}", token.len());
    let requests = [
        "get k".into(),
        "version".into(),
        "stats".into(),
        "flush_all".into(),
        "mn".into(),
        "set k".into(),
        set("app wrong"),
        set("other open-sesame"),
        set("app open-sesam"),
        set("app open-sesame!"),
        set("nospace"),
        set("app open-sesame"),
        "get any".into(),
        set("app wrong"),
    ];
    let (mut ours, mut theirs) = (cluster.client(), server.client());
    for request in requests {
        assert_eq!(ours.ask(&request), theirs.ask(&request), "{request:?}");
    }
}

#[test]
fn nothing_reaches_a_server_before_the_login_nor_the_login_itself() {
    let login = Login::new(PASSWORD);
    let cluster = Cluster::relayed(1, |pool| pool.auth(&login));
    cluster.relay("a").record();
    let mut client = cluster.client();
    for request in ["get k", "delete k", "mg k v", "flush_all", "set k 0 0 3\r\na b"] {
        assert!(client.ask(request).starts_with("CLIENT_ERROR "), "{request}");
    }
    for request in [Frame::store(op::SET, "k", "x"), Frame::new(op::FLUSH, "")] {
        let mut binary = cluster.client();
        assert_eq!(binary.call(&request).status, REFUSED);
        assert_eq!(binary.rest(), b"");
    }
    assert_eq!(login.enter(client).ask("delete last"), "NOT_FOUND");
    assert_eq!(cluster.relay("a").recorded_requests(), "delete last\r\n");
}

#[test]
fn requests_right_behind_a_login_are_served_however_the_bytes_are_split() {
    let (cluster, _login) = start();
    let text = b"set x 0 0 15\r\napp open-sesame\r\nset k 0 0 1\r\nv\r\nget k\r\nquit\r\n";
    let binary = [
        plain(op::SASL_AUTH, "\0app\0open-sesame"),
        Frame::new(op::GET, "k"),
        Frame::new(op::QUITQ, ""),
    ];
    let binary: Vec<u8> = binary.iter().flat_map(Frame::encode).collect();
    for seed in 0..20 {
        let replies = cluster.client().converse(text, seed);
        assert_eq!(replies, b"STORED\r\nSTORED\r\nVALUE k 0 1\r\nv\r\nEND\r\n");
        let replies = Frame::decode_all(&cluster.client().converse(&binary, seed));
        let values: Vec<_> = replies.iter().map(|reply| &reply.value[..]).collect();
        assert_eq!(values, [&b"Authenticated"[..], b"v"]);
    }
}

#[test]
fn sasl_offers_plain_and_admits_only_the_right_password() {
    let (cluster, _login) = start();
    let mut client = cluster.client();
    assert!(client.call(&Frame::new(op::VERSION, "")).value.starts_with(b"1.6."));
    let offer = client.call(&Frame { opaque: 7, ..Frame::new(op::SASL_LIST_MECHS, "") });
    assert_eq!((offer.opaque, &offer.value[..]), (7, &b"PLAIN"[..]));
    for token in ["\0app\0wrong", "\0other\0open-sesame", "app\0open-sesame", "\0\0", "\0app\0"] {
        assert_eq!(client.call(&plain(op::SASL_AUTH, token)).status, REFUSED, "{token:?}");
    }
    assert_eq!(client.call(&Frame::new(op::SASL_AUTH, "CRAM-MD5")).status, REFUSED);
    assert_eq!(client.call(&plain(op::SASL_AUTH, "")).status, CONTINUE);
    assert_eq!(client.call(&plain(op::SASL_STEP, "app\0app\0open-sesame")).status, 0);
    assert_eq!(client.call(&Frame::store(op::SET, "k", "x")).status, 0);
}

#[test]
fn client_that_keeps_failing_or_sends_too_much_is_disconnected_and_logged_once() {
    let (cluster, login) = start();
    let mut client = cluster.client();
    for _ in 0..16 {
        assert_eq!(client.try_set("x", "app wrong"), "CLIENT_ERROR authentication failure");
    }
    assert_eq!(client.rest(), b"");

    let mut huge = Frame::new(op::SASL_AUTH, "PLAIN").encode();
    huge[8] = 0x7f;
    for request in [b"set x 0 0 1000000\r\n".to_vec(), vec![b'x'; 1000], huge] {
        let mut client = cluster.client();
        client.send(request);
        assert!(client.rest().len() < 100);
    }
    assert_eq!(cluster.proxy.logged("client not admitted"), 1);
    assert_eq!(login.enter(cluster.client()).stat("total_connections"), 1);
}

#[test]
fn new_password_applies_to_new_clients_after_a_reload() {
    let (cluster, login) = start();
    let mut early = login.enter(cluster.client());
    fs::write(login.path(), "another").unwrap();
    cluster.proxy.reload(&cluster.pool);
    let attempt = |token| cluster.client().try_set("x", token) == "STORED";
    assert_eq!(["app open-sesame", "app another"].map(attempt), [false, true]);
    early.set("k", "still connected");
}

#[test]
fn password_comes_from_the_environment() {
    let server = Memcached::start();
    let pool = Pool::new([server.address()]).set("auth.username", Login::USER);
    let pool = pool.set("auth.password_env", "CACHE_PASSWORD");
    let proxy = Proxy::start_with(&pool, &[("CACHE_PASSWORD", PASSWORD)]);
    let mut client = proxy.client();
    assert_eq!(client.ask("get k"), "CLIENT_ERROR unauthenticated");
    assert_eq!(Login::new(PASSWORD).enter(client).get("k"), None);
}
