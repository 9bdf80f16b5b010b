//! Real client libraries logging in. They run in `make test-clients`.

use super::PASSWORD;
use crate::{
    clients::driver,
    harness::{Authority, Cluster, Login, output_of},
};

fn assert_logs_in(file: &str, client: &str, over_tls: bool) {
    let (authority, login) = (Authority::new(), Login::new(PASSWORD));
    let identity = authority.issue("127.0.0.1");
    let cluster =
        Cluster::with(|pool| if over_tls { pool.tls(&identity) } else { pool }.auth(&login));
    let attempt = |password| {
        let mut command = driver(file);
        let port = cluster.pool.port().to_string();
        command.args([client, &port, Login::USER, password, &authority.path()]);
        command
    };
    assert!(!attempt("wrong").output().unwrap().status.success());
    assert!(cluster.proxy.wait_for("client not admitted").contains("wrong user name or password"));
    output_of(&mut attempt(PASSWORD));
}

#[test]
#[ignore = "needs the client libraries; run `make test-clients`"]
fn pymemcache_logs_in_by_text_over_tls() {
    assert_logs_in("guarded.py", "pymemcache", true);
}

#[test]
#[ignore = "needs the client libraries; run `make test-clients`"]
fn pylibmc_logs_in_by_sasl() {
    assert_logs_in("guarded.py", "pylibmc", false);
}

#[test]
#[ignore = "needs the client libraries; run `make test-clients`"]
fn dalli_logs_in_by_sasl_over_tls() {
    assert_logs_in("guarded.rb", "dalli", true);
}
