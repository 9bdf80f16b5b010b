//! The lines of `lru_crawler metadump`, by which a server lists its keys.

use crate::protocol::{Key, KeyBuf, words::Words};

/// Walks the hash table, so that an item which is read meanwhile is not missed.
pub const BY_HASH: &[u8] = b"lru_crawler metadump hash\r\n";
/// For servers that lack the above.
pub const BY_LRU: &[u8] = b"lru_crawler metadump all\r\n";
/// A key that is escaped throughout, and the item's figures.
pub const MAX_LINE: usize = 2048;

#[derive(Debug, PartialEq)]
pub enum Line {
    Key(KeyBuf),
    /// The `OK` that begins a listing from 1.6.43, or an item whose key no command can name.
    Nothing,
    End,
    /// The crawler is at work for somebody else.
    Busy,
    Refused,
}

pub fn parse(line: &[u8]) -> Line {
    let first = Words::new(line.trim_ascii_end()).next().unwrap_or_default();
    match (first, first.strip_prefix(b"key=")) {
        (_, Some(escaped)) => {
            let bytes: Vec<u8> = percent_encoding::percent_decode(escaped).collect();
            Key::new(&bytes).map_or(Line::Nothing, |key| Line::Key(key.into()))
        }
        (b"OK", _) => Line::Nothing,
        (b"END" | b"NOTSTARTED", _) => Line::End,
        (b"BUSY", _) => Line::Busy,
        // Newer servers say this while their hash table grows.
        (b"ERROR", _) if line.starts_with(b"ERROR locked") => Line::Busy,
        _ => Line::Refused,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_unescaped() {
        let key = Key::new(b"a b\n%").unwrap();
        assert_eq!(parse(b"key=a%20b%0A%25 exp=-1 la=1 cas=2 fetch=no\n"), Line::Key(key.into()));
        assert_eq!(parse(b"key= exp=-1\n"), Line::Nothing);
    }

    #[test]
    fn opening_line_of_newer_servers_is_no_refusal() {
        assert_eq!(parse(b"OK\r\n"), Line::Nothing);
    }

    #[test]
    fn other_lines_end_the_listing() {
        assert_eq!(parse(b"END\r\n"), Line::End);
        assert_eq!(parse(b"BUSY currently processing crawler request\r\n"), Line::Busy);
        assert_eq!(parse(b"ERROR metadump not allowed\r\n"), Line::Refused);
    }
}
