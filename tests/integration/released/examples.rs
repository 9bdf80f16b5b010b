//! What `check`, `route`, `plan` and `import` make of the release's files.

use std::path::Path;

use mcring::Config;
use serde_json::Value;

use super::{
    folder::Folder,
    record::{Facts, cells, kind, paths, questions, read, shown},
};

const PASSWORD: &str = "CACHE_PASSWORD=example";
const KEYS: &str = "user:42 session:9f2c {user:42}:name config:flags";

#[test]
fn check_finds_the_same_pools_servers_and_shares() {
    let (folder, mut facts) = (Folder::new(), Facts::default());
    for file in questions("check.txt") {
        let mut headings = Vec::new();
        for line in folder.output(&format!("{PASSWORD} check --config examples/{file}")).lines() {
            let row = cells(line);
            if line.starts_with("pool ") {
                line.split(", ").for_each(|part| facts.add(&file, part));
            } else if let Some(source) = line.strip_prefix("  servers: ") {
                let telling = |word: &&str| {
                    ["SRV", "addresses"].contains(word)
                        || word.contains(|c: char| c == '.' || c.is_ascii_digit())
                };
                for word in source.split([' ', ',', ';']).filter(telling) {
                    facts.add(&file, format!("discovery by {word}"));
                }
            } else if row.first() == Some(&"server") {
                headings = row;
            } else {
                for (heading, cell) in headings.iter().zip(&row).skip(1) {
                    facts.add(&file, format!("{} has {heading} {cell}", row[0]));
                }
            }
        }
    }
    facts.assert_keep("check.txt");
}

#[test]
fn route_prints_the_same_lines() {
    let (folder, mut facts) = (Folder::new(), Facts::default());
    for arguments in questions("routes.txt") {
        let lines =
            folder.output(&format!("{PASSWORD} route --config examples/{arguments} {KEYS}"));
        facts.add(arguments, format!("{lines:?}"));
    }
    facts.assert_keep("routes.txt");
}

#[test]
fn plan_keeps_its_json_fields_and_their_values() {
    let (folder, mut facts) = (Folder::new(), Facts::default());
    for files in questions("plans.txt") {
        let json = folder.output(&format!("plan {files} --json"));
        let plan: Value = serde_json::from_str(&json).unwrap();
        for (path, value) in paths(&plan, |index, _| index.to_string()) {
            if path.ends_with(".sample_size") {
                facts.add(&files, format!("{path} is {}", kind(value)));
            } else if !value.is_object() {
                facts.add(&files, format!("{path} = {}", shown(value)));
            }
        }
    }
    facts.assert_keep("plans.txt");
}

#[test]
fn import_gives_a_file_that_means_the_same() {
    let parse = |toml: &str| Config::parse(toml.as_bytes(), Path::new("mcring.toml")).unwrap();
    let imported = Folder::new().output("import inputs/nutcracker.yml");
    assert_eq!(parse(&imported), parse(&read("examples/imported.toml")));
}
