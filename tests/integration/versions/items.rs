//! A move carries an item's CAS number and marks where both servers know them, or ends in a miss.

use super::{before_edit, edit, pairs};
use crate::harness::{Client, Cluster, Frame, Memcached, Release, op};

/// Runs `before` and then `after` around an edit between two of the newest servers: once with the
/// key moved on demand, and once with it moved by the sweep.
fn across_edit<T>(before: impl Fn(&mut Client) -> T, after: impl Fn(&mut Client, T)) {
    for handover in ["1h", "100ms"] {
        let [a, b] = [(); 2].map(|()| Memcached::of(Release::Newest, &[]));
        let mut cluster = before_edit(a, b, handover);
        let mut client = cluster.client();
        let noted = before(&mut client);
        edit(&mut cluster);
        cluster.proxy.wait_for(if handover == "1h" {
            "handover started"
        } else {
            "handover finished"
        });
        after(&mut client, noted);
    }
}

fn has_flag(reply: &str, flag: &str) -> bool {
    reply.lines().next().unwrap().split(' ').any(|word| word == flag)
}

#[test]
fn binary_read_leaves_the_right_to_refill() {
    let cluster = Cluster::start();
    let (mut text, mut binary) = (cluster.client(), cluster.client());
    text.set("k", "x");
    assert_eq!(text.ask("md k I"), "HD");
    let touch = |opcode| Frame::new(opcode, "k").extra(1000_u32.to_be_bytes());
    for request in [Frame::new(op::GET, "k"), touch(op::GAT), touch(op::TOUCH)] {
        assert_eq!(binary.call(&request).status, 0);
    }
    assert!(has_flag(&text.exchange("mg k v\r\n"), "W"));
}

#[test]
#[ignore = "run by `make test-versions`"]
fn chosen_cas_number_is_carried() {
    across_edit(
        |client| assert_eq!(client.ask("ms k 1 E777777\r\nx"), "HD"),
        |client, ()| assert_eq!(client.ask("mg k c"), "HD c777777"),
    );
}

#[test]
#[ignore = "run by `make test-versions`"]
fn stale_mark_is_carried_and_the_right_to_refill_is_given_once() {
    across_edit(
        |client| {
            client.set_all(&["free".into(), "taken".into()], "x");
            client.exchange("md free I T1000\r\nmd taken I\r\nmg taken v\r\n");
        },
        |client, ()| {
            for (key, right) in [("free", "W"), ("free", "Z"), ("taken", "Z")] {
                let reply = client.exchange(&format!("mg {key} v c\r\n"));
                assert!(has_flag(&reply, "X") && has_flag(&reply, right), "{key}: {reply}");
                assert!(reply.ends_with("\r\nx\r\n"), "{key}: {reply}");
            }
            client.assert_ttl("free", 1000);
        },
    );
}

#[test]
#[ignore = "run by `make test-versions`"]
fn placeholder_of_a_client_that_is_refilling_stays_one() {
    across_edit(
        |client| assert!(has_flag(&client.exchange("mg k v N1000\r\n"), "W")),
        |client, ()| assert!(has_flag(&client.exchange("mg k v N1000\r\n"), "Z")),
    );
}

#[test]
#[ignore = "run by `make test-versions`"]
fn earlier_cas_number_never_reads_as_unchanged() {
    across_edit(
        |client| {
            ["1", "2"].map(|value| client.ask(&format!("ms k 1 c\r\n{value}"))[4..].to_owned())
        },
        |client, [first, second]| {
            assert_eq!(client.exchange(&format!("mg k v C{first}\r\n")), "VA 1\r\n2\r\n");
            assert_eq!(client.ask(&format!("mg k v C{second}")), "HD");
            // Nor does the new owner give out either number again.
            for _ in 0..3 {
                let cas = client.ask("ms k 1 c\r\n3")[4..].to_owned();
                assert!(cas != first && cas != second, "{cas}");
            }
        },
    );
}

#[test]
#[ignore = "run by `make test-versions`"]
fn delete_that_keeps_the_item_stores_its_flags() {
    across_edit(
        |client| client.set("k", "old"),
        |client, ()| {
            assert_eq!(client.exchange("md k x F9\r\nmg k f s\r\n"), "HD\r\nHD f9 s0\r\n");
        },
    );
}

#[test]
#[ignore = "run by `make test-versions`"]
fn item_never_loses_its_marks_between_releases() {
    for (from, to) in pairs() {
        let mut cluster = before_edit(Memcached::of(from, &[]), Memcached::of(to, &[]), "100ms");
        let mut client = cluster.client();
        client.set("stale", "x");
        client.exchange("md stale I\r\nmg placeholder N1000\r\nms chosen 1 E777777\r\nx\r\n");
        edit(&mut cluster);
        cluster.proxy.wait_for("handover finished");
        for (key, mark) in [("stale", "X"), ("placeholder", "Z"), ("chosen", "c777777")] {
            let reply = client.ask(&format!("mg {key} c"));
            assert!(reply == "EN" || has_flag(&reply, mark), "{from:?} to {to:?}, {key}: {reply}");
        }
    }
}
