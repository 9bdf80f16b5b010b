//! The 32-bit key hashes of the compatible schemes.
//!
//! Several differ from the published algorithm of the same name, so no crate can supply them. The differences
//! are deliberate: each must equal what twemproxy computes on x86-64, where `char` is signed.

use md5::{Digest, Md5};

/// How many values [`KeyHash::Crc32`] can take.
pub(super) const CRC32_VALUES: u32 = 1 << 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum KeyHash {
    OneAtATime,
    Md5,
    Crc16,
    Crc32,
    Crc32a,
    Fnv1_64,
    Fnv1a64,
    Fnv1_32,
    Fnv1a32,
    Hsieh,
    Murmur,
    Jenkins,
}

impl KeyHash {
    /// Every hash, under twemproxy's name for it.
    pub const NAMED: [(&str, Self); 12] = [
        ("one_at_a_time", Self::OneAtATime),
        ("md5", Self::Md5),
        ("crc16", Self::Crc16),
        ("crc32", Self::Crc32),
        ("crc32a", Self::Crc32a),
        ("fnv1_64", Self::Fnv1_64),
        ("fnv1a_64", Self::Fnv1a64),
        ("fnv1_32", Self::Fnv1_32),
        ("fnv1a_32", Self::Fnv1a32),
        ("hsieh", Self::Hsieh),
        ("murmur", Self::Murmur),
        ("jenkins", Self::Jenkins),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMED.iter().find(|(_, hash)| *hash == self).map_or("", |(name, _)| name)
    }

    pub(super) fn of(self, key: &[u8]) -> u32 {
        match self {
            Self::OneAtATime => one_at_a_time(key),
            Self::Md5 => little_endian(&Md5::digest(key)[..4]),
            Self::Crc16 => crc16(key),
            Self::Crc32 => (crc32fast::hash(key) >> 16) % CRC32_VALUES,
            Self::Crc32a => crc32fast::hash(key),
            Self::Fnv1_64 => FNV_64.multiply_first(key),
            Self::Fnv1a64 => FNV_64.xor_first(key),
            Self::Fnv1_32 => FNV_32.multiply_first(key),
            Self::Fnv1a32 => FNV_32.xor_first(key),
            Self::Hsieh => hsieh(key),
            Self::Murmur => murmur2(key),
            Self::Jenkins => jenkins(key),
        }
    }
}

fn signed(byte: u8) -> u32 {
    i32::from(byte.cast_signed()).cast_unsigned()
}

/// Reads up to four bytes.
fn little_endian(bytes: &[u8]) -> u32 {
    bytes.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte))
}

struct Fnv {
    basis: u32,
    prime: u32,
}

/// Only the low half of the 64-bit hash is used, and the low halves of the constants determine it.
const FNV_64: Fnv = Fnv { basis: 0x8422_2325, prime: 0x01B3 };
const FNV_32: Fnv = Fnv { basis: 0x811C_9DC5, prime: 0x0100_0193 };

impl Fnv {
    fn multiply_first(&self, key: &[u8]) -> u32 {
        key.iter().fold(self.basis, |hash, &byte| hash.wrapping_mul(self.prime) ^ signed(byte))
    }

    fn xor_first(&self, key: &[u8]) -> u32 {
        key.iter().fold(self.basis, |hash, &byte| (hash ^ signed(byte)).wrapping_mul(self.prime))
    }
}

fn xor_shift(word: u32, shift: u32) -> u32 {
    word ^ word >> shift
}

fn one_at_a_time(key: &[u8]) -> u32 {
    let hash = key
        .iter()
        .fold(0u32, |hash, &byte| xor_shift(hash.wrapping_add(signed(byte)).wrapping_mul(1025), 6));
    xor_shift(hash.wrapping_mul(9), 11).wrapping_mul(32769)
}

/// CRC-16/XMODEM in a register that is never cut back to 16 bits.
fn crc16(key: &[u8]) -> u32 {
    let remainder =
        |byte: u8| (0..8).fold(u16::from(byte) << 8, |crc, _| (crc << 1) ^ ((crc >> 15) * 0x1021));
    key.iter().fold(0, |hash, &byte| hash << 8 ^ u32::from(remainder((hash >> 8) as u8 ^ byte)))
}

fn hsieh(key: &[u8]) -> u32 {
    let step = |sum: u32, left: u32, extra: u32, right: u32| {
        let mixed = sum ^ sum << left ^ extra;
        mixed.wrapping_add(mixed >> right)
    };
    let hash = key.chunks(4).fold(0u32, |hash, block| {
        let (low, high) = block.split_at(block.len().min(2));
        let sum = hash.wrapping_add(little_endian(low));
        match (low, high) {
            ([_], _) => step(sum, 10, 0, 1),
            (_, []) => step(sum, 11, 0, 17),
            (_, &[last]) => step(sum, 16, signed(last) << 18, 11),
            _ => step(sum, 16, little_endian(high) << 11, 11),
        }
    });
    [(3, 5), (4, 17), (25, 6)]
        .into_iter()
        .fold(hash, |hash, (left, right)| step(hash, left, 0, right))
}

fn murmur2(key: &[u8]) -> u32 {
    const M: u32 = 0x5BD1_E995;
    let length = key.len() as u32;
    let hash = key.chunks(4).fold(length.wrapping_mul(0xDEAD_BEEF) ^ length, |hash, block| {
        let word = little_endian(block);
        match block.len() {
            4 => hash.wrapping_mul(M) ^ xor_shift(word.wrapping_mul(M), 24).wrapping_mul(M),
            _ => (hash ^ word).wrapping_mul(M),
        }
    });
    xor_shift(xor_shift(hash, 13).wrapping_mul(M), 15)
}

/// lookup3's `hashlittle`, with an initial value of 13.
fn jenkins(key: &[u8]) -> u32 {
    let mut words = [0xDEAD_BEEF_u32.wrapping_add(key.len() as u32).wrapping_add(13); 3];
    let mut blocks = key.chunks(12).peekable();
    while let Some(block) = blocks.next() {
        for (word, bytes) in words.iter_mut().zip(block.chunks(4)) {
            *word = word.wrapping_add(little_endian(bytes));
        }
        // Every round treats the three words alike, each taking the next one's part in turn.
        if blocks.peek().is_some() {
            for rotation in [4, 6, 8, 16, 19, 4] {
                let [a, b, c] = words;
                words = [b, c.wrapping_add(b), a.wrapping_sub(c) ^ c.rotate_left(rotation)];
            }
        } else {
            for rotation in [14, 11, 25, 16, 4, 14, 24] {
                let [a, b, c] = words;
                words = [b, (c ^ b).wrapping_sub(b.rotate_left(rotation)), a];
            }
            return words[1];
        }
    }
    words[2]
}

/// MurmurHash3 (x86, 32 bits, seed 0), fed a byte at a time so that a prefix is hashed only once.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Murmur3 {
    hash: u32,
    /// The bytes of an incomplete block.
    pending: u32,
    length: u32,
}

impl Murmur3 {
    pub fn push(mut self, byte: u8) -> Self {
        self.pending |= u32::from(byte) << (self.length % 4 * 8);
        self.length = self.length.wrapping_add(1);
        if self.length.is_multiple_of(4) {
            self.hash = self.absorbed().rotate_left(13).wrapping_mul(5).wrapping_add(0xE654_6B64);
            self.pending = 0;
        }
        self
    }

    pub fn finish(self) -> u32 {
        let hash = xor_shift(self.absorbed() ^ self.length, 16).wrapping_mul(0x85EB_CA6B);
        xor_shift(xor_shift(hash, 13).wrapping_mul(0xC2B2_AE35), 16)
    }

    fn absorbed(self) -> u32 {
        self.hash ^ self.pending.wrapping_mul(0xCC9E_2D51).rotate_left(15).wrapping_mul(0x1B87_3593)
    }
}
