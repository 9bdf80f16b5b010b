//! Reads the one shape of YAML that twemproxy accepts: pools, each a mapping of keys to a word or a list.
//!
//! Anything deeper, and any alias, is refused, so the work is linear in the file.

use std::{collections::HashSet, fmt::Display, path::Path};

use saphyr_parser::{Event, Parser, StrInput};

use crate::config::{
    ConfigError,
    error::{Result, clip},
    location::Location,
    text::check_decoded,
};

/// A scalar, and where it was written.
pub(super) struct Word<'a> {
    pub text: String,
    origin: &'a Path,
    line: usize,
}

pub(super) struct Pool<'a> {
    pub name: Word<'a>,
    pub entries: Vec<(Word<'a>, Entry<'a>)>,
}

pub(super) enum Entry<'a> {
    Word(Word<'a>),
    List(Vec<Word<'a>>),
}

enum Token<'a> {
    Word(Word<'a>),
    Mapping,
    List,
    End,
}

struct Reader<'a> {
    events: Parser<'a, StrInput<'a>>,
    text: &'a str,
    origin: &'a Path,
    line: usize,
}

impl Word<'_> {
    pub fn location(&self) -> Location {
        Location::line(self.origin, self.line)
    }

    pub fn error(&self, message: impl Display) -> ConfigError {
        ConfigError::new(self.location(), message)
    }
}

pub(super) fn parse<'a>(text: &'a str, origin: &'a Path) -> Result<Vec<Pool<'a>>> {
    let mut reader = Reader { events: Parser::new_from_str(text), text, origin, line: 1 };
    if !matches!(reader.next()?, Token::Mapping) {
        return Err(reader.error(
            "expected twemproxy's pools, each a name and a colon with its keys indented below, \
             or mcrouter's JSON, with \"pools\" and a \"route\"",
        ));
    }
    let pools = reader.mapping(|reader, name| match reader.next()? {
        Token::Mapping => {
            Ok(Pool { name, entries: reader.mapping(|reader, key| Ok((key, reader.entry()?)))? })
        }
        _ => Err(name.error(format_args!(
            "{:?} is not a pool; indent a pool's keys below its name",
            clip(&name.text)
        ))),
    })?;
    match reader.next()? {
        Token::End => Ok(pools),
        _ => Err(reader.error("a second YAML document begins here; twemproxy takes only one")),
    }
}

impl<'a> Reader<'a> {
    fn mapping<T>(
        &mut self,
        mut value: impl FnMut(&mut Self, Word<'a>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let (mut values, mut keys) = (Vec::new(), HashSet::new());
        while let Some(key) = self.word()? {
            if !keys.insert(key.text.clone()) {
                return Err(
                    key.error(format_args!("{:?} is given twice; remove one", clip(&key.text)))
                );
            }
            values.push(value(self, key)?);
        }
        Ok(values)
    }

    fn entry(&mut self) -> Result<Entry<'a>> {
        match self.next()? {
            Token::Word(word) => Ok(Entry::Word(word)),
            Token::List => std::iter::from_fn(|| self.word().transpose())
                .collect::<Result<_>>()
                .map(Entry::List),
            Token::Mapping | Token::End => Err(self.unexpected()),
        }
    }

    /// The next scalar, or `None` at the end of its list or mapping.
    fn word(&mut self) -> Result<Option<Word<'a>>> {
        match self.next()? {
            Token::Word(word) => Ok(Some(word)),
            Token::End => Ok(None),
            Token::Mapping | Token::List => Err(self.unexpected()),
        }
    }

    fn next(&mut self) -> Result<Token<'a>> {
        while let Some(event) = self.events.next() {
            let (event, span) = event.map_err(|error| {
                self.line = error.marker().line();
                self.error(format_args!("invalid YAML: {}", error.info()))
            })?;
            self.line = span.start.line();
            return Ok(match event {
                Event::Scalar(text, ..) => {
                    let text =
                        check_decoded(text.trim()).map_err(|cause| self.error(cause))?.to_owned();
                    Token::Word(Word { text, origin: self.origin, line: self.line })
                }
                Event::MappingStart(..) => Token::Mapping,
                Event::SequenceStart(..) => Token::List,
                Event::MappingEnd | Event::SequenceEnd | Event::StreamEnd => Token::End,
                Event::Alias(_) => {
                    return Err(self.error("twemproxy does not read aliases; write the value out"));
                }
                _ => continue,
            });
        }
        Ok(Token::End)
    }

    fn unexpected(&self) -> ConfigError {
        self.error(
            "expected a plain value; check the indentation, and quote a value such as \"{}\"",
        )
    }

    fn error(&self, message: impl Display) -> ConfigError {
        // The parser may notice a tab a line early or late, and seldom says what is wrong.
        let mut nearby = (1..).zip(self.text.lines()).skip(self.line.saturating_sub(2)).take(3);
        match nearby.find(|(_, text)| text.trim_start_matches(' ').starts_with('\t')) {
            Some((line, _)) => ConfigError::new(
                Location::line(self.origin, line),
                "YAML is indented with spaces; replace the tabs",
            ),
            None => ConfigError::new(Location::line(self.origin, self.line), message),
        }
    }
}
