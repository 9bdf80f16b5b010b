//! mcrouter's `Ch3`, also called furc hash, and its `WeightedCh3`.

use smallvec::SmallVec;

use super::spooky::spooky32;

/// How many numbers may be too large before a text goes to the first server.
const MAX_DRAWS: usize = 32;
/// How many servers a key is offered to. The last takes it, whatever its weight.
const ATTEMPTS: u8 = 32;
/// The distance between the bits of one number. It is also the most bits that mcrouter lets one have.
const STRIDE: usize = 23;

/// What is hashed. The longest key, the longest salt and an attempt's number fit without an allocation.
type Text = SmallVec<[u8; 512]>;

pub(super) fn salted(part: &[u8], salt: &[u8]) -> Text {
    let mut text = Text::from_slice(part);
    text.extend_from_slice(salt);
    text
}

/// The position of `text` among `servers`. One more server takes texts from all the others, and moves no more.
pub(super) fn unweighted(text: &[u8], servers: usize) -> usize {
    if servers <= 1 {
        return 0;
    }
    let mut bits = Bits::of(text);
    let mut width = servers.next_power_of_two().ilog2() as usize;
    let mut at = width;
    for _ in 0..MAX_DRAWS {
        while bits.get(at) == 0 {
            width -= 1;
            if width == 0 {
                return 0;
            }
            at = width;
        }
        let number = (1..width).fold(1, |number, step| number << 1 | bits.get(at + step * STRIDE));
        if number < servers {
            return number;
        }
        at += width * STRIDE;
    }
    0
}

/// Offers `text` to one server after another. A weight is the chance that its server accepts.
pub(super) fn weighted(mut text: Text, weights: &[f64]) -> usize {
    let stem = text.len();
    for refusals in 0..ATTEMPTS - 1 {
        let candidate = unweighted(&text, weights.len());
        let accepts = |weight: &f64| spooky32(&text) < (weight * f64::from(u32::MAX)) as u32;
        if weights.get(candidate).is_none_or(accepts) {
            return candidate;
        }
        // mcrouter writes the number with its last digit first.
        text.truncate(stem);
        text.push(b'0' + refusals % 10);
        text.extend((refusals >= 10).then_some(b'0' + refusals / 10));
    }
    unweighted(&text, weights.len())
}

/// The fraction of all texts that [`weighted`] gives to each server.
pub(super) fn shares(weights: &[f64]) -> impl Iterator<Item = f64> {
    let servers = weights.len() as f64;
    let refused = 1.0 - weights.iter().sum::<f64>() / servers;
    // How often a text is offered to a server that may refuse it, and how many texts come to the last attempt.
    let (offers, left) =
        (1..ATTEMPTS).fold((0.0, 1.0), |(offers, left), _| (offers + left, left * refused));
    weights.iter().map(move |weight| (weight * offers + left) / servers)
}

/// An endless stream of bits, in which each word is the hash of the one before.
struct Bits {
    first: u64,
    word: u64,
    /// Which word of the stream `word` is.
    index: usize,
}

impl Bits {
    fn of(text: &[u8]) -> Self {
        let first = murmur64a(text);
        Self { first, word: first, index: 0 }
    }

    fn get(&mut self, bit: usize) -> usize {
        if bit / 64 < self.index {
            (self.word, self.index) = (self.first, 0);
        }
        while self.index < bit / 64 {
            (self.word, self.index) = (murmur64a(&self.word.to_le_bytes()), self.index + 1);
        }
        (self.word >> (bit % 64) & 1) as usize
    }
}

/// MurmurHash64A, with mcrouter's seed.
#[inline]
pub(super) fn murmur64a(text: &[u8]) -> u64 {
    const SEED: u64 = 4_193_360_111;
    const M: u64 = 0xC6A4_A793_5BD1_E995;
    let fold = |word: u64| word ^ word >> 47;
    let (blocks, rest) = text.as_chunks();
    let mut hash = SEED ^ (text.len() as u64).wrapping_mul(M);
    for &block in blocks {
        let block = fold(u64::from_le_bytes(block).wrapping_mul(M)).wrapping_mul(M);
        hash = (hash ^ block).wrapping_mul(M);
    }
    if !rest.is_empty() {
        let rest = rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte));
        hash = (hash ^ rest).wrapping_mul(M);
    }
    fold(fold(hash).wrapping_mul(M))
}
