//! A JSON value that remembers where it was written.
//!
//! Macros share values, so a small file can describe a huge tree. Each value therefore knows the size and depth that
//! it would have if written out, and none is made that is too large to walk.

use std::{collections::BTreeMap, fmt::Display, path::Path, rc::Rc};

use crate::config::{ConfigError, error::Result, location::Location};

pub(super) const MAX_DEPTH: usize = 100;
const MAX_SIZE: usize = 500_000;
/// So many bytes of text count as one value.
pub(super) const BYTES_PER_VALUE: usize = 32;

pub(super) type Members = BTreeMap<Rc<str>, Json>;

/// A line of the main file, or of one that it imports.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Line {
    pub file: Rc<Path>,
    pub number: usize,
}

#[derive(Clone)]
pub(super) struct Json {
    pub line: Line,
    pub value: Value,
    pub size: usize,
    depth: usize,
}

#[derive(Clone, PartialEq)]
pub(super) enum Value {
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(Rc<str>),
    List(Rc<[Json]>),
    Object(Rc<Members>),
}

impl Line {
    pub fn error(&self, message: impl Display) -> ConfigError {
        ConfigError::new(Location::line(&self.file, self.number), message)
    }
}

impl Json {
    pub fn new(line: &Line, value: Value) -> Result<Self> {
        let add = |(size, depth): (usize, usize), (key, item): (&str, &Self)| {
            (
                size.saturating_add(key.len() / BYTES_PER_VALUE + item.size),
                depth.max(item.depth + 1),
            )
        };
        let (size, depth) = match &value {
            Value::Text(text) => (1 + text.len() / BYTES_PER_VALUE, 0),
            Value::List(items) => items.iter().map(|item| ("", item)).fold((1, 0), add),
            Value::Object(members) => members.iter().map(|(k, v)| (&**k, v)).fold((1, 0), add),
            _ => (1, 0),
        };
        if size > MAX_SIZE || depth > MAX_DEPTH {
            return Err(line.error(format_args!(
                "this expands to more than {MAX_SIZE} values or {MAX_DEPTH} levels; look \
                     for a macro that feeds itself"
            )));
        }
        Ok(Self { line: line.clone(), value, size, depth })
    }

    /// Another value that counts as written here.
    pub fn with(&self, value: impl Into<Value>) -> Result<Self> {
        Self::new(&self.line, value.into())
    }

    pub fn error(&self, message: impl Display) -> ConfigError {
        self.line.error(message)
    }

    pub fn expected(&self, what: &str) -> ConfigError {
        let found = match self.value {
            Value::Null => "null",
            Value::Bool(_) => "true or false",
            Value::Int(_) | Value::Float(_) => "a number",
            Value::Text(_) => "a string",
            Value::List(_) => "a list",
            Value::Object(_) => "an object",
        };
        self.error(format_args!("expected {what}, not {found}"))
    }

    /// A member, if this is an object that has it.
    pub fn get(&self, key: &str) -> Option<&Self> {
        self.object().ok()?.get(key)
    }

    pub fn require(&self, key: &str) -> Result<&Self> {
        let missing = || self.error(format_args!("this object has no {key:?}; add it"));
        self.object()?.get(key).ok_or_else(missing)
    }

    pub fn optional<'a, T>(
        &'a self,
        key: &str,
        read: impl FnOnce(&'a Self) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    pub fn object(&self) -> Result<&Members> {
        match &self.value {
            Value::Object(members) => Ok(members),
            _ => Err(self.expected("an object")),
        }
    }

    pub fn list(&self) -> Result<&[Self]> {
        match &self.value {
            Value::List(items) => Ok(items),
            _ => Err(self.expected("a list")),
        }
    }

    pub fn text(&self) -> Result<&Rc<str>> {
        match &self.value {
            Value::Text(text) => Ok(text),
            _ => Err(self.expected("a string")),
        }
    }

    pub fn boolean(&self) -> Result<bool> {
        match &self.value {
            Value::Bool(value) => Ok(*value),
            Value::Text(text) => text.parse().map_err(|_| self.expected("true or false")),
            _ => Err(self.expected("true or false")),
        }
    }

    pub fn int(&self) -> Result<i64> {
        match &self.value {
            Value::Int(number) => Ok(*number),
            Value::Float(number) if number.fract() == 0.0 => Ok(*number as i64),
            Value::Text(text) => digits(text).parse().map_err(|_| self.expected("a whole number")),
            _ => Err(self.expected("a whole number")),
        }
    }

    pub fn number(&self) -> Result<f64> {
        let number = match &self.value {
            Value::Int(number) => Some(*number as f64),
            Value::Float(number) => Some(*number),
            Value::Text(text) => digits(text).parse().ok(),
            _ => None,
        };
        number.filter(|number| number.is_finite()).ok_or_else(|| self.expected("a number"))
    }

    pub fn fraction(&self) -> Result<f64> {
        let fraction = Some(self.number()?).filter(|number| (0.0..=1.0).contains(number));
        fraction.map(f64::abs).ok_or_else(|| self.error("expected a number from 0 to 1"))
    }
}

/// A number in quotes may be read once for each server, so a long string is not even looked at.
fn digits(text: &str) -> &str {
    if text.len() <= BYTES_PER_VALUE { text.trim() } else { "" }
}

impl PartialEq for Json {
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value
    }
}

impl From<bool> for Value {
    fn from(value: bool) -> Self {
        Self::Bool(value)
    }
}

impl From<i64> for Value {
    fn from(number: i64) -> Self {
        Self::Int(number)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<Vec<Json>> for Value {
    fn from(items: Vec<Json>) -> Self {
        Self::List(items.into())
    }
}

impl From<Members> for Value {
    fn from(members: Members) -> Self {
        Self::Object(members.into())
    }
}
