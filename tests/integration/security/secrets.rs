//! What `check` says of security settings, and that no secret is ever shown.

use std::{
    fmt::Display,
    fs,
    io::{BufRead, BufReader, Write},
    thread,
};

use tempfile::NamedTempFile;

use crate::harness::{Authority, Frame, Listener, Login, Pool, Proxy, mcring, op};

const SECRET: &str = "hunter2hunter2";

/// Whether `mcring check` accepts the file, and all that it prints.
fn check(file: impl Display) -> (bool, String) {
    let path = NamedTempFile::new().unwrap();
    fs::write(&path, file.to_string()).unwrap();
    let output = mcring().args(["check", "--config"]).arg(path.path()).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn pool() -> Pool {
    Pool::new(["127.0.0.1:11212".into()])
}

#[test]
fn check_warns_of_an_open_listener_and_of_unverified_tls() {
    let (authority, login) = (Authority::new(), Login::new(SECRET));
    let identity = authority.issue("cache.example");
    let open = pool().set("listen", "0.0.0.0:11211");
    let cases = [
        (open.clone(), Some("no authentication")),
        (open.clone().tls(&identity), Some("no authentication")),
        (pool().set("listen", "[::]:11211"), Some("no authentication")),
        (pool().set("server_tls.verify", false), Some("verify is off")),
        (open.clone().auth(&login), None),
        (open.tls(&identity).set("tls.client_ca", authority.path()), None),
        (pool().set("listen", "unix:/run/mcring.sock"), None),
        (pool(), None),
    ];
    for (pool, warning) in cases {
        let (valid, output) = check(&pool);
        assert!(valid && output.contains("warning") == warning.is_some(), "{pool}{output}");
        assert!(output.contains(warning.unwrap_or_default()), "{output}");
    }
}

#[test]
fn check_names_what_is_wrong_with_a_secret_and_never_shows_it() {
    let (authority, login) = (Authority::new(), Login::new(SECRET));
    let [identity, other] = [(); 2].map(|()| authority.issue("cache.example"));
    let key = fs::read_to_string(&identity.key).unwrap();
    let (two_lines, cut_key) = (Login::new(&format!("{SECRET}\nmore")), Login::new(&key[..120]));
    let two_words = Login::new(&format!("{SECRET} more"));
    let (user, tls) = (|| pool().set("auth.username", "app"), || pool().tls(&identity));
    let cases = [
        (user().set("auth.password", SECRET), "password_file or password_env"),
        (user().set("auth.password_file", SECRET), "cannot read"),
        (user().set("auth.password_env", SECRET), "not set"),
        (pool().set("auth", format!("app:{SECRET}")), "expected a table"),
        (pool().server_auth(&two_words), "holds a space"),
        (pool().auth(&two_lines), "one line"),
        (user().set("auth.password_file", "/dev/null"), "empty"),
        (pool().server("a", &format!("app:{SECRET}@cache.example"), 1), "server_auth"),
        (tls().set("tls.key", key.clone()), "not its contents"),
        (tls().set("tls.cert", key.clone()), "not its contents"),
        (tls().set("tls.key", cut_key.path()), "PEM private key"),
        (tls().set("tls.key", other.key.clone()), "not the key"),
        (tls().set("tls.cert", identity.key.clone()), "PEM certificates"),
        (pool().set("server_tls.ca", login.path()), "PEM certificates"),
        (pool().set("server_tls.ca", key.clone()), "not its contents"),
    ];
    let unquoted = (format!("{}auth.password_env = {SECRET}\n", user()), "invalid TOML");
    let files = cases.map(|(pool, advice)| (pool.to_string(), advice));
    for (file, advice) in files.into_iter().chain([unquoted]) {
        let (valid, output) = check(file);
        assert!(!valid && output.contains(advice), "{advice}: {output}");
        assert!(!output.contains(SECRET) && !output.contains(&key[70..90]), "{output}");
    }
}

/// Wants a login, and quotes the one that it refuses.
fn echoing_server() -> Listener {
    Listener::start(|stream| {
        thread::spawn(move || {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            for line in lines.filter(|line| !line.starts_with("set ")) {
                (&stream).write_all(format!("CLIENT_ERROR {line}\r\n").as_bytes()).ok();
            }
        });
    })
}

#[test]
fn no_password_is_in_the_fullest_log_or_in_any_reply() {
    let login = Login::new(SECRET);
    let (server, echo) = (login.server(), echoing_server());
    let pool = Pool::new([server.address(), echo.address()]).quick_health();
    let pool = pool.auth(&login).server_auth(&login);
    let proxy = Proxy::start_with(&pool, &[("MCRING_LOG_LEVEL", "trace")]);
    proxy.wait_for("server ejected server=b");

    let mut shown = proxy.client().try_set(SECRET, &format!("{SECRET} {SECRET}"));
    shown += &proxy.client().ask(SECRET);
    let sasl = Frame::new(op::SASL_AUTH, SECRET).value(format!("\0app\0{SECRET}"));
    shown += &String::from_utf8_lossy(&proxy.client().call(&sasl).value);
    shown += &login.enter(proxy.client()).exchange("stats\r\nstats settings\r\n");
    proxy.reload(pool.clone().set("timeout", "10s"));
    proxy.save(pool.set("auth.password", SECRET));
    proxy.wait_for("reload refused");
    shown += &proxy.log();
    assert!(!shown.contains(SECRET), "{shown}");
}
