//! The files and spellings of format version 1 give the settings that they gave when it was released.
//!
//! Settings are compared one by one, under their names in the file. When a field changes its type, change how
//! [`settings`] prints it, and never the record in `tests/formats/1`. What `discovery` means is pinned through
//! `mcring check`.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    thread,
};

use super::{Config, OnEject, PoolConfig, ReadErrors};
use crate::placement::Kind;

const FORMAT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/1");

type Settings = BTreeMap<String, String>;

fn read(name: &str) -> String {
    fs::read_to_string(Path::new(FORMAT).join(name)).unwrap()
}

/// Every setting of a file that lies among the examples, with their folder left out of paths.
fn settings(file: impl AsRef<[u8]>) -> Settings {
    let folder = format!("{FORMAT}/examples/");
    let config = Config::parse(file.as_ref(), &Path::new(&folder).join("mcring.toml"))
        .unwrap_or_else(|error| panic!("{error}\n{}", String::from_utf8_lossy(file.as_ref())));
    let mut all = BTreeMap::new();
    let mut add = |key: String, value: String| all.insert(key, value.replace(&folder, "./"));
    for (key, value) in of_process(&config) {
        add(key.into(), value);
    }
    for pool in &config.pools {
        for (key, value) in of_pool(pool).into_iter().chain(of_security(pool)) {
            add(format!("pools.{}.{key}", pool.name), value);
        }
    }
    all
}

fn optional(value: Option<impl ToString>) -> String {
    value.map_or("none".into(), |value| value.to_string())
}

fn list(items: impl Iterator<Item = String>) -> String {
    format!("[{}]", items.collect::<Vec<_>>().join(", "))
}

fn of_process(config: &Config) -> Vec<(&'static str, String)> {
    let threads = match config.threads == thread::available_parallelism().unwrap().get().min(4) {
        true => "the CPUs, at most 4".into(),
        false => config.threads.to_string(),
    };
    vec![
        ("threads", threads),
        ("buffer_budget", config.buffer_budget.to_string()),
        ("max_clients", config.max_clients.to_string()),
        ("shutdown_grace", format!("{}s", config.shutdown_grace.as_secs_f64())),
        ("reuse_port", config.reuse_port.to_string()),
        ("dns.name_servers", list(config.name_servers.iter().map(ToString::to_string))),
        ("admin.listen", optional(config.admin.as_ref().map(|admin| &admin.listen))),
        ("admin.hot_keys", config.admin.as_ref().is_some_and(|admin| admin.hot_keys).to_string()),
    ]
}

fn of_pool(pool: &PoolConfig) -> Vec<(&'static str, String)> {
    let PoolConfig { scheme, health, journal, .. } = pool;
    let servers = pool.servers.iter().map(|server| {
        let role = if server.named { "named" } else { "placed as" };
        format!("{} {role} {} with weight {}", server.address, server.label, server.weight)
    });
    let points = match scheme.kind {
        Kind::Ring { points_per_weight, .. } => Some(points_per_weight),
        _ => None,
    };
    let read_errors = [(ReadErrors::Miss, "miss"), (ReadErrors::Error, "error")];
    let on_eject = [(OnEject::Rehash, "rehash"), (OnEject::Fail, "fail")];
    vec![
        ("listen", optional(pool.listen.as_ref())),
        ("socket_mode", optional(pool.socket_mode.map(|mode| format!("{mode:o}")))),
        ("servers", list(servers)),
        ("placement", scheme.kind.name().into()),
        ("points_per_weight", optional(points)),
        ("hash", optional(scheme.kind.hash().map(|hash| hash.name()))),
        ("hash_tag", optional(scheme.hash_tag)),
        ("timeout", format!("{}s", pool.timeout.as_secs_f64())),
        ("connections", pool.connections.to_string()),
        ("max_value_size", pool.max_value_size.to_string()),
        ("read_errors", word(&pool.read_errors, &read_errors)),
        ("allow_flush", pool.allow_flush.to_string()),
        ("handover", format!("{}s", pool.handover.as_secs_f64())),
        ("sweep_rate", pool.sweep_rate.to_string()),
        ("shared_servers", pool.shared_servers.to_string()),
        ("health.interval", format!("{}s", health.interval.as_secs_f64())),
        ("health.eject_after", health.eject_after.to_string()),
        ("health.readmit_after", health.readmit_after.to_string()),
        ("health.on_eject", word(&health.on_eject, &on_eject)),
        ("journal.max_size", journal.max_size.to_string()),
        ("journal.flush_on_overflow", journal.flush_on_overflow.to_string()),
        ("journal.stand_in_ttl", format!("{}s", journal.stand_in_ttl.as_secs_f64())),
    ]
}

/// Not a `match`, which a new variant would break.
fn word<T: PartialEq>(value: &T, words: &[(T, &str)]) -> String {
    optional(words.iter().find(|(known, _)| known == value).map(|(_, word)| word))
}

fn of_security(pool: &PoolConfig) -> Vec<(&'static str, String)> {
    let path = |path: Option<&PathBuf>| optional(path.map(|path| path.display()));
    let tls = pool.tls.as_ref().map(|tls| {
        let (cert, key) = (tls.cert.display(), tls.key.display());
        format!("cert {cert}, key {key}, client_ca {}", path(tls.client_ca.as_ref()))
    });
    let server_tls = pool.server_tls.as_ref().map(|tls| {
        let (cert, key) = tls.identity.as_ref().map(|(cert, key)| (cert, key)).unzip();
        let [ca, cert, key] = [tls.ca.as_ref(), cert, key].map(path);
        let name = optional(tls.server_name.as_ref());
        format!("ca {ca}, cert {cert}, key {key}, server_name {name}, verify {}", tls.verify)
    });
    let [auth, server_auth] = [&pool.auth, &pool.server_auth].map(|login| {
        login.as_ref().map(|login| {
            let password = login.password.expose().escape_ascii();
            format!("username {}, password {password}", login.username)
        })
    });
    let tables =
        [("tls", tls), ("server_tls", server_tls), ("auth", auth), ("server_auth", server_auth)];
    tables.map(|(key, table)| (key, optional(table))).into()
}

/// A test cannot safely set a variable of its own process, so `password_env` is pinned through the binary.
fn example(name: &str) -> String {
    read(&format!("examples/{name}"))
        .replace("password_env = \"CACHE_PASSWORD\"", "password_file = \"app.password\"")
}

/// The file that has these lines, which semicolons separate, and what else a pool needs.
fn file_with(lines: &str) -> String {
    let mut file = lines.replace("; ", "\n");
    if !lines.contains("main.listen") {
        file += "\npools.main.listen = '127.0.0.1:11211'";
    }
    if !lines.contains("main.servers") && !lines.contains("main.discovery") {
        file += "\npools.main.servers = ['cache.example']";
    }
    file
}

/// Checks a record whose lines read `question => setting = value`.
#[track_caller]
fn assert_kept(record: &str, file_of: impl Fn(&str) -> String) {
    let (record, mut files) = (read(record), BTreeMap::new());
    for line in record.lines() {
        let (question, answer) = line.split_once(" => ").unwrap();
        let (key, value) = answer.split_once(" = ").unwrap();
        let settings = files.entry(question).or_insert_with(|| settings(file_of(question)));
        assert_eq!(settings.get(key).map(String::as_str), Some(value), "{key} of {question}");
    }
    assert!(!files.is_empty());
}

#[test]
fn example_files_keep_every_value_and_default() {
    assert_kept("settings.txt", example);
}

#[test]
fn every_setting_keeps_its_name_its_spellings_and_its_range() {
    assert_kept("spellings.txt", file_with);
}

#[test]
fn a_file_means_the_same_in_every_encoding() {
    let file = example("reference.toml");
    let marked = format!("\u{feff}{}", file.replace('\n', "\r\n"));
    for text in [&file, &marked] {
        let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        for bytes in [text.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            assert_eq!(settings(bytes), settings(&file));
        }
    }
}
