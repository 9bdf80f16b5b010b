//! The error of a bad configuration, and the wording of its suggestions.

use std::fmt::{self, Display, Write};

pub(super) type Result<T, E = ConfigError> = std::result::Result<T, E>;

/// Why a configuration was refused. It displays as one line: where, what, and what to do.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct ConfigError {
    location: String,
    message: String,
}

impl ConfigError {
    pub(crate) fn new(location: impl Display, message: impl Display) -> Self {
        Self { location: location.to_string(), message: message.to_string() }
    }
}

impl Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // File names and keys are the user's text: they must not break the line or drive a terminal.
        format!("{}: {}", self.location, self.message).chars().try_for_each(|character| {
            match character.is_control() {
                true => character.escape_default().fmt(f),
                false => f.write_char(character),
            }
        })
    }
}

/// Advice for a `word` that is not among `known`: the likely one, or else all of them.
pub(super) fn suggest(word: &str, known: &[&str]) -> String {
    let word = word.trim().to_lowercase();
    let distances = known.iter().map(|name| (strsim::osa_distance(clip(&word), name), name));
    match distances.min().filter(|(distance, name)| *distance <= name.len().div_ceil(4)) {
        Some((_, name)) => format!("did you mean {name:?}?"),
        None => format!("expected one of {}", known.join(", ")),
    }
}

/// As much of the user's text as is worth quoting.
pub(super) fn clip(text: &str) -> &str {
    &text[..text.floor_char_boundary(100)]
}
