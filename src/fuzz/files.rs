//! Configuration files: ours, twemproxy's and mcrouter's.

use std::{collections::HashSet, fmt::Debug, path::Path};

use super::stretched;
use crate::{
    config::{Config, ConfigError, McrouterFlags, PoolConfig, from_utf16},
    placement::{Kind, MAX_POINTS, MAX_SERVERS},
};

const ORIGIN: &str = "/folder/file";
/// However much of the file is at fault.
const MAX_MESSAGE: usize = 2048;
/// A larger ring takes too long to build for every input.
const SMALL_RING: f64 = 10_000.0;

/// A TOML file gives one clear line, or settings that the rest of the program can rely on.
pub fn config(input: &[u8]) {
    let input = stretched(input);
    if may_name_a_password(&input) {
        return;
    }
    if let Some(config) = however_saved(&input, Config::parse) {
        config.warnings().iter().for_each(|warning| assert_one_line(warning));
        config.pools.iter().for_each(assert_usable);
    }
}

/// Another proxy's file gives one clear line, or TOML that is valid.
pub fn import(input: &[u8]) {
    let convert = |bytes: &[u8], origin: &Path| {
        crate::config::import(bytes, origin, &McrouterFlags::default())
            .map(|imported| (imported.toml, imported.differences))
    };
    let Some((toml, differences)) = however_saved(&stretched(input), convert) else { return };
    differences.iter().for_each(|difference| assert_one_line(difference));
    if let Some(toml) = toml {
        let config = Config::parse(toml.as_bytes(), ORIGIN.as_ref()).expect("valid TOML");
        config.pools.iter().for_each(assert_usable);
    }
}

/// Parsing reads the file or the variable that holds a password, and a fuzzer must not choose those.
/// The key may be in UTF-16, have invisible characters in it, or have escapes for its letters.
fn may_name_a_password(input: &[u8]) -> bool {
    let mut text = from_utf16(input).unwrap_or_else(|| String::from_utf8_lossy(input).into());
    text.retain(|character| character.is_ascii() && character != '\0');
    let is_letter = |escape: &str| {
        let digits = escape.strip_prefix(['x', 'u', 'U']).unwrap_or_default();
        digits.trim_start_matches('0').starts_with(['5', '6', '7'])
    };
    text.contains("password_") || text.split('\\').skip(1).any(is_letter)
}

/// What `read` makes of a file, which must not depend on its encoding or its line ends.
fn however_saved<T: PartialEq + Debug>(
    input: &[u8],
    read: impl Fn(&[u8], &Path) -> Result<T, ConfigError>,
) -> Option<T> {
    let result = read(input, ORIGIN.as_ref());
    if let Some(text) = str::from_utf8(input).ok().filter(|text| !text.contains(['\0', '\r'])) {
        let windows = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
        let saved = match input.len() % 3 {
            0 => windows.into_bytes(),
            1 => windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            _ => windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        };
        assert_eq!(read(&saved, ORIGIN.as_ref()), result);
    }
    if let Err(error) = &result {
        let message = error.to_string();
        // An import may fail on its own output only because of a limit, never because that is malformed.
        let is_malformed = [
            "invalid TOML",
            "unknown key",
            "circle",
            "spare:",
            "there is no pool",
            "duplicate",
            "owners:",
            "owners =",
        ];
        let of_output = message.split_once("the converted file:").unwrap_or_default().1;
        assert!(!is_malformed.iter().any(|fault| of_output.contains(fault)), "{message}");
        assert_one_line(&message);
        assert!(message.starts_with(ORIGIN) && message.len() <= MAX_MESSAGE, "{message}");
    }
    result.ok()
}

fn assert_one_line(message: &str) {
    assert!(!message.contains(char::is_control), "{message:?}");
}

fn assert_usable(pool: &PoolConfig) {
    assert_eq!(pool.servers.is_empty(), pool.discovery.is_some());
    assert!(pool.servers.len() <= MAX_SERVERS);
    assert_one_line(&pool.name);
    let mut labels = HashSet::new();
    for server in &pool.servers {
        assert_one_line(&server.label);
        assert!(labels.insert(&server.label) && server.weight >= 0.0, "{server:?}");
        assert_eq!(server.address.to_string().parse().as_ref(), Ok(&server.address));
    }
    if let Kind::Ring { points_per_weight } = pool.scheme.kind {
        let weight: f64 = pool.servers.iter().map(|server| server.weight).sum();
        let points = weight * f64::from(points_per_weight);
        assert!(points <= (MAX_POINTS + MAX_SERVERS as u64) as f64);
        if points > SMALL_RING {
            return;
        }
    }
    if pool.discovery.is_none() {
        let placement = pool.placement();
        assert!((placement.shares().iter().sum::<f64>() - 1.0).abs() < 1e-6);
        let order: Vec<usize> = placement.failover(b"{key}").collect();
        assert_eq!(order[0], placement.owner(b"{key}"));
        assert!(order[0] < pool.scheme.owners.unwrap_or(pool.servers.len()));
        assert!(order.iter().all(|&server| labels.remove(&pool.servers[server].label)));
    }
}
