//! What the admin port refuses, and that it goes on answering others meanwhile.

use super::Admin;
use crate::harness::Client;

#[test]
fn only_reading_is_allowed() {
    let (admin, _cluster) = Admin::cluster(|pool| pool);
    for method in ["POST", "PUT", "DELETE"] {
        let reply =
            admin.exchange(&format!("{method} / HTTP/1.1\r\nContent-Length: 9999999999\r\n\r\n"));
        assert!(reply.starts_with("HTTP/1.1 405") && reply.contains("allow: GET, HEAD"), "{reply}");
    }
    let head = admin.exchange("HEAD /metrics HTTP/1.0\r\n\r\n");
    assert!(head.contains(" 200 ") && head.ends_with("\r\n\r\n"), "{head}");
    assert_eq!(admin.get("/healthz?from=probe").0, 200);
    let (status, body) = admin.get("/no/%3Csuch%3E/page");
    assert!(status == 404 && !body.contains("such"), "{body}");
}

#[test]
fn a_request_that_is_too_long_or_is_not_http_is_refused() {
    let (admin, _cluster) = Admin::cluster(|pool| pool);
    let with_cookie =
        |size| format!("GET /healthz HTTP/1.1\r\nCookie: {}\r\n\r\n", "x".repeat(size));
    assert!(admin.exchange(&with_cookie(16_000)).starts_with("HTTP/1.1 200"));
    assert!(admin.exchange(&with_cookie(16_400)).starts_with("HTTP/1.1 431"));
    assert!(admin.exchange("get key\r\n").starts_with("HTTP/1.1 400"));
    assert_eq!(admin.get("/healthz").0, 200);
}

#[test]
fn idle_connections_are_few_and_keep_no_probe_out() {
    let (admin, cluster) = Admin::cluster(|pool| pool);
    let before = cluster.proxy.process.open_descriptors();
    let mut idle: Vec<_> = (0..100).map(|_| Client::connect(&admin.address())).collect();
    assert_eq!(admin.get("/readyz").0, 200);
    // Sixteen, and what a proxy that has just started may still open for itself.
    assert!(cluster.proxy.process.open_descriptors() <= before + 16 + 8);
    assert_eq!(idle[0].rest(), b"");
}

#[test]
fn a_request_that_never_ends_is_cut_off() {
    let (admin, _cluster) = Admin::cluster(|pool| pool);
    let mut slow = Client::connect(&admin.address());
    slow.send("GET /metrics HTTP/1.1\r\nHost: loc");
    assert_eq!(admin.get("/metrics").0, 200);
    assert_eq!(slow.rest(), b"");
}
