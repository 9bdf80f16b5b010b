//! Hash tags, by which a client keeps related keys on one server.

use std::fmt;

use memchr::memchr;

/// Two bytes that enclose the part of a key to hash, so that related keys share a server.
///
/// Its `Debug` text is part of that of a `Scheme`, and so must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HashTag([u8; 2]);

impl fmt::Display for HashTag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", char::from(self.0[0]), char::from(self.0[1]))
    }
}

impl HashTag {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let bytes = <[u8; 2]>::try_from(text.as_bytes())
            .ok()
            .filter(|bytes| bytes.iter().all(u8::is_ascii_graphic));
        bytes.map(Self).ok_or("expected two ASCII characters, such as \"{}\"")
    }

    /// What lies between the first opener and the next closer, or the whole key if that is nothing.
    pub(super) fn part_of(self, key: &[u8]) -> &[u8] {
        self.inside(key).filter(|inside| !inside.is_empty()).unwrap_or(key)
    }

    /// What lies between the first opener and the next closer, if `key` has both.
    pub(super) fn inside(self, key: &[u8]) -> Option<&[u8]> {
        let Self([opener, closer]) = self;
        let rest = &key[memchr(opener, key)? + 1..];
        Some(&rest[..memchr(closer, rest)?])
    }
}
