//! The names that proxies give to layouts, servers, lists and themselves.

use std::fmt;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// Written as 16 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Id(pub u64);

impl Id {
    /// The same text gives the same id in every proxy.
    pub fn of(text: impl AsRef<[u8]>) -> Self {
        Self(xxh3_64(text.as_ref()))
    }

    pub fn parse(digits: &[u8]) -> Option<Self> {
        let is_plain = digits.len() == 16 && digits.iter().all(u8::is_ascii_hexdigit);
        u64::from_str_radix(str::from_utf8(digits).ok().filter(|_| is_plain)?, 16).ok().map(Self)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl From<Id> for String {
    fn from(id: Id) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for Id {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(text.as_bytes()).ok_or("not an id")
    }
}
