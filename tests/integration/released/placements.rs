//! Owners and whole failover orders, as digests. `tests/vectors` compares owners with other programs.

use std::fs::File;

use xxhash_rust::xxh3::xxh3_64;

use super::{
    folder::Folder,
    record::{Facts, questions, read},
};
use crate::harness::output_of;

const KEYS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/vectors/keys.txt");

#[test]
fn every_scheme_keeps_its_owners_and_its_failover_order() {
    let (folder, mut facts) = (Folder::new(), Facts::default());
    let fleets: toml::Table = read("inputs/fleets.toml").parse().unwrap();
    for question in questions("placements.txt") {
        let (fleet, settings) = question.split_once("; ").unwrap_or((&question, ""));
        let (servers, settings) = (&fleets[fleet], settings.replace("; ", "\n"));
        let pool = format!("[pools.main]\nlisten = '127.0.0.1:1'\nservers = {servers}\n{settings}");
        folder.write("pool.toml", &pool);
        let mut route = folder.command("route --config pool.toml --count 100");
        let orders = output_of(route.stdin(File::open(KEYS).unwrap()));
        let owners: Vec<_> = orders.lines().map(|line| line.split('\t').nth(1).unwrap()).collect();
        let [owners, orders] = [owners.join("\n"), orders].map(|text| xxh3_64(text.as_bytes()));
        facts.add(&question, format!("owners {owners:016x}, orders {orders:016x}"));
    }
    facts.assert_keep("placements.txt");
}
