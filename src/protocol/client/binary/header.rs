//! The header of a binary request.

use super::{Context, HEADER_LEN};

/// The fixed start of a request.
pub struct Header {
    pub context: Context,
    pub key_len: usize,
    pub extras_len: usize,
    pub body_len: usize,
    pub(super) cas: u64,
}

impl Header {
    pub fn read(bytes: &[u8; HEADER_LEN]) -> Self {
        Self {
            context: Context { opcode: bytes[1], opaque: big_endian(&bytes[12..16]) as u32 },
            key_len: big_endian(&bytes[2..4]) as usize,
            extras_len: bytes[4].into(),
            body_len: big_endian(&bytes[8..12]) as usize,
            cas: big_endian(&bytes[16..]),
        }
    }
}

pub(super) fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}
