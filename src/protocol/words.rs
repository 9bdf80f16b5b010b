//! The words and numbers of a line, read by memcached's rules.

use super::Expiry;

/// The words of a line. Only the space separates them, and runs of it count once.
#[derive(Clone)]
pub struct Words<'a>(&'a [u8]);

impl<'a> Words<'a> {
    #[inline]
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
        let (word, rest) = self.0.split_at(find(b' ', self.0).unwrap_or(self.0.len()));
        *self = Self::new(rest.get(1..).unwrap_or_default());
        Some(word)
    }
}

/// Where `byte` first is in `text`. It is nearly always close, and then found before `memchr` would have been set up.
#[inline]
pub fn find(byte: u8, text: &[u8]) -> Option<usize> {
    const CLOSE: usize = 64;
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    let (groups, tail) = text[..text.len().min(CLOSE)].as_chunks::<8>();
    for (index, group) in groups.iter().enumerate() {
        let difference = u64::from_le_bytes(*group) ^ (ONES * u64::from(byte));
        // The lowest byte that is zero is the lowest that borrows.
        let zeros = difference.wrapping_sub(ONES) & !difference & (ONES << 7);
        if zeros != 0 {
            return Some(8 * index + zeros.trailing_zeros() as usize / 8);
        }
    }
    match text.get(CLOSE..) {
        Some(far) => Some(CLOSE + memchr::memchr(byte, far)?),
        None => Some(8 * groups.len() + tail.iter().position(|&other| other == byte)?),
    }
}

/// Nothing but digits, as a server writes numbers.
#[inline]
pub fn digits(word: &[u8]) -> Option<u64> {
    leading_number(word).and_then(|(number, rest)| rest.is_empty().then_some(number))
}

/// The same after one space, and what follows the digits.
#[inline]
pub fn number_after_space(text: &[u8]) -> Option<(u64, &[u8])> {
    leading_number(text.strip_prefix(b" ")?)
}

#[inline]
fn leading_number(text: &[u8]) -> Option<(u64, &[u8])> {
    let (mut number, mut rest) = (0_u64, text);
    while let [digit @ b'0'..=b'9', after @ ..] = rest {
        (number, rest) = (number.checked_mul(10)?.checked_add((digit - b'0').into())?, after);
    }
    (rest.len() < text.len()).then_some((number, rest))
}

/// A client's number, as the newest memcached reads it: digits alone, of which it takes only so many.
pub fn unsigned(word: &[u8]) -> Option<u64> {
    digits(word).filter(|_| word.len() <= 22)
}

/// `cas` XOR `mask`, so that masking twice gives `cas` back. Zero means that there is no CAS number, so it stays as it
/// is, and so does the one number that would become zero.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn byte_is_found_where_a_plain_search_finds_it() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let (byte, length) = (random.choice([0, b'\n', b' ']).unwrap(), random.usize(..100));
            // Its neighbours, and those with the top bit set, are what could be taken for it.
            let others = [byte + 1, byte.wrapping_sub(1), byte | 0x80, 0xff];
            let mut pick = || if random.u8(..40) == 0 { byte } else { others[random.usize(..4)] };
            let text: Vec<u8> = (0..length).map(|_| pick()).collect();
            assert_eq!(find(byte, &text), text.iter().position(|&other| other == byte), "{text:?}");
        }
    }
}
