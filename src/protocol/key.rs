//! Keys. One of these types can always be sent to a server, as it is or in base64.

use std::{borrow::Borrow, sync::Arc};

use base64::{Engine, engine::general_purpose::STANDARD};

use super::Put;

/// memcached applies this to a key as it is written, so also to its base64 form.
pub const MAX_LEN: usize = 250;
const MAX_ENCODED: usize = MAX_LEN / 4 * 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key<'a>(&'a [u8]);

impl<'a> Key<'a> {
    /// Stands in the reply to a request that has no key.
    pub const NONE: Self = Self(b"");
    /// From 1.6.40, a classic command that ends in this key is taken to end in the option.
    pub(super) const NOREPLY: Self = Self(b"noreply");

    /// Begins the keys of the items that proxies keep on the servers. The protocol forbids control characters in
    /// a key, though every memcached takes them, so no client has been using these.
    pub const RESERVED: &'static str = "\x01mcring\x01";

    /// A key of arbitrary bytes, if a server can be told of it.
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let key = Self(bytes);
        let fits = bytes.len() <= MAX_ENCODED || (bytes.len() <= MAX_LEN && key.is_text());
        (fits && !bytes.is_empty()).then_some(key)
    }

    /// A word of a command line, which can only be too long.
    pub(super) fn from_word(word: &'a [u8]) -> Option<Self> {
        (1..=MAX_LEN).contains(&word.len()).then_some(Self(word))
    }

    /// For bytes that were taken from a key.
    pub fn checked_before(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    /// In printable ASCII, for a log or a report.
    pub fn escaped(self) -> String {
        self.0.escape_ascii().to_string()
    }

    /// This key without its first `length` bytes, if anything is left.
    #[inline]
    pub fn without_prefix(self, length: usize) -> Option<Self> {
        self.0.get(length..).filter(|rest| !rest.is_empty()).map(Self)
    }

    #[inline]
    pub fn is_reserved(self) -> bool {
        self.0.starts_with(Self::RESERVED.as_bytes())
    }

    /// Whether it can stand in a command line as it is.
    pub fn is_text(self) -> bool {
        memchr::memchr3(b' ', b'\n', 0, self.0).is_none()
    }

    /// The meta flag that makes a reply name this key, or nothing if that is not safe to ask for:
    /// memcached prints a key raw once its item has been appended to or counted, and a space or a
    /// line feed in it would then put a client's bytes into the framing of a shared connection.
    pub fn echo_flag(self) -> &'static str {
        if self.is_text() { " k" } else { "" }
    }

    /// Appends the `k` flag of a meta reply.
    pub(super) fn write_echo(self, base64: bool, out: &mut Vec<u8>) {
        self.write(base64, out.put(b" k"));
        out.put(if base64 { b" b" } else { b"" });
    }

    pub(super) fn write(self, base64: bool, out: &mut Vec<u8>) {
        if base64 {
            out.put(self.base64(&mut [0; 2 * MAX_LEN]));
        } else {
            out.put(self.0);
        }
    }

    /// Whether a server that printed `text` began it with this key. It chooses the form by how the
    /// item was stored, not by how it was asked for.
    pub(super) fn begins(self, text: &[u8]) -> bool {
        let begins = |form| matches!(text.strip_prefix(form), Some([] | [b' ', ..]));
        begins(self.0) || begins(self.base64(&mut [0; 2 * MAX_LEN]))
    }

    fn base64(self, room: &mut [u8; 2 * MAX_LEN]) -> &[u8] {
        let len = STANDARD.encode_slice(self.0, room).unwrap_or(0);
        &room[..len]
    }

    /// Decodes as leniently as memcached, which skips foreign characters and stops at the first
    /// group with padding. Anything stricter would place a key that it accepts somewhere else.
    pub(super) fn decode(word: &[u8], room: &'a mut Vec<u8>) -> Option<Self> {
        let mut digits = [0; MAX_LEN];
        let mut count = 0;
        let kept = word.iter().filter(|b| b.is_ascii_alphanumeric() || b"+/=".contains(b));
        for (digit, &byte) in digits.iter_mut().zip(kept) {
            *digit = byte;
            count += 1;
        }
        let (groups, []) = digits[..count].as_chunks::<4>() else { return None };
        room.clear();
        for group in groups {
            let padding = group.iter().filter(|&&b| b == b'=').count();
            let mut bytes = [0; 3];
            STANDARD
                .decode_slice(group.map(|b| if b == b'=' { b'A' } else { b }), &mut bytes)
                .ok()?;
            room.put(bytes.get(..3_usize.checked_sub(padding).filter(|&len| len > 0)?)?);
            if padding > 0 {
                break;
            }
        }
        Self::new(room)
    }
}

/// An owned [`Key`] that is cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyBuf(Arc<[u8]>);

impl KeyBuf {
    pub fn as_key(&self) -> Key<'_> {
        Key(&self.0)
    }
}

impl From<Key<'_>> for KeyBuf {
    fn from(key: Key<'_>) -> Self {
        Self(key.0.into())
    }
}

impl Borrow<[u8]> for KeyBuf {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(word: &str) -> Option<Vec<u8>> {
        Key::decode(word.as_bytes(), &mut Vec::new()).map(|key| key.bytes().to_vec())
    }

    #[test]
    fn base64_is_read_as_memcached_reads_it() {
        assert_eq!(decode("Zm9v").unwrap(), b"foo");
        assert_eq!(decode("Zm-9v!").unwrap(), b"foo");
        assert_eq!(decode("Zg==Zm9v").unwrap(), b"f");
        for bad in ["Zm9", "Z===", "====", "---"] {
            assert_eq!(decode(bad), None, "{bad}");
        }
    }

    #[test]
    fn key_that_needs_base64_must_fit_in_that_form() {
        assert!(Key::new(&[b'k'; 250]).is_some());
        assert!(Key::new(&[b'k'; 251]).is_none());
        assert!(Key::new(&[b' '; 186]).is_some());
        assert!(Key::new(&[b' '; 187]).is_none());
        assert!(Key::new(b"").is_none());
    }
}
