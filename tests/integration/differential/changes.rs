//! The same requests go to the proxy while its pool is edited and loses a server, and to one memcached.
//!
//! The proxy may lose an item at any time. So where the replies differ, the key is deleted on the lone
//! server and the request is repeated there, and then they must agree.

use fastrand::Rng;

use super::{CasNumbers, Protocol, Round, binary, reference, text};
use crate::harness::{Client, Cluster, Memcached, from_environment, unix_time};

const KEYS: usize = 80;

struct Pair {
    cluster: Cluster,
    alone: Memcached,
    /// To the proxy and to the lone server.
    clients: [Client; 2],
    rng: Rng,
    now: i64,
    /// The requests for each key so far, for the report of a failure.
    history: Vec<Vec<String>>,
}

impl Pair {
    fn start() -> Self {
        let cluster = Cluster::relayed(4, |pool| pool.without("d").set("handover", "1h"));
        let alone = reference();
        let clients = [cluster.client(), alone.client()];
        let rng = Rng::with_seed(from_environment("SEED").unwrap_or(0));
        Self { cluster, alone, clients, rng, now: unix_time(), history: vec![Vec::new(); KEYS] }
    }

    /// Sends a few requests for every key, and returns how many items were lost.
    fn run(&mut self, stage: &str) -> usize {
        let mut lost = 0;
        for index in 0..KEYS {
            let key = match index {
                0 => "noreply".to_owned(),
                _ if index % 4 == 0 => format!("n{index}"),
                _ => format!("k{index}"),
            };
            self.history[index].push(format!("({stage})"));
            for _ in 0..self.rng.usize(1..4) {
                lost += usize::from(!self.agree(&key, index));
            }
        }
        lost
    }

    /// Sends one random request. Returns false if the proxy has lost the item.
    fn agree(&mut self, key: &str, index: usize) -> bool {
        let protocol = if self.rng.u8(..3) == 0 { &binary::PROTOCOL } else { &text::PROTOCOL };
        // Reading a CAS number moves the item, which most requests should have to do for themselves.
        let (seed, knows_cas, now) = (self.rng.u64(..), self.rng.u8(..4) == 0, self.now);
        let [for_proxy, for_alone] = self.clients.each_mut().map(|client| {
            let mut cas_numbers = CasNumbers::new();
            if knows_cas {
                client.send(format!("gets {key}\r\n"));
                (text::PROTOCOL.read)(&retrieved(client), &mut cas_numbers);
            }
            let (rng, only_key) = (Rng::with_seed(seed), Some(key.to_owned()));
            (protocol.request)(&mut Round { rng, now, cas_numbers, for_proxy: false, only_key })
        });
        self.history[index].push(format!("{:.100}", for_proxy.escape_ascii().to_string()));

        let observe = |client: Client, reader: &mut Client, request: &[u8]| {
            (replies(protocol, client, request), look(reader, key))
        };
        let [proxy, alone] = &mut self.clients;
        let actual = observe(self.cluster.client(), proxy, &for_proxy);
        let if_kept = observe(self.alone.client(), alone, &for_alone);
        if actual == if_kept {
            return true;
        }
        let delete = format!("delete {key} 0");
        alone.ask(&delete);
        let if_lost = observe(self.alone.client(), alone, &for_alone);
        let lost_afterwards = actual.0 == if_kept.0 && actual.1 == r"END\r\n";
        assert!(
            actual == if_lost || lost_afterwards,
            "{}\nmcring: {actual:.200?}\nmemcached: {if_kept:.200?}\nor: {if_lost:.200?}",
            self.history[index].join("\n")
        );
        // An item that was only out of reach could come back, and rightly.
        for client in [proxy, alone] {
            client.ask(&delete);
        }
        false
    }
}

/// Without what a move or a stand-in changes: how long an item has left, and whether it has been read.
fn replies(protocol: &Protocol, mut client: Client, request: &[u8]) -> Vec<String> {
    client.send([request, &(protocol.quit)()].concat());
    let is_kept = |word: &&str| {
        !matches!(word.as_bytes(), [b't', b'-' | b'0'..=b'9' | b'(', ..] | b"h0" | b"h1")
    };
    let masked = |reply: String| reply.split(' ').filter(is_kept).collect::<Vec<_>>().join(" ");
    (protocol.read)(&client.rest(), &mut CasNumbers::new()).into_iter().map(masked).collect()
}

/// The item as a plain read finds it, which moves nothing and claims nothing.
fn look(client: &mut Client, key: &str) -> String {
    client.send(format!("get {key}\r\n"));
    retrieved(client).escape_ascii().to_string()
}

/// The whole reply to a retrieval of one key.
fn retrieved(client: &mut Client) -> Vec<u8> {
    let header = client.line();
    let length = header.split(' ').nth(3).map(|length| length.parse::<usize>().unwrap());
    let rest = client.bytes(length.map_or(0, |length| length + "\r\nEND\r\n".len()));
    [header.as_bytes(), b"\r\n", &rest].concat()
}

#[test]
fn no_reply_is_wrong_across_edits_and_an_outage() {
    let mut pair = Pair::start();
    assert_eq!(pair.run("healthy") + pair.run("healthy"), 0);

    pair.cluster.add("d");
    assert!(pair.run("d added") < KEYS / 10);
    pair.cluster.eject("a");
    assert!(pair.run("a ejected") > 0);
    pair.cluster.edit(|pool| pool.without("b"));
    pair.run("b removed");
    pair.cluster.readmit("a");
    pair.run("a readmitted");
    pair.cluster.eject("d");
    pair.run("d ejected");
    pair.cluster.readmit("d");
    pair.run("d readmitted");
}

#[test]
fn no_reply_is_wrong_during_and_after_sweeps() {
    let mut pair = Pair::start();
    pair.cluster.edit(|pool| pool.set("handover", "50ms").set("sweep_rate", 200));
    pair.run("healthy");
    for (joins, leaves) in [("d", "a"), ("a", "b"), ("b", "c")] {
        pair.run("healthy");
        let address = pair.cluster.address_of(joins);
        pair.cluster.edit(|pool| pool.server(joins, &address, 1).without(leaves));
        assert!(pair.run(&format!("{joins} in place of {leaves}")) < KEYS / 4);
        pair.cluster.proxy.wait_for("handover finished");
    }
    pair.cluster.eject("a");
    pair.run("a ejected");
}
