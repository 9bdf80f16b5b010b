//! A TOML document that remembers where everything was written, so that each error can name its line.
//!
//! It is walked directly, not through serde, whose messages quote values and so could print a password.

use std::path::Path;

use toml::de::{DeTable, DeValue};

use crate::config::{ConfigError, error::Result, location::Location};

pub(crate) struct Document<'a> {
    pub origin: &'a Path,
    text: &'a str,
    pub root: DeValue<'a>,
}

impl<'a> Document<'a> {
    pub fn new(text: &'a str, origin: &'a Path, root: DeValue<'a>) -> Self {
        Self { origin, text, root }
    }

    pub fn parse(text: &'a str, origin: &'a Path) -> Result<Self> {
        match DeTable::parse(text) {
            Ok(root) => Ok(Self::new(text, origin, DeValue::Table(root.into_inner()))),
            Err(error) => {
                let offset = error.span().map_or(0, |span| span.start);
                let message =
                    format!("invalid TOML: {}{}", error.message(), syntax_hint(text, offset));
                Err(ConfigError::new(location(origin, text, offset), message))
            }
        }
    }

    /// Where the byte at `offset` was written.
    pub fn location(&self, offset: usize) -> Location {
        location(self.origin, self.text, offset)
    }
}

fn location(origin: &Path, text: &str, offset: usize) -> Location {
    Location::line(origin, line_index(text, offset) + 1)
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
    // mcrouter's file may open with a comment, and take its pools from another file.
    let is_json = code.starts_with('{') || text.trim_start().starts_with(['{', '/']);
    if code.contains(char::REPLACEMENT_CHARACTER) {
        "; the line is not UTF-8, so save the file as UTF-8"
    } else if is_json && ["\"pools\"", "\"route"].iter().any(|member| text.contains(member)) {
        "; if this is mcrouter's JSON, convert it with `mcring import`"
    } else if code.ends_with(':') {
        "; if this is twemproxy's YAML, convert it with `mcring import`"
    } else if offset >= text.trim_end().len() {
        "; the file ends here, so it may be half written"
    } else {
        ""
    }
}
