//! The text that makes a pool place its keys differently from another with as many servers.

use std::fmt::{self, Write};

/// The longest salt, in bytes.
const MAX_SALT: usize = 255;

/// Any text, kept exactly: spaces count, and so does the way an accent is encoded.
///
/// It displays as a TOML string in plain ASCII, so it can neither break a line nor drive a terminal. A fleet that
/// has no name finds itself by that form, which therefore must never change.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Salt(Box<str>);

impl Salt {
    pub(super) fn new(text: &str) -> Result<Self, &'static str> {
        match text.len() {
            ..=MAX_SALT => Ok(Self(text.into())),
            _ => Err("it is longer than the limit of 255 bytes; is it the right text?"),
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Salt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        self.0.chars().try_for_each(|character| match character {
            '"' | '\\' => write!(f, "\\{character}"),
            ' '..='~' => f.write_char(character),
            ..='\u{FFFF}' => write!(f, "\\u{:04X}", u32::from(character)),
            _ => write!(f, "\\U{:08X}", u32::from(character)),
        })?;
        f.write_char('"')
    }
}
