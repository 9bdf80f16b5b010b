//! Random binary requests, and a reader for their replies.

use super::{CasNumbers, Protocol, Round};
use crate::harness::{Frame, op::*};

pub(super) const PROTOCOL: Protocol = Protocol { request, ending, read };

const COUNTERS: [&[u8]; 4] = [b"n1", b"n2", b"n 3", b"n\n4"];
const PLAIN_KEYS: [&[u8]; 12] = [
    b"a",
    b"b",
    b"c",
    b"d",
    b"YQ==",
    b"two words",
    b"x\r\nflush_all\r\n",
    b"nul\0",
    b"\x01\x7f\x80\xff",
    b" ",
    &[b' '; 186],
    &[b'M'; 250],
];

fn ending() -> Vec<u8> {
    let gets = PLAIN_KEYS.iter().chain(&COUNTERS).map(|key| Frame::new(GETK, key));
    gets.chain([Frame::new(QUIT, "")]).flat_map(|frame| frame.encode()).collect()
}

fn request(round: &mut Round) -> Vec<u8> {
    let is_counter = round.one_in(4);
    let key = round.pick(if is_counter { &COUNTERS[..] } else { &PLAIN_KEYS });
    let value = if is_counter { round.number().to_string().into() } else { round.value() };
    let expiry = u32::try_from(round.expiry()).unwrap();
    let mut frame = match round.rng.u8(..100) {
        0..25 => Frame::new(round.pick(&[GET, GETQ, GETK, GETKQ]), key),
        25..55 => Frame::new(round.pick(&[SET, SET, SETQ, ADD, ADDQ, REPLACE, REPLACEQ]), key)
            .extra(round.flags().to_be_bytes())
            .extra(expiry.to_be_bytes())
            .value(value),
        55..65 if !is_counter => {
            Frame::new(round.pick(&[APPEND, APPENDQ, PREPEND, PREPENDQ]), key).value(value)
        }
        55..75 => {
            let opcode = round.pick(&[INCREMENT, INCREMENTQ, DECREMENT, DECREMENTQ]);
            let expiry = if round.one_in(3) || !is_counter { u32::MAX } else { expiry };
            Frame::count(opcode, key, round.rng.u64(..256), round.number(), expiry)
        }
        75..83 => Frame::new(round.pick(&[DELETE, DELETEQ]), key),
        83..94 => Frame::new(round.pick(&[TOUCH, GAT, GATQ, GATK, GATKQ]), key)
            .extra(expiry.to_be_bytes()),
        94..97 => Frame::new(round.pick(&[0x1b, 0x30, 0xff]), "").value(value),
        97 if round.one_in(2) => {
            Frame::new(round.pick(&[FLUSH, FLUSHQ]), "").extra(round.pick(&[&[][..], &[0; 4]]))
        }
        _ => Frame::new(NOOP, ""),
    };
    frame.opaque = round.rng.u32(..);
    if round.one_in(4) {
        frame.cas = round.cas(key);
    }
    frame.encode()
}

fn read(bytes: &[u8], cas_numbers: &mut CasNumbers) -> Vec<String> {
    let describe = |Frame { opcode, status, opaque, cas, extras, key, value }| {
        if opcode == GETK && status == 0 {
            cas_numbers.insert(key.clone(), cas);
        }
        let (opaque, has_cas) = (opaque.to_be_bytes(), cas != 0);
        let [opaque, extras, key, value] =
            [&opaque[..], &extras, &key, &value].map(<[u8]>::escape_ascii);
        format!(
            "{opcode:#04x} status {status} opaque {opaque} cas {has_cas} {extras}|{key}|{value}"
        )
    };
    Frame::decode_all(bytes).into_iter().map(describe).collect()
}
