//! The items that a list of hints is made of.
//!
//! A list is filled in *rounds*. Its [`Head`] says which round is open. A round's *index* names its *pages*,
//! and each page has keys that one proxy has appended. Every item that is named has to be there, so none can
//! be lost unnoticed.

use serde::{Deserialize, Serialize};

use super::{
    Flaw, Id,
    format::{body, header, read_json, write_json},
};
use crate::protocol::{Key, KeyBuf};

/// A replay that dies leaves one round behind, so a list with more than this many is damaged.
const MAX_WAITING_ROUNDS: u64 = 1000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Head {
    /// The round that takes hints.
    pub round: u64,
    /// The rounds before this one have been replayed.
    pub replayed: u64,
    /// The list takes no more hints, and `round` has none.
    pub closed: bool,
}

impl Head {
    pub fn parse(item: &[u8]) -> Result<Self, Flaw> {
        let head: Self = read_json("head", item)?;
        let waiting = head.round.checked_sub(head.replayed).filter(|_| head.round < u64::MAX / 2);
        waiting.filter(|&rounds| rounds <= MAX_WAITING_ROUNDS).map(|_| head).ok_or(Flaw::Damaged)
    }

    pub fn to_bytes(self) -> Vec<u8> {
        write_json("head", &self)
    }
}

/// The lease on one server's replay, and the news of it. It is kept on that server, so that every proxy that
/// could read an old value there can read this too.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    pub proxy: Id,
    /// Changes with every write, and so shows that the proxy is alive.
    pub beat: Id,
    /// These lists have no hint left that is older than this item by more than `millis`.
    pub lists: Vec<Id>,
    pub millis: u32,
}

impl Progress {
    pub fn parse(item: &[u8]) -> Result<Self, Flaw> {
        read_json("replay", item)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        write_json("replay", self)
    }
}

pub fn empty_index() -> Vec<u8> {
    header("index")
}

pub fn index_entry(page: Id) -> Vec<u8> {
    format!("{page}\n").into_bytes()
}

pub fn parse_index(item: &[u8]) -> Result<Vec<Id>, Flaw> {
    let entries = body("index", item)?.split_inclusive(|&byte| byte == b'\n');
    entries
        .map(|entry| entry.strip_suffix(b"\n").and_then(Id::parse).ok_or(Flaw::Damaged))
        .collect()
}

pub fn empty_page() -> Vec<u8> {
    header("page")
}

/// A key may have any bytes, so its length comes first.
pub fn page_entry(key: Key<'_>) -> Vec<u8> {
    [&[key.bytes().len() as u8], key.bytes(), b"\n"].concat()
}

pub fn parse_page(item: &[u8]) -> Result<Vec<KeyBuf>, Flaw> {
    let (mut rest, mut keys) = (body("page", item)?, Vec::new());
    while let Some(&length) = rest.split_off_first() {
        let key = rest.split_off(..usize::from(length)).and_then(Key::new);
        match (key, rest.split_off_first()) {
            (Some(key), Some(b'\n')) if !key.is_reserved() => keys.push(key.into()),
            _ => return Err(Flaw::Damaged),
        }
    }
    Ok(keys)
}
