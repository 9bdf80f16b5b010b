//! Random binary requests, and a reader for their replies.

use super::{CasNumbers, Protocol, Round, is_counter};
use crate::harness::{Frame, Release, op::*, since};

pub(super) const PROTOCOL: Protocol = Protocol { request, ending, quit, read };

const COUNTERS: [&[u8]; 4] = [b"n1", b"n2", b"n 3", b"n\n4"];
const PLAIN_KEYS: [&[u8]; 14] = [
    b"a",
    b"b",
    b"c",
    b"d",
    b"YQ==",
    b"noreply",
    b"END",
    b"two words",
    b"x\r\nflush_all\r\n",
    b"nul\0",
    b"\x01\x7f\x80\xff",
    b" ",
    &[b' '; 186],
    &[b'M'; 250],
];

/// 1.6.9 has no base64 keys, and so takes only those that the text protocol can hold.
fn usable(keys: &[&'static [u8]]) -> Vec<&'static [u8]> {
    let is_text = |key: &[u8]| !key.iter().any(|byte| b" \n\0".contains(byte));
    keys.iter().copied().filter(|key| since(Release::System) || is_text(key)).collect()
}

fn ending() -> Vec<u8> {
    let keys = [usable(&PLAIN_KEYS), usable(&COUNTERS)].concat();
    keys.iter().flat_map(|key| Frame::new(GETK, key).encode()).collect()
}

fn quit() -> Vec<u8> {
    Frame::new(QUIT, "").encode()
}

fn request(round: &mut Round) -> Vec<u8> {
    let keys = usable(if round.one_in(4) { &COUNTERS[..] } else { &PLAIN_KEYS });
    let key = &round.only_key.clone().map_or_else(|| round.pick(&keys).into(), Vec::from);
    let is_counter = is_counter(key);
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
        97 if round.one_in(2) && round.only_key.is_none() => {
            Frame::new(round.pick(&[FLUSH, FLUSHQ]), "").extra(round.pick(&[&[][..], &[0; 4]]))
        }
        _ => Frame::new(NOOP, ""),
    };
    frame.opaque = round.rng.u32(..);
    // 1.6.9 has no text command that appends only to an unchanged item.
    let joins = [APPEND, APPENDQ, PREPEND, PREPENDQ].contains(&frame.opcode);
    if round.one_in(4) && (since(Release::System) || !joins) {
        frame.cas = round.cas(key);
    }
    let flushes = [FLUSH, FLUSHQ].contains(&frame.opcode);
    [frame.encode(), if flushes && !round.for_proxy { after_flush() } else { Vec::new() }].concat()
}

/// The flush of the newest memcached passes over some items, which the proxy's must not.
fn after_flush() -> Vec<u8> {
    let expired = |key| Frame::new(SETQ, key).extra([0; 4]).extra(2_592_001_u32.to_be_bytes());
    PLAIN_KEYS.iter().chain(&COUNTERS).flat_map(|key| expired(key).encode()).collect()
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
