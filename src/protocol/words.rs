//! The words and numbers of a line, read by memcached's rules.

use super::Expiry;

/// The words of a line. Only the space separates them, and runs of it count once.
#[derive(Clone)]
pub struct Words<'a>(&'a [u8]);

impl<'a> Words<'a> {
    pub fn new(line: &'a [u8]) -> Self {
        let start = line.iter().position(|&b| b != b' ').unwrap_or(line.len());
        Self(&line[start..])
    }

    /// The line from the next word on.
    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    /// The remaining words, padded with empty ones, and how many there were. Counting stops one
    /// past `N`.
    pub fn fields<const N: usize>(mut self) -> ([&'a [u8]; N], usize) {
        let fields: [&[u8]; N] = std::array::from_fn(|_| self.next().unwrap_or_default());
        let count = fields.iter().filter(|field| !field.is_empty()).count();
        (fields, count + usize::from(!self.0.is_empty()))
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        if self.0.is_empty() {
            return None;
        }
        let (word, rest) = self.0.split_at(word_len(self.0));
        *self = Self::new(rest);
        Some(word)
    }
}

#[inline]
fn word_len(text: &[u8]) -> usize {
    memchr::memchr(b' ', text).unwrap_or(text.len())
}

/// Nothing but digits, as a server writes numbers.
pub fn digits(word: &[u8]) -> Option<u64> {
    if word.is_empty() {
        return None;
    }
    word.iter().try_fold(0_u64, |sum, &byte| {
        let digit = byte.checked_sub(b'0').filter(|&digit| digit < 10)?;
        sum.checked_mul(10)?.checked_add(digit.into())
    })
}

/// A client's number, as the newest memcached reads it: digits alone, of which it takes only so many.
pub fn unsigned(word: &[u8]) -> Option<u64> {
    digits(word).filter(|_| word.len() <= 22)
}

/// Zero is no CAS number, and stays as it is. So does the number that would become zero.
pub fn masked(cas: u64, mask: u64) -> u64 {
    if cas == 0 || cas == mask { cas } else { cas ^ mask }
}

pub fn flags(word: &[u8]) -> Option<u32> {
    digits(word).filter(|_| word.len() <= 11)?.try_into().ok()
}

fn signed(word: &[u8]) -> Option<i32> {
    let number = match word.strip_prefix(b"-") {
        Some(rest) => -i128::from(digits(rest)?),
        None => digits(word)?.into(),
    };
    number.try_into().ok().filter(|_| word.len() <= 11)
}

pub fn expiry(word: &[u8]) -> Option<Expiry> {
    signed(word).map(Expiry)
}

/// The length of a value, which with its line end must fit memcached's `int`.
pub fn length(word: &[u8]) -> Option<usize> {
    signed(word).filter(|&n| n <= i32::MAX - 2)?.try_into().ok()
}

/// A number as `strtol` reads it: it may have a sign, and white space other than the space may come
/// before it or end it. Before 1.6.40 memcached read every number so.
fn lenient(word: &[u8]) -> Option<i128> {
    let is_space = |byte: &u8| matches!(byte, b'\t'..=b'\r' | 0);
    match word.split(is_space).find(|part| !part.is_empty())? {
        [b'-', rest @ ..] => digits(rest).map(|n| -i128::from(n)),
        [b'+', rest @ ..] | rest => digits(rest).map(i128::from),
    }
}

/// The client flags of a classic storage command. memcached keeps the low 32 bits of a larger number.
pub fn stored_flags(word: &[u8]) -> Option<u32> {
    u64::try_from(lenient(word)?).ok().map(|n| n as u32)
}

/// Its expiry, which is cut short in the same way.
pub fn stored_expiry(word: &[u8]) -> Option<Expiry> {
    i64::try_from(lenient(word)?).ok().map(|n| Expiry(n as i32))
}

/// How long a client probably means the value of a refused command to be, so that it can be skipped.
pub fn meant_length(word: &[u8]) -> Option<usize> {
    lenient(word).filter(|&n| n <= (i32::MAX - 2).into())?.try_into().ok()
}
