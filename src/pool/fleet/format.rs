//! What all of the fleet's items share: a first line with their kind and the number of their format.

use serde::{Serialize, de::DeserializeOwned};

pub(super) const FORMAT: u32 = 1;
/// memcached's default limit on an item.
const MAX_ITEM: usize = 1 << 20;

/// Why an item is of no use. It is treated as if it had been evicted.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Flaw {
    #[error("it is damaged")]
    Damaged,
    #[error("it has the format of another release")]
    OtherFormat,
    #[error("it is too large")]
    TooLarge,
}

pub(super) fn header(kind: &str) -> Vec<u8> {
    format!("mcring {kind} {FORMAT}\n").into_bytes()
}

/// What follows the first line.
pub(super) fn body<'a>(kind: &str, item: &'a [u8]) -> Result<&'a [u8], Flaw> {
    if item.len() > MAX_ITEM {
        return Err(Flaw::TooLarge);
    }
    let words = ["mcring ", kind, " "];
    let rest = words.iter().try_fold(item, |rest, word| rest.strip_prefix(word.as_bytes()));
    let rest = rest.ok_or(Flaw::Damaged)?;
    let (format, body) = rest.split_at(memchr::memchr(b'\n', rest).ok_or(Flaw::Damaged)?);
    match str::from_utf8(format).ok().and_then(|format| format.parse().ok()) {
        Some(FORMAT) => Ok(body.get(1..).unwrap_or_default()),
        Some(_) => Err(Flaw::OtherFormat),
        None => Err(Flaw::Damaged),
    }
}

pub(super) fn read_json<T: DeserializeOwned>(kind: &str, item: &[u8]) -> Result<T, Flaw> {
    serde_json::from_slice(body(kind, item)?).map_err(|_| Flaw::Damaged)
}

pub(super) fn write_json(kind: &str, value: &impl Serialize) -> Vec<u8> {
    let mut item = header(kind);
    // Strings, numbers and lists of them cannot fail to be written to memory.
    let _ = serde_json::to_writer(&mut item, value);
    item
}
