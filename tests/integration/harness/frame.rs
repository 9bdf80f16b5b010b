//! Frames of the binary protocol.

use bytes::{Buf, BufMut};

use super::Client;

/// Opcodes, by their names in memcached's protocol.
pub mod op {
    pub const GET: u8 = 0x00;
    pub const SET: u8 = 0x01;
    pub const ADD: u8 = 0x02;
    pub const REPLACE: u8 = 0x03;
    pub const DELETE: u8 = 0x04;
    pub const INCREMENT: u8 = 0x05;
    pub const DECREMENT: u8 = 0x06;
    pub const QUIT: u8 = 0x07;
    pub const FLUSH: u8 = 0x08;
    pub const GETQ: u8 = 0x09;
    pub const NOOP: u8 = 0x0a;
    pub const VERSION: u8 = 0x0b;
    pub const GETK: u8 = 0x0c;
    pub const GETKQ: u8 = 0x0d;
    pub const APPEND: u8 = 0x0e;
    pub const PREPEND: u8 = 0x0f;
    pub const STAT: u8 = 0x10;
    pub const SETQ: u8 = 0x11;
    pub const ADDQ: u8 = 0x12;
    pub const REPLACEQ: u8 = 0x13;
    pub const DELETEQ: u8 = 0x14;
    pub const INCREMENTQ: u8 = 0x15;
    pub const DECREMENTQ: u8 = 0x16;
    pub const QUITQ: u8 = 0x17;
    pub const FLUSHQ: u8 = 0x18;
    pub const APPENDQ: u8 = 0x19;
    pub const PREPENDQ: u8 = 0x1a;
    pub const TOUCH: u8 = 0x1c;
    pub const GAT: u8 = 0x1d;
    pub const GATQ: u8 = 0x1e;
    pub const SASL_LIST_MECHS: u8 = 0x20;
    pub const SASL_AUTH: u8 = 0x21;
    pub const SASL_STEP: u8 = 0x22;
    pub const GATK: u8 = 0x23;
    pub const GATKQ: u8 = 0x24;
}

const HEADER: usize = 24;

/// A request or a reply.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Frame {
    pub opcode: u8,
    pub status: u16,
    pub opaque: u32,
    pub cas: u64,
    pub extras: Vec<u8>,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

impl Frame {
    pub fn new(opcode: u8, key: impl AsRef<[u8]>) -> Self {
        Self { opcode, key: key.as_ref().into(), ..Self::default() }
    }

    /// A set, add or replace with no flags and no expiry.
    pub fn store(opcode: u8, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self::new(opcode, key).extra(0_u32.to_be_bytes()).extra(0_u32.to_be_bytes()).value(value)
    }

    /// An increment or decrement; an `expiry` of `u32::MAX` forbids creating the counter.
    pub fn count(opcode: u8, key: impl AsRef<[u8]>, delta: u64, initial: u64, expiry: u32) -> Self {
        let frame = Self::new(opcode, key).extra(delta.to_be_bytes());
        frame.extra(initial.to_be_bytes()).extra(expiry.to_be_bytes())
    }

    pub fn extra(mut self, field: impl AsRef<[u8]>) -> Self {
        self.extras.extend(field.as_ref());
        self
    }

    pub fn value(self, value: impl AsRef<[u8]>) -> Self {
        Self { value: value.as_ref().into(), ..self }
    }

    /// The frame as a request.
    pub fn encode(&self) -> Vec<u8> {
        let body = [&self.extras[..], &self.key, &self.value].concat();
        let mut bytes = vec![0x80, self.opcode];
        bytes.put_u16(self.key.len().try_into().unwrap());
        bytes.put_slice(&[self.extras.len().try_into().unwrap(), 0, 0, 0]);
        bytes.put_u32(body.len().try_into().unwrap());
        bytes.put_u32(self.opaque);
        bytes.put_u64(self.cas);
        bytes.put_slice(&body);
        bytes
    }

    /// Splits `bytes` into replies.
    pub fn decode_all(mut bytes: &[u8]) -> Vec<Self> {
        let mut frames = Vec::new();
        while !bytes.is_empty() {
            frames
                .push(Self::decode(|count| bytes.split_off(..count).expect("a cut frame").into()));
        }
        frames
    }

    fn decode(mut read: impl FnMut(usize) -> Vec<u8>) -> Self {
        let mut header = &read(HEADER)[..];
        assert_eq!(header.get_u8(), 0x81, "a reply's magic byte");
        let opcode = header.get_u8();
        let (key, extras) = (usize::from(header.get_u16()), usize::from(header.get_u8()));
        assert_eq!(header.get_u8(), 0, "a reply's data type");
        let (status, body) = (header.get_u16(), header.get_u32() as usize);
        let (opaque, cas) = (header.get_u32(), header.get_u64());
        let [extras, key, value] = [extras, key, body - extras - key].map(read);
        Self { opcode, status, opaque, cas, extras, key, value }
    }
}

impl Client {
    pub fn frame(&mut self) -> Frame {
        Frame::decode(|count| self.bytes(count))
    }

    /// Sends a binary request, and returns the next reply.
    pub fn call(&mut self, request: &Frame) -> Frame {
        self.send(request.encode());
        self.frame()
    }
}
