//! Real client libraries, each driven by a program in `tests/clients/`.
//!
//! They are installed from Debian's packages, so these tests run only in `make test-clients`.

use std::{path::Path, process::Command};

use crate::harness::{Cluster, Memcached, Pool, Proxy, keys, output_of, tool};

pub fn driver(file: &str) -> Command {
    let (program, arguments): (_, &[_]) = match file.rsplit('.').next().unwrap() {
        // Debian's libraries belong to Debian's Python, which may not be first on the PATH.
        "py" => ("/usr/bin/python3", &[]),
        "php" => ("php", &[]),
        "rb" => ("ruby", &[]),
        "java" => ("java", &["-cp", "/usr/share/java/spymemcached.jar"]),
        _ => ("go", &["run"]),
    };
    let mut command = Command::new(program);
    command.env("GO111MODULE", "off").env("GOPATH", "/usr/share/gocode").args(arguments);
    command.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/clients").join(file));
    command
}

/// Has the client use every feature that it has, through the proxy.
fn check(file: &str, mode: &str) {
    let cluster = Cluster::start();
    output_of(driver(file).args(["check", mode, &cluster.proxy.address()]));
    for name in ["a", "b", "c"] {
        assert!(cluster.server(name).client().stat("cmd_set") > 0, "server {name} took no part");
    }
}

/// Has the client shard keys by itself, and reads them all back through the proxy.
fn migrate(file: &str, mode: &str, placement: &str, weights: &[u32]) {
    let servers = Memcached::several(weights.len());
    let servers_and_weights = || servers.iter().map(Memcached::address).zip(weights);
    let arguments = servers_and_weights().map(|(address, weight)| format!("{address}={weight}"));
    output_of(driver(file).args(["fill", mode]).args(arguments));
    assert!(servers.iter().all(|server| server.items() > 0));

    let pool = Pool::new([]).set("placement", placement);
    let pool =
        servers_and_weights().fold(pool, |pool, (address, &weight)| pool.unnamed(&address, weight));
    assert_eq!(Proxy::start(&pool).client().count(&keys(1000), "warm"), 1000);
}

fn check_tools(protocol: &[&str]) {
    let cluster = Cluster::start();
    let servers = format!("--servers={}", cluster.proxy.address());
    output_of(tool("memcping").arg(&servers));
    let stats = output_of(tool("memcstat").arg(&servers).args(protocol));
    assert!(stats.contains(&format!("pid: {}", cluster.proxy.process.pid())), "{stats}");
    // It prints this on stderr.
    let version = tool("memcstat").args([&servers, "--server-version"]).args(protocol).output();
    let version = String::from_utf8(version.unwrap().stderr).unwrap();
    assert!(version.contains(" 1.6."), "{version}");
}

macro_rules! client_tests {
    ($($name:ident: $body:expr;)*) => {$(
        #[test]
        #[ignore = "needs the client libraries; run `make test-clients`"]
        fn $name() {
            $body
        }
    )*};
}

client_tests! {
    pymemcache_works: check("drive.py", "pymemcache");
    python_memcached_works: check("drive.py", "python-memcached");
    pylibmc_works_in_text: check("drive.py", "pylibmc-text");
    pylibmc_works_in_binary: check("drive.py", "pylibmc-binary");
    djangos_cache_works: check("drive.py", "django");
    php_memcached_works_in_text: check("drive.php", "text");
    php_memcached_works_in_binary: check("drive.php", "binary");
    php_sessions_work: check("drive.php", "sessions");
    dalli_works: check("drive.rb", "binary");
    spymemcached_works_in_text: check("Drive.java", "text");
    spymemcached_works_in_binary: check("Drive.java", "binary");
    gomemcache_works: check("drive.go", "text");
    memcstat_and_memcping_work_in_text: check_tools(&[]);
    memcstat_works_in_binary: check_tools(&["--binary"]);

    cache_filled_by_pylibmc_stays_warm: migrate("drive.py", "pylibmc", "libmemcached-ketama", &[1, 2, 3, 5]);
    cache_filled_by_php_stays_warm: migrate("drive.php", "text", "libmemcached-ketama", &[1, 2, 3, 5]);
    cache_filled_by_dalli_stays_warm: migrate("drive.rb", "binary", "dalli", &[1, 2, 3, 5]);
    cache_filled_by_spymemcached_stays_warm: migrate("Drive.java", "text", "spymemcached-ketama", &[1; 4]);
    cache_filled_by_pymemcache_stays_warm: migrate("drive.py", "pymemcache", "pymemcache", &[1; 4]);
}
