//! Reads JSON with the comments and trailing commas that mcrouter allows, and refuses an unrendered template.

use std::{fmt::Display, path::Path};

use super::{
    json::{Json, Line, MAX_DEPTH, Members, Value},
    notes::Notes,
};
use crate::config::{
    ConfigError,
    error::{Result, clip},
    pasted,
};

pub(super) const TEMPLATE: &str = "this is an unrendered template; import the file that mcrouter is given, \
     with its servers filled in";
/// How the placeholders of Helm, Jinja, ERB and the shell begin and end.
const PLACEHOLDERS: [(&str, &str); 5] =
    [("{{", "}}"), ("{%", "%}"), ("<%", "%>"), ("$(", ")"), ("${", "}")];
const MAX_VALUES: usize = 500_000;

struct Parser<'a> {
    rest: &'a str,
    line: Line,
    values: usize,
    /// Members that a later one of the same name replaced.
    replaced: Vec<(Line, String)>,
}

pub(super) fn parse(text: &str, origin: &Path, notes: &Notes) -> Result<Json> {
    let (json, replaced) = pasted::read(text, origin, |text| {
        let line = Line { file: origin.into(), number: 1 };
        let mut parser = Parser { rest: text.trim_end(), line, values: 0, replaced: Vec::new() };
        let json = parser.value(0)?;
        parser.skip_blanks()?;
        match parser.rest {
            "" => Ok((json, parser.replaced)),
            _ => Err(parser.expected("the end of the file")),
        }
    })?;
    for (line, key) in replaced {
        let key = clip(&key);
        notes.add(
            &line,
            format_args!("{key:?} is dropped: it is given again, and the last one counts"),
        );
    }
    Ok(json)
}

impl Parser<'_> {
    fn value(&mut self, depth: usize) -> Result<Json> {
        self.skip_blanks()?;
        self.values += 1;
        if depth > MAX_DEPTH || self.values > MAX_VALUES {
            return Err(self.line.error(format_args!(
                "the file has more than {MAX_VALUES} values or {MAX_DEPTH} levels; is it \
                     the right one?"
            )));
        }
        let line = self.line.clone();
        let value = match self.rest.as_bytes() {
            [b'{', b'{' | b'%', ..] => return Err(line.error(TEMPLATE)),
            [b'{', ..] => self.object(depth)?.into(),
            [b'[', ..] => {
                let mut items = Vec::new();
                self.sequence(']', |parser| parser.value(depth + 1).map(|item| items.push(item)))?;
                items.into()
            }
            [b'"', ..] => self.string()?.as_str().into(),
            _ => self.word()?,
        };
        Json::new(&line, value)
    }

    fn object(&mut self, depth: usize) -> Result<Members> {
        let mut members = Members::new();
        self.sequence('}', |parser| {
            let key = parser.string()?;
            if !parser.take(':')? {
                return Err(parser.expected("a colon"));
            }
            if let Some(earlier) = members.insert(key.as_str().into(), parser.value(depth + 1)?) {
                parser.replaced.push((earlier.line, key));
            }
            Ok(())
        })?;
        Ok(members)
    }

    /// Reads from an opening bracket to `close`.
    fn sequence(
        &mut self,
        close: char,
        mut item: impl FnMut(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.advance(1);
        while !self.take(close)? {
            item(self)?;
            if !self.take(',')? && !self.rest.starts_with(close) {
                return Err(self.expected(format_args!("a comma or {close}")));
            }
        }
        Ok(())
    }

    fn string(&mut self) -> Result<String> {
        if !self.rest.starts_with('"') {
            return Err(self.expected("a name in double quotes"));
        }
        let mut strings = serde_json::Deserializer::from_str(self.rest).into_iter::<String>();
        let Some(Ok(text)) = strings.next() else {
            return Err(
                self.expected("a string that ends on its line, with valid escapes and no tab")
            );
        };
        let holds =
            |(open, close)| text.split_once(open).is_some_and(|(_, rest)| rest.contains(close));
        if PLACEHOLDERS.into_iter().any(holds) {
            return Err(self.line.error(TEMPLATE));
        }
        self.advance(strings.byte_offset());
        Ok(text)
    }

    fn word(&mut self) -> Result<Value> {
        let is_part = |byte: &u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
        let word = &self.rest[..self.rest.bytes().take_while(is_part).count()];
        let value = match (word, word.parse(), word.parse::<f64>()) {
            ("null", ..) => Value::Null,
            ("true" | "false", ..) => Value::Bool(word == "true"),
            (_, Ok(number), _) => Value::Int(number),
            (_, _, Ok(number)) if number.is_finite() => Value::Float(number),
            _ => return Err(self.expected("a value, with any text in double quotes")),
        };
        self.advance(word.len());
        Ok(value)
    }

    fn take(&mut self, mark: char) -> Result<bool> {
        self.skip_blanks()?;
        let found = self.rest.starts_with(mark);
        self.advance(found.into());
        Ok(found)
    }

    fn skip_blanks(&mut self) -> Result<()> {
        loop {
            let length = match self.rest.as_bytes() {
                [b' ' | b'\t' | b'\n', ..] => self.rest.len() - self.rest.trim_ascii_start().len(),
                [b'/', b'/', ..] => self.rest.find('\n').unwrap_or(self.rest.len()),
                [b'/', b'*', ..] => {
                    let unclosed = || self.line.error("this comment never ends; close it with */");
                    self.rest[2..].find("*/").ok_or_else(unclosed)? + "/**/".len()
                }
                _ => return Ok(()),
            };
            self.advance(length);
        }
    }

    fn advance(&mut self, length: usize) {
        let (passed, rest) = self.rest.split_at(length);
        self.line.number += passed.bytes().filter(|&byte| byte == b'\n').count();
        self.rest = rest;
    }

    fn expected(&self, what: impl Display) -> ConfigError {
        let line = self.rest.lines().next().unwrap_or_default();
        if line.starts_with(['$', '<', '%'])
            || PLACEHOLDERS.iter().any(|(open, _)| line.contains(open))
        {
            return self.line.error(TEMPLATE);
        }
        self.line.error(match line.chars().next() {
            Some(found) => format!("invalid JSON: expected {what}, but found {found:?}"),
            None => format!(
                "invalid JSON: expected {what}; the file ends here, so it may be half written"
            ),
        })
    }
}
