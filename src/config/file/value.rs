//! The tables and values of a document, and the ordinary spellings of each kind of value.
//!
//! A spelling with one meaning is accepted, such as a quoted number. One with two is refused, such as a duration
//! with no unit.

use std::{
    fmt::Display,
    ops::RangeInclusive,
    path::{Path, PathBuf},
    time::Duration,
};

use bytesize::ByteSize;
use humantime::format_duration;
use toml::de::DeValue;

use super::{document::Document, schema};
use crate::config::{
    Address, ConfigError,
    error::{Result, clip, suggest},
    location::Location,
    parse_zone,
    text::check_decoded,
};

/// memcached reads a longer TTL as a date, and no other setting has a use for more.
pub(crate) const MAX_DURATION: Duration = Duration::from_secs(30 * 24 * 60 * 60);

pub(super) const MAX_SIZE: usize =
    if usize::BITS > 32 { (1u64 << 40) as usize } else { usize::MAX };

/// A value, with the key that it was given under.
#[derive(Clone, Copy)]
pub(crate) struct Value<'a> {
    pub document: &'a Document<'a>,
    pub key: &'a str,
    pub toml: &'a DeValue<'a>,
    offset: usize,
}

/// A table whose keys are all known.
pub(crate) struct Table<'a> {
    pub value: Value<'a>,
    entries: Vec<Value<'a>>,
}

impl<'a> Value<'a> {
    pub fn root(document: &'a Document<'a>) -> Self {
        Self { document, key: "", toml: &document.root, offset: 0 }
    }

    pub fn location(self) -> Location {
        self.document.location(self.offset)
    }

    pub fn error(self, message: impl Display) -> ConfigError {
        ConfigError::new(self.location(), format_args!("{}: {message}", clip(self.key)))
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
                schema::misplaced(unknown.key).unwrap_or_else(|| suggest(unknown.key, known));
            return Err(ConfigError::new(
                unknown.location(),
                format_args!("unknown key {:?}; {advice}", clip(unknown.key)),
            ));
        }
        Ok(Table { value: self, entries })
    }

    /// A string exactly as it was written. It may be empty, and keeps the spaces around it.
    pub fn exact_string(self) -> Result<&'a str> {
        let text = self.toml.as_str().ok_or_else(|| self.expected("a string in quotes"))?;
        check_decoded(text).map_err(|cause| self.error(cause))
    }

    /// A string that is not empty, without the spaces around it.
    pub fn string(self) -> Result<&'a str> {
        match self.exact_string()?.trim() {
            "" => Err(self.error("it is empty; give a value or remove the key")),
            text => Ok(text),
        }
    }

    pub fn boolean(self) -> Result<bool> {
        let quoted = || self.toml.as_str()?.trim().to_lowercase().parse().ok();
        self.toml.as_bool().or_else(quoted).ok_or_else(|| self.expected("true or false"))
    }

    pub fn number(self) -> Result<f64> {
        self.scalar("a number")?
            .parse()
            .map_err(|_| self.error("expected a number such as 2 or 0.5"))
    }

    pub fn whole<T: TryFrom<u64> + PartialOrd + Display>(
        self,
        range: RangeInclusive<T>,
    ) -> Result<T> {
        let number = self
            .scalar("a whole number")?
            .parse::<u64>()
            .ok()
            .and_then(|number| T::try_from(number).ok());
        number.filter(|number| range.contains(number)).ok_or_else(|| {
            self.error(format_args!(
                "expected a whole number from {} to {}",
                range.start(),
                range.end()
            ))
        })
    }

    pub fn duration(self, least: Duration) -> Result<Duration> {
        duration(&self.scalar("a duration such as \"500ms\"")?, least)
            .map_err(|cause| self.error(cause))
    }

    pub fn size(self, range: RangeInclusive<usize>) -> Result<usize> {
        let mut text = self.scalar("a size such as \"1MiB\"")?;
        // memcached's own flags mean powers of two by a bare k, m or g.
        if text.ends_with(['k', 'K', 'm', 'M', 'g', 'G']) {
            text.push_str("iB");
        }
        let size =
            text.parse::<ByteSize>().ok().and_then(|size| usize::try_from(size.as_u64()).ok());
        size.filter(|size| range.contains(size)).ok_or_else(|| {
            let [least, most] =
                [range.start(), range.end()].map(|&bytes| ByteSize::b(bytes as u64));
            self.error(format_args!(
                "expected a size from {least} to {most}, written like \"16MiB\""
            ))
        })
    }

    pub fn choice<T: Copy>(self, choices: &[(&str, T)]) -> Result<T> {
        choose(self.string()?, choices).map_err(|cause| self.error(cause))
    }

    pub fn zone(self) -> Result<String> {
        parse_zone(self.string()?).map_err(|cause| self.error(cause))
    }

    pub fn path(self) -> Result<PathBuf> {
        Ok(self.beside_file(self.string()?.as_ref()))
    }

    pub fn address(self, default_port: u16) -> Result<Address> {
        let parse =
            |text: &str| Address::parse(text, default_port).map_err(|cause| self.error(cause));
        match parse(&self.scalar("an address such as \"127.0.0.1:11211\"")?)? {
            Address::Unix(path) => parse(&Address::Unix(self.beside_file(&path)).to_string()),
            address => Ok(address),
        }
    }

    fn beside_file(self, path: &Path) -> PathBuf {
        self.document.origin.parent().unwrap_or(Path::new("")).join(path)
    }

    /// A string or a number, as text.
    fn scalar(self, what: &str) -> Result<String> {
        match self.toml {
            DeValue::String(_) => self.string().map(str::to_owned),
            DeValue::Float(float) => Ok(float.as_str().to_owned()),
            DeValue::Integer(integer) => i64::from_str_radix(integer.as_str(), integer.radix())
                .map(|number| number.to_string())
                .map_err(|_| self.error("the number is too large")),
            _ => Err(self.expected(what)),
        }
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

pub(crate) fn choose<T: Copy>(word: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(word));
    chosen.map(|&(_, choice)| choice).ok_or_else(|| {
        let names: Vec<&str> = choices.iter().map(|&(name, _)| name).collect();
        format!("unknown value {:?}; {}", clip(word), suggest(word, &names))
    })
}

/// Parses a duration of at least `least`.
pub(crate) fn duration(text: &str, least: Duration) -> Result<Duration, String> {
    let text = clip(text.trim());
    let duration = match text.parse::<f64>() {
        Ok(0.0) => Duration::ZERO,
        Ok(number) if number > 0.0 => {
            return Err(format!("{text} needs a unit; write \"{text}ms\" or \"{text}s\""));
        }
        _ => humantime::parse_duration(text)
            .map_err(|_| "expected a duration such as \"500ms\", \"30s\" or \"5m\"")?,
    };
    match (least..=MAX_DURATION).contains(&duration) {
        true => Ok(duration),
        false => Err(format!(
            "expected a duration from {} to {}",
            format_duration(least),
            format_duration(MAX_DURATION)
        )),
    }
}
