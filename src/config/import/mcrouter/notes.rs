//! What an import drops or changes. Each note is given once, with the lines that it is about.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    fmt::Display,
    path::Path,
    rc::Rc,
};

use super::json::{Json, Line};
use crate::config::error::clip;

const MAX_LINES: usize = 10;

/// The numbers of the lines, by note and file.
type Lines = BTreeMap<(String, Rc<Path>), BTreeSet<usize>>;

#[derive(Default)]
pub(super) struct Notes(RefCell<Lines>);

impl Notes {
    pub fn add(&self, line: &Line, note: impl Display) {
        self.0
            .borrow_mut()
            .entry((note.to_string(), line.file.clone()))
            .or_default()
            .insert(line.number);
    }

    /// Names each member of `object` that is not among the space-separated words of `read`.
    pub fn unread(&self, object: &Json, owner: impl Display, read: &str) {
        for (key, member) in object.object().into_iter().flatten() {
            if !read.split(' ').any(|word| word == &**key) {
                let key = clip(key);
                self.add(&member.line, format_args!("{key:?} of {owner} is dropped: {}", why(key)));
            }
        }
    }

    /// In the order of the file, worded and escaped as errors are.
    pub fn lines(&self) -> Vec<String> {
        let mut notes = Vec::new();
        for ((note, file), numbers) in self.0.borrow().iter() {
            let mut numbers = numbers.iter();
            let first = Line { file: file.clone(), number: numbers.next().copied().unwrap_or(1) };
            let others: Vec<_> = numbers.by_ref().take(MAX_LINES).map(usize::to_string).collect();
            notes.push((
                first,
                match (others.join(", "), numbers.len()) {
                    (others, _) if others.is_empty() => note.clone(),
                    (others, 0) => format!("{note} (also at line {others})"),
                    (others, more) => format!("{note} (also at line {others} and {more} more)"),
                },
            ));
        }
        notes.sort();
        notes.iter().map(|(line, note)| line.error(note).to_string()).collect()
    }
}

fn why(key: &str) -> &'static str {
    match key {
        "failover_errors" | "failover_limit" | "failover_policy" | "tko_tracker" => {
            "a pool's health settings decide when a server is ejected"
        }
        "hash" | "hash_func" | "salt" | "weights" => "it places no key here",
        "rates" => "mcring does not limit rates",
        "asynclog" | "asynclog_name" => "mcring keeps missed writes as hints on the servers",
        "shard_splits" | "bucketize" => "mcring cannot place keys that way, so they will miss",
        _ => "mcring has no such setting",
    }
}
