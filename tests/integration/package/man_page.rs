//! The man page is written by hand, so these hold it to what `--help` says.

use std::collections::{BTreeMap, BTreeSet};

use crate::harness::{mcring, output_of};

const PAGE: &str = include_str!("../../../deploy/man/mcring.1");

#[test]
fn each_command_has_a_section_with_exactly_its_flags() {
    let top = help(&[]);
    let listed =
        top.split("Commands:\n").nth(1).unwrap().lines().take_while(|line| !line.is_empty());
    let commands = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let mut expected: BTreeMap<_, _> = commands
        .filter(|command| !["help", ""].contains(command))
        .map(|command| (command.to_owned(), offered(&help(&[command]))))
        .collect();
    assert!(expected["plan"].contains("--svg"), "{expected:?}");

    let page = PAGE.replace(r"\-", "-");
    let sections = section(&page, "COMMANDS").split("\n.SS ").skip(1);
    let mut found: BTreeMap<_, _> = sections
        .map(|text| (text.split_whitespace().next().unwrap().to_owned(), described(text)))
        .collect();
    expected.insert("serving".into(), offered(&top));
    found.insert("serving".into(), described(section(&page, "OPTIONS")));
    for (command, flags) in &expected {
        assert_eq!(
            found.remove(command).as_ref(),
            Some(flags),
            "{command}, in deploy/man/mcring.1"
        );
    }
    assert_eq!(found, BTreeMap::new(), "these commands are gone");
}

#[test]
fn each_variable_is_named() {
    let top = help(&[]);
    let variables: Vec<_> = words(&top).filter(|word| word.starts_with("MCRING_")).collect();
    assert!(variables.contains(&"MCRING_CONFIG"), "{top}");
    for variable in variables {
        assert!(
            words(PAGE).any(|word| word == variable),
            "{variable} is not in deploy/man/mcring.1"
        );
    }
}

fn help(command: &[&str]) -> String {
    output_of(mcring().args(command).arg("--help"))
}

fn section<'a>(page: &'a str, heading: &str) -> &'a str {
    page.split("\n.SH ").find(|text| text.starts_with(heading)).unwrap()
}

/// The long flags that a help text lists.
fn offered(help: &str) -> BTreeSet<String> {
    long_flags(help.lines().filter(|line| line.starts_with("  -") || line.starts_with("      --")))
}

/// The long flags that have a paragraph of their own in a part of the page.
fn described(roff: &str) -> BTreeSet<String> {
    long_flags(roff.split("\n.TP\n").skip(1).filter_map(|paragraph| paragraph.lines().next()))
}

/// The first in each line, but for `--help`, which every command has.
fn long_flags<'a>(lines: impl Iterator<Item = &'a str>) -> BTreeSet<String> {
    let flags = lines.filter_map(|line| words(line).find(|word| word.starts_with("--")));
    flags.filter(|flag| *flag != "--help").map(String::from).collect()
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_ascii_alphanumeric() && !"-_".contains(c))
}
