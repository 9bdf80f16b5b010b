//! The binary protocol, which the proxy translates: what the random pipelines do not reach.

use crate::harness::{Cluster, Frame, Memcached, assert_memccapable_passes, base64, keys, op::*};

const NOT_FOUND: u16 = 1;
const INVALID_ARGUMENTS: u16 = 4;

/// Sends each script and a quit to the proxy and to one memcached, and compares the replies.
#[track_caller]
fn assert_as_memcached(scripts: impl IntoIterator<Item = Vec<u8>>) {
    let (cluster, alone) = (Cluster::start(), Memcached::start());
    for (seed, script) in (0..).zip(scripts) {
        let script = [script, Frame::new(QUIT, "").encode()].concat();
        let [actual, expected] = [cluster.client(), alone.client()].map(|client| {
            let replies = Frame::decode_all(&client.converse(&script, seed));
            replies.into_iter().map(|reply| Frame { cas: 0, ..reply }).collect::<Vec<_>>()
        });
        assert_eq!(actual, expected, "{:.300}", script.escape_ascii().to_string());
    }
}

fn pipeline(frames: &[Frame]) -> Vec<u8> {
    frames.iter().flat_map(Frame::encode).collect()
}

#[test]
fn memccapable_passes() {
    assert_memccapable_passes("-b");
}

#[test]
fn text_and_binary_clients_see_the_same_items() {
    let cluster = Cluster::start();
    let (mut text, mut binary) = (cluster.client(), cluster.client());
    for key in keys(20) {
        assert_eq!(text.ask(&format!("set {key} 7 0 4\r\ntext")), "STORED");
        let cas = text.retrieve(&format!("gets {key}"))[0].cas.unwrap();
        let reply = binary.call(&Frame::new(GET, &key));
        assert_eq!(reply, Frame { cas, ..Frame::new(GET, "").extra([0, 0, 0, 7]).value("text") });

        let set = Frame::new(SET, &key).extra(9_u32.to_be_bytes()).extra(1000_u32.to_be_bytes());
        let reply = binary.call(&Frame { cas, ..set.value("binary") });
        let item = text.retrieve(&format!("gets {key}")).remove(0);
        assert_eq!((&*item.value, item.flags, item.cas), ("binary", 9, Some(reply.cas)));
        text.assert_ttl(&key, 1000);
    }
}

#[test]
fn key_with_spaces_or_control_bytes_is_the_meta_protocols_base64_key() {
    let cluster = Cluster::start();
    let (mut text, mut binary) = (cluster.client(), cluster.client());
    for byte in 0..=255 {
        let key = [b'k', byte, b'k'];
        assert_eq!(binary.call(&Frame::store(SET, key, "x")).status, 0, "byte {byte}");
        assert_eq!(text.exchange(&format!("mg {} b v\r\n", base64(key))), "VA 1\r\nx\r\n");
    }
}

#[test]
fn key_with_a_space_is_refused_above_186_bytes() {
    let reply = Cluster::start().client().call(&Frame::store(SET, [b' '; 187], "x"));
    assert_eq!(reply.status, INVALID_ARGUMENTS);
}

#[test]
fn touch_gat_and_new_counters_set_the_ttl() {
    let cluster = Cluster::start();
    let (mut text, mut binary) = (cluster.client(), cluster.client());
    for (request, ttl) in [
        (Frame::count(INCREMENT, "k", 1, 5, 1000), 1000),
        (Frame::count(INCREMENT, "k", 1, 5, 9000), 1000),
        (Frame::new(TOUCH, "k").extra(2000_u32.to_be_bytes()), 2000),
        (Frame::new(GAT, "k").extra(3000_u32.to_be_bytes()), 3000),
    ] {
        assert_eq!(binary.call(&request).status, 0);
        text.assert_ttl("k", ttl);
    }
}

#[test]
fn malformed_frames_get_memcacheds_status_and_a_close() {
    let malformed = [
        Frame::new(GET, ""),
        Frame::new(GET, "k").extra([0; 4]),
        Frame::new(GETQ, "k").value("v"),
        Frame::new(GET, [b'k'; 251]),
        Frame::new(SET, "k").value("v"),
        Frame::new(ADDQ, "k").extra([0; 4]),
        Frame::store(SET, "", "v"),
        Frame::store(APPEND, "k", "v"),
        Frame::new(DELETE, "k").extra([0; 4]),
        Frame::new(INCREMENT, "k").extra([0; 8]),
        Frame::count(DECREMENT, "k", 1, 1, 0).value("v"),
        Frame::new(TOUCH, "k"),
        Frame::new(FLUSH, "k"),
        Frame::new(FLUSH, "").extra([0; 8]),
        Frame::new(NOOP, "k"),
        Frame::new(VERSION, "").value("v"),
        Frame::new(STAT, "").extra([0; 4]),
        Frame::new(QUIT, "k"),
    ];
    let mut body_shorter_than_key = Frame::new(GET, "key").encode();
    body_shorter_than_key[11] = 1;
    let mut wrong_magic = Frame::new(GET, "key").encode();
    wrong_magic[0] = 0x81;

    let (cluster, alone) = (Cluster::start(), Memcached::start());
    for frame in malformed.iter().map(Frame::encode).chain([body_shorter_than_key, wrong_magic]) {
        // In one write: a peer that closes with bytes unread resets, which can lose its last reply.
        let [actual, expected] = [cluster.client(), alone.client()].map(|mut client| {
            client.call(&Frame::new(NOOP, ""));
            client.send(&frame);
            Frame::decode_all(&client.rest())
        });
        assert_eq!(actual, expected, "{}", frame.escape_ascii());
    }
}

#[test]
fn oversized_set_removes_the_old_value_and_other_oversized_writes_keep_it() {
    let big = vec![b'x'; 2_000_000];
    let attempts = [SET, SETQ, ADD, REPLACE].map(|opcode| Frame::store(opcode, "k", &big));
    let attempts = attempts.into_iter().chain([Frame::new(APPEND, "k").value(&big)]);
    assert_as_memcached(
        attempts.map(|big| pipeline(&[Frame::store(SET, "k", "old"), big, Frame::new(GET, "k")])),
    );
}

#[test]
fn counters_and_expiries_take_their_extreme_values() {
    let expiring = |expiry: u32| {
        let set = Frame::new(SET, "k").extra([0; 4]).extra(expiry.to_be_bytes());
        pipeline(&[set.value("v"), Frame::new(GET, "k")])
    };
    assert_as_memcached([
        pipeline(&[0, 2].map(|delta| Frame::count(INCREMENT, "up", delta, u64::MAX, 0))),
        pipeline(&[0, u64::MAX].map(|delta| Frame::count(DECREMENT, "down", delta, 5, 0))),
        expiring(0x7fff_ffff),
        expiring(0x8000_0000),
        expiring(u32::MAX),
    ]);
}

#[test]
fn quiet_quit_closes_after_the_earlier_replies() {
    assert_as_memcached([pipeline(&[Frame::new(GET, "k"), Frame::new(QUITQ, "")])]);
}

#[test]
fn frame_cut_short_ends_in_a_close_and_stores_nothing() {
    let cluster = Cluster::start();
    let frame = Frame::store(SET, "k", "value").encode();
    for length in 1..frame.len() {
        let mut client = cluster.client();
        client.send(&frame[..length]);
        client.finish_sending();
        assert_eq!(client.rest(), b"");
    }
    assert_eq!(cluster.client().get("k"), None);
}

#[test]
fn version_and_stat_describe_the_proxy() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    let version = String::from_utf8(client.call(&Frame::new(VERSION, "")).value).unwrap();
    assert_eq!(cluster.client().ask("version"), format!("VERSION {version}"));

    client.send(Frame { opaque: 7, ..Frame::new(STAT, "") }.encode());
    let stats = std::iter::repeat_with(|| client.frame()).take_while(|stat| !stat.key.is_empty());
    let pid = Frame::new(STAT, "pid").value(cluster.proxy.process.pid().to_string());
    assert!(stats.collect::<Vec<_>>().contains(&Frame { opaque: 7, ..pid }));
    assert_eq!(client.call(&Frame::new(STAT, "nonsense")).status, NOT_FOUND);
}

#[test]
fn forbidden_flush_gets_memcacheds_status() {
    let cluster = Cluster::with(|pool| pool.set("allow_flush", false));
    let (alone, flush) = (Memcached::with_flags(&["-F"]), Frame::new(FLUSHQ, ""));
    assert_eq!(cluster.client().call(&flush), alone.client().call(&flush));
}

#[test]
fn dead_server_gives_misses_and_failed_writes() {
    let mut cluster = Cluster::with(|pool| pool.set("health.on_eject", "fail"));
    let (kb, mut client) = (cluster.pool.key_of("b"), cluster.client());
    cluster.server_mut("b").kill();
    assert_eq!(client.call(&Frame::new(GET, &kb)).status, NOT_FOUND);
    for request in [Frame::store(SET, &kb, "v"), Frame::new(DELETEQ, &kb), Frame::new(FLUSH, "")] {
        let reply = client.call(&request);
        assert_eq!(reply.opcode, request.opcode);
        assert!(reply.status >= 0x80, "{reply:?} does not blame the server");
    }
}
