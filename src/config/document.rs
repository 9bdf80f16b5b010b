//! A TOML document that remembers where everything was written, so that each error can name its line.
//!
//! It is walked directly, not through serde, whose messages quote values and so could print a password.

use std::{fmt::Display, path::Path};

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{
    ConfigError, Place,
    error::{clip, suggest},
};

pub(super) type Result<T> = std::result::Result<T, ConfigError>;

pub(super) struct Document<'a> {
    pub origin: &'a Path,
    text: &'a str,
    root: Spanned<DeValue<'a>>,
}

/// A value, with the key that it was given under.
#[derive(Clone, Copy)]
pub(super) struct Value<'a> {
    pub document: &'a Document<'a>,
    pub key: &'a str,
    pub toml: &'a DeValue<'a>,
    offset: usize,
}

/// A table whose keys are all known.
pub(super) struct Table<'a> {
    pub value: Value<'a>,
    entries: Vec<Value<'a>>,
}

impl<'a> Document<'a> {
    pub fn parse(text: &'a str, origin: &'a Path) -> Result<Self> {
        match DeTable::parse(text) {
            Ok(root) => Ok(Self {
                origin,
                text,
                root: Spanned::new(0..0, DeValue::Table(root.into_inner())),
            }),
            Err(error) => {
                let offset = error.span().map_or(0, |span| span.start);
                let message =
                    format!("invalid TOML: {}{}", error.message(), syntax_hint(text, offset));
                Err(ConfigError::new(place(origin, text, offset), message))
            }
        }
    }

    pub fn root(&'a self) -> Value<'a> {
        Value { document: self, key: "", toml: self.root.get_ref(), offset: 0 }
    }
}

impl<'a> Value<'a> {
    pub fn place(self) -> Place {
        place(self.document.origin, self.document.text, self.offset)
    }

    pub fn error(self, message: impl Display) -> ConfigError {
        ConfigError::new(self.place(), format_args!("{}: {message}", clip(self.key)))
    }

    /// The error for a value of the wrong type.
    pub fn expected(self, what: &str) -> ConfigError {
        let article =
            if matches!(self.toml, DeValue::Integer(_) | DeValue::Array(_)) { "an" } else { "a" };
        self.error(format_args!("expected {what}, not {article} {}", self.toml.type_str()))
    }

    pub fn array(self, example: &str) -> Result<Vec<Self>> {
        let items = self
            .toml
            .as_array()
            .ok_or_else(|| self.expected(&format!("a list such as {example}")))?;
        Ok(items
            .iter()
            .map(|item| Self { toml: item.get_ref(), offset: item.span().start, ..self })
            .collect())
    }

    /// The entries of a table with keys of the user's choosing, in the order of the file.
    pub fn entries(self) -> Result<Vec<Self>> {
        let table = self.toml.as_table().ok_or_else(|| self.expected("a table"))?;
        let mut entries: Vec<Self> = table
            .iter()
            .map(|(key, value)| Self {
                key: key.get_ref(),
                toml: value.get_ref(),
                offset: key.span().start,
                ..self
            })
            .collect();
        entries.sort_by_key(|entry| entry.offset);
        Ok(entries)
    }

    pub fn table(self, known: &[&str]) -> Result<Table<'a>> {
        let entries = self.entries()?;
        if let Some(unknown) = entries.iter().find(|entry| !known.contains(&entry.key)) {
            let advice =
                super::file::misplaced(unknown.key).unwrap_or_else(|| suggest(unknown.key, known));
            return Err(ConfigError::new(
                unknown.place(),
                format_args!("unknown key {:?}; {advice}", clip(unknown.key)),
            ));
        }
        Ok(Table { value: self, entries })
    }
}

impl<'a> Table<'a> {
    pub fn get(&self, key: &str) -> Option<Value<'a>> {
        self.entries.iter().find(|entry| entry.key == key).copied()
    }

    pub fn require(&self, key: &str, example: &str) -> Result<Value<'a>> {
        self.get(key).ok_or_else(|| {
            self.value.error(format_args!("{key} is missing; add {key} = {example}"))
        })
    }

    pub fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(Value<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// Overwrites `setting`, which holds its default, if the table has `key`.
    pub fn set<T>(
        &self,
        key: &str,
        setting: &mut T,
        read: impl FnOnce(Value<'a>) -> Result<T>,
    ) -> Result<()> {
        if let Some(value) = self.optional(key, read)? {
            *setting = value;
        }
        Ok(())
    }
}

fn place(origin: &Path, text: &str, offset: usize) -> Place {
    Place::line(origin, line_index(text, offset) + 1)
}

/// An offset at the very end counts as the last line that has text.
fn line_index(text: &str, offset: usize) -> usize {
    let text = text.trim_end().as_bytes();
    memchr::memchr_iter(b'\n', &text[..offset.min(text.len())]).count()
}

/// Names the causes that are hard to see in an editor.
fn syntax_hint(text: &str, offset: usize) -> &'static str {
    let line = text.lines().nth(line_index(text, offset)).unwrap_or_default();
    let code = line.split('#').next().unwrap_or_default().trim_matches([' ', '\t']);
    if code.contains(char::REPLACEMENT_CHARACTER) {
        "; the line is not UTF-8, so save the file as UTF-8"
    } else if code.ends_with(':') {
        "; if this is twemproxy's YAML, convert it with `mcring import`"
    } else if offset >= text.trim_end().len() {
        "; the file ends here, so it may be half written"
    } else {
        ""
    }
}
