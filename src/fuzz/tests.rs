//! Runs each check on its seeds, and on mutations of them that are the same in every run.

use std::{fs, panic, path::Path};

use fastrand::Rng;

fn survives(target: &str, check: fn(&[u8]), rounds: usize) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/seeds").join(target);
    let files = fs::read_dir(folder).unwrap().map(|file| fs::read(file.unwrap().path()).unwrap());
    let mut seeds: Vec<Vec<u8>> = files.collect();
    seeds.sort();
    let mut random = Rng::with_seed(1);
    let mutants = (0..rounds).map(|_| mutant(&seeds, &mut random));
    for input in seeds.iter().cloned().chain(mutants) {
        let passed = panic::catch_unwind(|| check(&input)).is_ok();
        assert!(passed, "the input was b\"{}\"", input.escape_ascii());
    }
}

/// A seed with a few stretches replaced by a random byte, or by a stretch of any seed.
fn mutant(seeds: &[Vec<u8>], random: &mut Rng) -> Vec<u8> {
    let stretch = |bytes: &[u8], random: &mut Rng| {
        let start = random.usize(..=bytes.len());
        start..bytes.len().min(start + random.choice([0, 1, 1, 2, 5, 24]).unwrap())
    };
    let mut input = random.choice(seeds).unwrap().clone();
    for _ in 0..random.usize(1..=3) {
        let (donor, byte) = (random.choice(seeds).unwrap(), [random.u8(..)]);
        let patch = if random.bool() { &donor[stretch(donor, random)] } else { &byte };
        input.splice(stretch(&input, random), patch.iter().copied());
    }
    input
}

#[test]
fn text_requests_reach_a_server_as_meant_however_they_are_split() {
    survives("text", super::text, 1000);
}

#[test]
fn binary_requests_reach_a_server_as_meant_however_they_are_split() {
    survives("binary", super::binary, 2000);
}

#[test]
fn a_client_gets_whole_replies_whatever_a_server_says() {
    survives("replies", super::replies, 2000);
}

#[test]
fn any_listed_key_can_be_deleted_safely() {
    survives("metadump", super::metadump, 2000);
}

#[test]
fn any_list_of_nodes_is_refused_or_names_distinct_tcp_servers() {
    survives("cluster", super::cluster, 2000);
}

#[test]
fn only_the_password_admits_a_client() {
    survives("login", super::login, 2000);
}

#[test]
fn any_file_gives_usable_settings_or_one_line() {
    survives("config", super::config, 1000);
}

#[test]
fn any_imported_file_gives_valid_toml_or_one_line() {
    survives("import", super::import, 1000);
}

#[test]
fn any_notice_is_refused_or_can_be_served_by() {
    survives("notice", super::notice, 2000);
}

#[test]
fn any_hints_are_refused_or_read_whole() {
    survives("hints", super::hints, 2000);
}
