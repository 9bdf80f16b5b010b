//! Facts about this build, and their comparison with a release's record.
//!
//! A fact is one line, `question => answer`. Nothing here writes to a record.

use std::{
    collections::BTreeSet,
    fmt::Display,
    fs,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use serde_json::Value;

use crate::harness::PATIENCE;

pub const FORMAT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats/1");
/// Where a failing test leaves the facts that it found.
const FOUND: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/released");

#[derive(Default)]
pub struct Facts(Vec<String>);

impl Facts {
    pub fn add(&mut self, question: impl Display, answer: impl Display) {
        let fact = format!("{question} => {answer}");
        if !self.0.contains(&fact) {
            self.0.push(fact);
        }
    }

    /// Fails unless these include every fact of `record`.
    #[track_caller]
    pub fn assert_keep(&self, record: &str) {
        let lost = self.lost(record);
        if !lost.is_empty() {
            let found = Path::new(FOUND).join(record);
            fs::create_dir_all(found.parent().unwrap()).unwrap();
            fs::write(&found, self.0.join("\n") + "\n").unwrap();
            panic!(
                "this build breaks promises in tests/formats/1/{record}:\n{}\nwhat it does instead is in {}",
                lost.join("\n"),
                found.display()
            );
        }
    }

    fn lost(&self, record: &str) -> Vec<String> {
        let (record, found) =
            (read(record), BTreeSet::from_iter(self.0.iter().map(String::as_str)));
        record.lines().filter(|fact| !found.contains(fact)).map(String::from).collect()
    }
}

/// For a running proxy, whose reports follow its traffic by a moment.
#[track_caller]
pub fn assert_eventually_kept(record: &str, mut observe: impl FnMut() -> Facts) {
    let start = Instant::now();
    loop {
        let facts = observe();
        if facts.lost(record).is_empty() || start.elapsed() > PATIENCE {
            return facts.assert_keep(record);
        }
        thread::sleep(Duration::from_millis(20));
    }
}

pub fn read(name: &str) -> String {
    let text = fs::read_to_string(Path::new(FORMAT).join(name));
    let text = text.unwrap_or_else(|error| panic!("{name}: {error}"));
    assert!(!text.is_empty(), "{name} is empty");
    text
}

/// What a record asks, in its order, so that a test's inputs are frozen with their answers.
pub fn questions(record: &str) -> Vec<String> {
    let question = |fact: &str| fact.split_once(" => ").unwrap().0.to_owned();
    let mut questions: Vec<_> = read(record).lines().map(question).collect();
    questions.dedup();
    questions
}

/// Every value within `value`, after its path. `label` gives what stands in the brackets for an array's element.
pub fn paths(value: &Value, label: fn(usize, &Value) -> String) -> Vec<(String, &Value)> {
    let children: Vec<_> = match value {
        Value::Object(fields) => {
            fields.iter().map(|(name, field)| (format!(".{name}"), field)).collect()
        }
        Value::Array(items) => {
            let labelled = |(index, item)| (format!("[{}]", label(index, item)), item);
            items.iter().enumerate().map(labelled).collect()
        }
        _ => Vec::new(),
    };
    let mut all = Vec::new();
    for (step, child) in children {
        all.push((step.clone(), child));
        all.extend(
            paths(child, label).into_iter().map(|(rest, leaf)| (step.clone() + &rest, leaf)),
        );
    }
    all
}

/// A value's type. Programs that decode JSON tell an integer from another number.
pub fn kind(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(text) if humantime::parse_rfc3339(text).is_ok() => "time",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}

/// A value without its children, and without the digits that depend on the order of a sum.
pub fn shown(value: &Value) -> String {
    match value {
        Value::Number(number) if number.is_f64() => {
            format!("{:.6}", number.as_f64().unwrap() + 0.0)
        }
        Value::Array(items) => format!("array of {}", items.len()),
        Value::Object(_) => "object".into(),
        _ => value.to_string(),
    }
}

/// A row of one of the command's tables.
pub fn cells(row: &str) -> Vec<&str> {
    row.split("  ").map(str::trim).filter(|cell| !cell.is_empty()).collect()
}
