//! Logging in to servers that were started with `-Y`.

use super::PASSWORD;
use crate::harness::{Frame, Login, Memcached, Pool, Proxy, op};

#[test]
fn clients_need_no_login_of_their_own_and_may_speak_binary() {
    let login = Login::new(PASSWORD);
    let server = login.server();
    let proxy = Proxy::start(&Pool::new([server.address()]).server_auth(&login));
    proxy.client().set("k", "value");
    assert_eq!(proxy.client().call(&Frame::new(op::GET, "k")).value, b"value");
    assert_eq!(login.enter(server.client()).get("k").unwrap(), "value");
}

#[test]
fn missing_or_wrong_login_ejects_the_server_until_an_edit_corrects_it() {
    let (right, wrong) = (Login::new(PASSWORD), Login::new("wrong"));
    let server = right.server();
    let pool = || Pool::new([server.address()]).quick_health();
    for pool in [pool(), pool().server_auth(&wrong)] {
        let proxy = Proxy::start(&pool);
        let ejection = proxy.wait_for("server ejected");
        assert!(ejection.contains("server_auth"), "{ejection}");
        let mut client = proxy.client();
        client.assert_fails("set k 0 0 1\r\nx");

        proxy.reload(pool.server_auth(&right));
        proxy.wait_for("server readmitted");
        client.set("k", "value");
        assert_eq!(client.ask("delete k"), "DELETED");
    }
}

#[test]
fn server_that_wants_no_login_is_not_sent_one() {
    let (login, server) = (Login::new(PASSWORD), Memcached::start());
    let proxy =
        Proxy::start(&Pool::new([server.address()]).server_auth(&login).set("fleet", false));
    assert_eq!(proxy.client().ask("delete k"), "NOT_FOUND");
    assert_eq!(server.client().stat("cmd_set"), 0);
}

#[test]
fn one_proxy_logs_in_to_another() {
    let (login, server) = (Login::new(PASSWORD), Memcached::start());
    let inner = Proxy::start(&Pool::new([server.address()]).auth(&login));
    let outer = Proxy::start(&Pool::new([inner.address()]).server_auth(&login));
    outer.client().set("k", "value");
    assert_eq!(server.client().get("k").unwrap(), "value");
    assert_eq!(inner.logged("client not admitted"), 0);
}
