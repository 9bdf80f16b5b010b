//! Reads a file that was pasted from a web page, a chat or a word processor.
//!
//! A file that is valid as it stands is never altered. In any other, a code fence and the indentation are
//! put right, and every line keeps its number. Other lookalike characters are only pointed out: they could be
//! part of a server's name, and changing that moves keys.

use std::{fmt, path::Path};

use super::{ConfigError, error::Result, location::Location};

/// A character that looks like a plain one, or like nothing.
#[derive(Clone, Copy)]
pub(super) enum Lookalike {
    Space(char),
    Invisible(char),
    Quote(&'static str),
    Dash,
}

impl Lookalike {
    pub fn of(character: char) -> Option<Self> {
        Some(match character {
            '“' | '”' | '„' | '‟' | '«' | '»' => Self::Quote("\""),
            '‘' | '’' | '‚' | '‛' => Self::Quote("'"),
            '\u{2010}'..='\u{2015}' | '−' | '•' => Self::Dash,
            // The soft hyphen, the characters of no width, and the marks of direction.
            '\u{AD}' | '\u{180E}' | '\u{FEFF}' | '\u{200B}'..='\u{200F}' => {
                Self::Invisible(character)
            }
            '\u{202A}'..='\u{202E}' | '\u{2060}'..='\u{2069}' => Self::Invisible(character),
            _ if character.is_whitespace() && !character.is_ascii() => Self::Space(character),
            _ => return None,
        })
    }

    pub fn is_blank(self) -> bool {
        matches!(self, Self::Space(_) | Self::Invisible(_))
    }

    fn plain(self) -> &'static str {
        match self {
            Self::Space(_) => " ",
            Self::Invisible(_) => "",
            Self::Quote(plain) => plain,
            Self::Dash => "-",
        }
    }

    fn remedy(self) -> &'static str {
        match self {
            Self::Space(_) => "type a plain space in its place",
            Self::Invisible(_) => "delete it, or type the line again",
            Self::Quote(_) => "replace the curly quotes with straight ones",
            Self::Dash => "type a plain hyphen in its place",
        }
    }
}

impl fmt::Display for Lookalike {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Space(space) => {
                write!(f, "a non-breaking or unusual space (U+{:04X})", space as u32)
            }
            Self::Invisible(mark) => write!(f, "an invisible character (U+{:04X})", mark as u32),
            Self::Quote(_) => f.write_str("a curly quote"),
            Self::Dash => f.write_str("a typographic dash or bullet"),
        }
    }
}

/// What `parse` makes of `text`, or else of the file that it was before it was pasted.
pub(super) fn read<T>(text: &str, origin: &Path, parse: impl Fn(&str) -> Result<T>) -> Result<T> {
    parse(text).or_else(|_| {
        let text = unfenced(text, origin)?;
        parse(&text).or_else(|_| {
            let text: String = text.split_inclusive('\n').map(plainly_indented).collect();
            parse(&text).map_err(|error| blame(&text, origin, &error, &parse).unwrap_or(error))
        })
    })
}

/// Blanks the two lines of a Markdown code fence. Text outside it is refused, since that may be the real
/// file, with an example pasted in.
fn unfenced(text: &str, origin: &Path) -> Result<String> {
    let code = text.lines().map(|line| line.split('#').next().unwrap_or_default());
    let code: Vec<_> = (1..)
        .zip(code.map(|code| code.trim_matches(is_blank)))
        .filter(|(_, code)| !code.is_empty())
        .collect();
    let is_fence = |code: &str| {
        ["```", "~~~"].iter().any(|mark| code.starts_with(mark)) || code.ends_with("```")
    };
    let fences: Vec<_> = code.iter().filter(|(_, code)| is_fence(code)).collect();
    // A fence may name a language, but a setting on its line must not be lost with it.
    let is_bare = |code: &str| {
        let language = code.trim_start_matches(['`', '~']).trim_start();
        language.bytes().all(|byte| byte.is_ascii_alphanumeric())
    };
    let (open, close) = match fences[..] {
        [] => return Ok(text.to_owned()),
        [&(open, first), &(close, last)] if is_bare(first) && is_bare(last) => (open, close),
        [&(line, _), ..] => {
            let message = "this is a Markdown code fence; remove the fences, and check that the file is whole";
            return Err(ConfigError::new(Location::line(origin, line), message));
        }
    };
    if let Some(&(line, _)) = code.iter().find(|(line, _)| !(open..=close).contains(line)) {
        let message = format!(
            "this text is outside the Markdown code fence that begins on line {open}; keep only the settings"
        );
        return Err(ConfigError::new(Location::line(origin, line), message));
    }
    let inside = |(line, text)| if open < line && line < close { text } else { "\n" };
    Ok((1..).zip(text.split_inclusive('\n')).map(inside).collect())
}

fn plainly_indented(line: &str) -> String {
    plain_before(line, line.len() - line.trim_start_matches(is_blank).len())
}

/// Names the lookalike character that causes `error`, if one does. A parser's own line is often another, and
/// most such characters are harmless, so this looks for the one whose repair changes the outcome.
fn blame<T>(
    text: &str,
    origin: &Path,
    error: &ConfigError,
    parse: impl Fn(&str) -> Result<T>,
) -> Option<ConfigError> {
    let lookalikes: Vec<_> = text
        .char_indices()
        .filter_map(|(offset, found)| Some((offset, Lookalike::of(found)?)))
        .collect();
    let is_harmless = |&(offset, _): &(usize, Lookalike)| {
        parse(&plain_before(text, offset + 1)).err().as_ref() == Some(error)
    };
    let &(offset, lookalike) = lookalikes.get(lookalikes.partition_point(is_harmless))?;
    let lines = text[..offset].split('\n');
    let column = lines.clone().next_back()?.chars().count() + 1;
    let message = format!("column {column} holds {lookalike}; {}", lookalike.remedy());
    Some(ConfigError::new(Location::line(origin, lines.count()), message))
}

/// Replaces the lookalike characters that begin before the offset `end`.
fn plain_before(text: &str, end: usize) -> String {
    let mut plain = String::with_capacity(text.len());
    for (offset, character) in text.char_indices() {
        match Lookalike::of(character).filter(|_| offset < end) {
            Some(lookalike) => plain.push_str(lookalike.plain()),
            None => plain.push(character),
        }
    }
    plain
}

fn is_blank(character: char) -> bool {
    matches!(character, ' ' | '\t') || Lookalike::of(character).is_some_and(Lookalike::is_blank)
}
