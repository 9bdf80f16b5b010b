//! What valid files mean. The messages for invalid ones are tested through the binary.

use std::{fs, path::Path, time::Duration};

use super::{file::schema, *};

const POOL: &str = "[pools.main]\nlisten = '127.0.0.1:11211'\n";

fn parse(toml: &str) -> Config {
    Config::parse(toml.as_bytes(), Path::new("/etc/mcring/pool.toml")).unwrap()
}

fn pool(settings: &str) -> PoolConfig {
    parse(&format!("{POOL}{settings}")).pools.remove(0)
}

#[test]
fn the_reference_file_states_the_defaults() {
    let mut reference = parse(include_str!("../../config/reference.toml"));
    let minimal = parse(include_str!("../../config/minimal.toml"));
    reference.admin = None;
    reference.pools[0].servers.clone_from(&minimal.pools[0].servers);
    assert_eq!(reference, minimal);
}

#[test]
fn the_reference_file_and_the_manual_name_every_setting() {
    let keys =
        [schema::TOP, schema::POOL, schema::DISCOVERY, schema::HEALTH, schema::JOURNAL].concat();
    for text in
        [include_str!("../../config/reference.toml"), include_str!("../../docs/configuration.md")]
    {
        let words: Vec<&str> = text.split(|c: char| !c.is_alphanumeric() && c != '_').collect();
        assert_eq!(keys.iter().find(|key| !words.contains(key)), None);
    }
}

#[test]
fn flags_give_the_same_settings_as_a_file() {
    let flags = Config::from_flags("127.0.0.1", &["a.example".into(), "[::1]:11212=2.5".into()]);
    let file =
        format!("{POOL}servers = ['a.example', {{ address = '[::1]:11212', weight = 2.5 }}]");
    assert_eq!(flags.unwrap(), parse(&file));
}

#[test]
fn every_setting_reaches_its_field() {
    let config = parse(
        "threads = 3\nbuffer_budget = '1GiB'\nmax_clients = 7\nshutdown_grace = '9s'\nreuse_port = true
        dns.name_servers = ['127.0.0.1', '[::1]:5353']
        admin = { listen = 'localhost', hot_keys = true }
        [pools.main]
        listen = 'unix:run/main.sock'\nsocket_mode = '0660'\ndiscovery.srv = '_mc._tcp.cache.example'
        timeout = '1.5s'\nconnections = 4\nmax_value_size = '2m'\nread_errors = 'error'\nallow_flush = false
        handover = 0\nsweep_rate = 5\nshared_servers = true\npoints_per_weight = 10\nhash_tag = '$$'
        discovery.grace = '90s'\nfleet = 'shop'\nfleet_wait = '2m'
        health = { interval = '20ms', eject_after = 6, readmit_after = 8, on_eject = 'fail' }
        journal = { max_size = 4096, flush_on_overflow = false, stand_in_ttl = '1h' }
        tls = { cert = 'c.pem', key = '/k.pem', client_ca = 'ca.pem' }
        server_tls = { cert = '/c', key = '/k', server_name = 'cache.example', verify = false }",
    );
    assert_eq!((config.threads, config.buffer_budget, config.max_clients), (3, 1 << 30, 7));
    assert_eq!((config.shutdown_grace.as_secs(), config.reuse_port), (9, true));
    assert_eq!(format!("{:?}", config.name_servers), "[127.0.0.1:53, [::1]:5353]");
    let admin = config.admin.unwrap();
    assert_eq!((admin.listen.to_string(), admin.hot_keys), ("localhost:9211".into(), true));

    let pool = &config.pools[0];
    assert_eq!(pool.listen.as_ref().unwrap().to_string(), "unix:/etc/mcring/run/main.sock");
    assert_eq!(pool.listen_at.to_string(), "/etc/mcring/pool.toml:9");
    assert_eq!(pool.socket_mode, Some(0o660));
    let (query, grace) = (Query::Srv("_mc._tcp.cache.example".into()), Duration::from_secs(90));
    assert_eq!(
        pool.discovery,
        Some(Discovery { sources: vec![Source { query, zone: None, grace }] })
    );
    assert_eq!(pool.max_servers(), 4096);
    assert_eq!(
        (pool.timeout.as_millis(), pool.connections, pool.max_value_size),
        (1500, 4, 2 << 20)
    );
    assert_eq!((pool.read_errors, pool.allow_flush), (ReadErrors::Error, false));
    assert_eq!((pool.handover, pool.sweep_rate, pool.shared_servers), (Duration::ZERO, 5, true));
    assert_eq!((pool.fleet.name(), pool.fleet_wait.as_secs()), (Some("shop"), 120));
    assert_eq!(pool.scheme.to_string(), "ring (10 points per weight) with hash tag $$");
    let HealthConfig { interval, eject_after, readmit_after, on_eject } = pool.health;
    assert_eq!(
        (interval.as_millis(), eject_after, readmit_after, on_eject),
        (20, 6, 8, OnEject::Fail)
    );
    let JournalConfig { max_size, flush_on_overflow, stand_in_ttl } = pool.journal;
    assert_eq!((max_size, flush_on_overflow, stand_in_ttl.as_secs()), (4096, false, 3600));
    let (cert, client_ca) = ("/etc/mcring/c.pem".into(), Some("/etc/mcring/ca.pem".into()));
    assert_eq!(pool.tls, Some(ListenerTls { cert, key: "/k.pem".into(), client_ca }));
    let (identity, server_name) = (Some(("/c".into(), "/k".into())), Some("cache.example".into()));
    assert_eq!(pool.server_tls, Some(ServerTls { ca: None, identity, server_name, verify: false }));
}

#[test]
fn ordinary_spellings_mean_the_same() {
    let clean =
        pool("servers = [{ address = 'a.example:11211', weight = 2 }]\nallow_flush = false");
    for (address, weight, flag) in [
        ("' a.example:11211 '", "'2'", "'False'"),
        ("'tcp://a.example:11211'", "2.0", "'false'"),
        ("'memcached://a.example:11211/'", "0x2", "false"),
    ] {
        let spelled = format!(
            "allow_flush = {flag}\n[[pools.main.servers]]\naddress = {address}\nweight = {weight}"
        );
        assert_eq!(pool(&spelled), clean, "{spelled}");
    }
}

#[test]
fn a_fleet_is_a_name_or_a_boolean_with_or_without_quotes() {
    for (written, meant) in [
        ("' Shop '", FleetConfig::Named("Shop".into())),
        ("false", FleetConfig::Off),
        ("'False'", FleetConfig::Off),
        ("true", FleetConfig::Unnamed),
        ("'true'", FleetConfig::Unnamed),
    ] {
        assert_eq!(pool(&format!("servers = ['a.example']\nfleet = {written}")).fleet, meant);
    }
    assert_eq!(pool("servers = ['a.example']").fleet, FleetConfig::Unnamed);
}

#[test]
fn the_default_budget_grows_to_hold_the_largest_values() {
    let config = parse(&format!("{POOL}servers = ['a.example']\nmax_value_size = '128MiB'"));
    assert_eq!(config.buffer_budget, 512 << 20);
}

#[test]
fn a_server_named_by_two_pools_is_shared() {
    let config = parse(
        "pools.a = { listen = '127.0.0.1:1', servers = ['A.example', 'b.example'] }
         pools.b = { listen = '127.0.0.1:2', servers = ['a.example:11211'] }
         pools.c = { listen = '127.0.0.1:3', servers = ['a.example:11212'] }
         pools.d = { listen = '127.0.0.1:4', discovery.addresses = 'd.example' }
         pools.e = { listen = '127.0.0.1:5', discovery.addresses = 'd.example:11211' }",
    );
    let shared: Vec<bool> = config.pools.iter().map(|pool| pool.shared_servers).collect();
    assert_eq!(shared, [true, true, false, true, true]);
}

#[test]
fn pools_place_alike_only_if_no_key_can_change_address() {
    let ring = pool("servers = ['a.example', 'b.example']");
    assert!(ring.places_like(&pool("servers = ['b.example', 'a.example']\ntimeout = '1s'")));
    assert!(ring.places_like(&pool(
        "servers = ['a.example', { address = 'b.example:11211', name = 'b.example' }]"
    )));
    for different in [
        "servers = ['a.example', 'b.example:11211']",
        "servers = ['a.example', { address = 'c.example', name = 'b.example' }]",
        "servers = ['a.example', { address = 'b.example', weight = 2 }]",
        "servers = ['a.example', 'b.example']\nhash_tag = '{}'",
    ] {
        assert!(!ring.places_like(&pool(different)), "{different}");
    }
    let dalli = |servers| pool(&format!("placement = 'dalli'\nservers = {servers}"));
    assert!(!dalli("['a.example', 'b.example']").places_like(&dalli("['b.example', 'a.example']")));
}

#[test]
fn a_password_is_read_beside_the_file_and_never_printed() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("password"), "\u{FEFF}open sesame\r\n").unwrap();
    let toml = format!(
        "{POOL}servers = ['a.example']\nauth = {{ username = 'app', password_file = 'password' }}"
    );
    let config = Config::parse(toml.as_bytes(), &folder.path().join("pool.toml")).unwrap();
    let auth = config.pools[0].auth.as_ref().unwrap();
    assert_eq!((auth.username.as_str(), auth.password.expose()), ("app", &b"open sesame"[..]));
    assert!(format!("{config:?}").contains("password: <redacted>"));
}

#[test]
fn a_file_cut_anywhere_before_its_last_server_is_refused() {
    let whole = include_str!("../../config/minimal.toml").trim_end().as_bytes();
    for length in 0..whole.len() {
        assert!(Config::parse(&whole[..length], Path::new("pool.toml")).is_err(), "{length}");
    }
}
