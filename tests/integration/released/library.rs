//! The public Rust items. A removed item, a changed signature or a lost trait stops this file from compiling.
//!
//! The three errors are opaque structs, so they have no variants to keep.

use std::{
    error,
    fmt::Debug,
    panic::{RefUnwindSafe, UnwindSafe},
    path::{Path, PathBuf},
    process::ExitCode,
};

use mcring::{Config, ConfigError, Error, Ring, RingError};

use super::record::{FORMAT, read};

const _: fn() -> ExitCode = mcring::run_command_line;
const _: fn(Config, Option<PathBuf>) -> Result<(), Error> = mcring::run;
const _: fn(&[u8], &Path) -> Result<Config, ConfigError> = Config::parse;
const _: fn(&Config) -> Vec<String> = Config::warnings;
const _: fn(&Ring, &[u8]) -> usize = Ring::owner;
const _: fn(&Ring) -> Vec<f64> = Ring::shares;

const fn is_shareable<T: Debug + Send + Sync + Unpin + 'static>() {}
const fn is_value<T: Clone + UnwindSafe + RefUnwindSafe>() {}
const fn is_error<T: error::Error>() {}
const fn is_comparable<T: PartialEq>() {}
const fn is_eq<T: Eq>() {}

const _: () = {
    is_shareable::<(Config, ConfigError, Error, Ring, RingError)>();
    is_value::<(Config, ConfigError, Ring, RingError)>();
    is_comparable::<(Config, RingError)>();
    is_eq::<ConfigError>();
    is_error::<ConfigError>();
    is_error::<Error>();
    is_error::<RingError>();
};

// The generic functions are called with no more than their released bounds, so a tighter bound fails.

fn load(path: impl AsRef<Path>) -> Result<Config, ConfigError> {
    Config::load(path)
}

fn ring<N: AsRef<str>>(servers: impl IntoIterator<Item = (N, f64)>) -> Result<Ring, RingError> {
    Ring::new::<N>(servers)
}

fn failover<'a>(
    ring: &'a Ring,
    key: &'a [u8],
) -> impl Iterator<Item = usize> + Send + Sync + Unpin + 'a {
    ring.failover(key)
}

#[test]
fn a_ring_places_keys_as_the_released_command_did() {
    let names = ["cache-1.example:11211", "cache-2.example:11211"];
    let ring = ring(names.into_iter().zip([1.0, 2.0])).unwrap();
    let routes = read("routes.txt");
    let recorded = routes.lines().find_map(|line| line.strip_prefix("readme.toml --count 9 => "));
    for line in serde_json::from_str::<String>(recorded.unwrap()).unwrap().lines() {
        let (key, order) = line.split_once('\t').unwrap();
        let found: Vec<_> = failover(&ring, key.as_bytes()).map(|server| names[server]).collect();
        assert_eq!(found.join("\t"), order);
        assert_eq!(names[ring.owner(key.as_bytes())], found[0]);
    }
    let share = format!("readme.toml => {} has share {:.2}%", names[1], ring.shares()[1] * 100.0);
    assert!(read("check.txt").contains(&share), "{share}");
}

#[test]
fn a_ring_refuses_no_servers_a_repeated_name_and_no_weight() {
    for servers in [&[][..], &[("a", 1.0), ("a", 1.0)], &[("a", 0.0)]] {
        assert!(ring(servers.iter().copied()).is_err(), "{servers:?}");
    }
}

#[test]
fn a_config_loads_with_its_warnings_or_fails_with_its_place() {
    let open_to_the_network = load(format!("{FORMAT}/examples/compose.toml")).unwrap();
    assert!(!open_to_the_network.warnings().is_empty());
    let error = Config::parse(b"\nno_such_setting = 1", Path::new("pool.toml")).unwrap_err();
    assert!(error.to_string().starts_with("pool.toml:2: "), "{error}");
}
