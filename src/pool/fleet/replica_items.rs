//! The items that keep the copies of a key alike, and that say which servers lack some.

use serde::{Deserialize, Serialize};

use super::{
    Flaw, Id,
    format::{read_json, write_json},
};

/// What the last write to one copy of a key has to tell whoever copies that key next.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Note {
    /// The servers that the write did not reach, by the ids of their names. What they hold is old, and until their
    /// hints are replayed nothing else says so.
    pub passed: Vec<Id>,
    /// The version of the item that a client has invalidated. To read that by `mg` would take the right to recache it.
    pub invalidated: Option<u64>,
}

impl Note {
    pub fn parse(item: &[u8]) -> Result<Self, Flaw> {
        read_json("note", item)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        write_json("note", self)
    }
}

/// Kept on a server for as long as it has all its copies, or is being given them. A restart or a flush takes this
/// item too, which is how they are noticed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Fill {
    /// The proxy that is refilling the server. `None` once that is done.
    pub proxy: Option<Id>,
    pub percent: u8,
    pub keys: u64,
    pub waiting: bool,
}

impl Fill {
    pub fn parse(item: &[u8]) -> Result<Self, Flaw> {
        let fill: Self = read_json("fill", item)?;
        if fill.percent < 100 { Ok(fill) } else { Err(Flaw::Damaged) }
    }

    pub fn to_bytes(self) -> Vec<u8> {
        write_json("fill", &self)
    }
}
