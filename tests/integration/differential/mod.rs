//! Promise 1: the same seeded pipelines go, in random pieces, to the proxy over three servers and to
//! one memcached alone, and the replies agree apart from CAS numbers and clocks.
//!
//! `SEED=n cargo test differential` tries other pipelines. They hold only what every server of the pool
//! knows, so `MEMCACHED=newest` tries the most.

mod binary;
mod changes;
mod text;

use std::collections::HashMap;

use fastrand::Rng;

use crate::harness::{Cluster, Memcached, Pool, Release, from_environment, since, unix_time};

const ROUNDS: u64 = 250;
const CHOSEN_CAS: u64 = 1 << 40;

/// One side's CAS number for each key, as of the end of the last round.
type CasNumbers = HashMap<Vec<u8>, u64>;

/// What a pipeline is made from. Both sides draw the same random numbers.
struct Round {
    rng: Rng,
    now: i64,
    cas_numbers: CasNumbers,
    for_proxy: bool,
    /// The only key to use, in requests that name just one.
    only_key: Option<String>,
}

struct Protocol {
    /// Makes a request, or a few that belong together.
    request: fn(&mut Round) -> Vec<u8>,
    /// Reads every key with its CAS number.
    ending: fn() -> Vec<u8>,
    quit: fn() -> Vec<u8>,
    /// Splits replies, masks what may differ, and notes CAS numbers.
    read: fn(&[u8], &mut CasNumbers) -> Vec<String>,
}

fn is_counter(key: &[u8]) -> bool {
    matches!(key, [b'n', .., b'0'..=b'9'])
}

/// With room for every slab class, it evicts nothing.
fn roomy(release: Release) -> Memcached {
    Memcached::of(release, &["-m", "512"])
}

/// The server that the proxy must agree with. 1.6.9 is not one, since its meta commands are a draft.
fn reference() -> Memcached {
    roomy(if since(Release::Newest) { Release::Newest } else { Release::System })
}

impl Round {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    /// A CAS number of the client's choice, which no server would reach by counting.
    fn chosen_cas(&mut self) -> u64 {
        self.rng.u64(CHOSEN_CAS..2 * CHOSEN_CAS)
    }

    fn one_in(&mut self, n: u32) -> bool {
        self.rng.u32(..n) == 0
    }

    /// The key's number when the round began, which an earlier request may have outdated.
    fn cas(&mut self, key: &[u8]) -> u64 {
        let wrong = self.one_in(5);
        self.cas_numbers.get(key).copied().filter(|_| !wrong).unwrap_or(u64::MAX)
    }

    /// Never, long past, or whole thousands of seconds away: nothing expires during a run.
    fn expiry(&mut self) -> i64 {
        self.pick(&[0, 0, 0, 0, 1000, 2000, 2_592_000, self.now + 5000, 2_592_001])
    }

    fn flags(&mut self) -> u32 {
        self.pick(&[0, 0, 1, 65_536, u32::MAX])
    }

    /// A counter's value. Whether memcached pads a number that loses a digit depends on which replies
    /// it has yet to send, so counters stay far from that, and no other value is a number.
    fn number(&mut self) -> u64 {
        self.rng.u64(400_000..600_000)
    }

    fn value(&mut self) -> Vec<u8> {
        let length = match self.rng.u8(..40) {
            0..3 => return Vec::new(),
            3..6 => return b"x\r\nEND\r\nVALUE a 0 1\r\nmn\r\n".into(),
            6 => self.rng.usize(..100_000),
            7..10 => self.rng.usize(..5000),
            _ => self.rng.usize(..40),
        };
        let mut value = vec![b'x'; 1 + length];
        self.rng.fill(&mut value[1..]);
        value
    }
}

fn compare(protocol: &Protocol, first_seed: u64, settings: impl FnOnce(Pool) -> Pool) {
    let servers = (0..3).map(|_| roomy(Release::next())).collect();
    let (alone, cluster) = (reference(), Cluster::of(servers, settings));
    let first_seed = from_environment("SEED").unwrap_or(first_seed);
    // Each copy knows only of the reads that it has had itself.
    let has_replicas = cluster.pool.to_string().contains("replicas");
    let read = |replies: &[u8], cas_numbers: &mut CasNumbers| -> Vec<_> {
        let unread = |reply: String| reply.replace(" h1", " h0").replace("fetch=yes", "fetch=no");
        let replies = (protocol.read)(replies, cas_numbers).into_iter();
        replies.map(|reply| if has_replicas { unread(reply) } else { reply }).collect()
    };
    let now = unix_time();
    let (mut proxy_cas, mut alone_cas) = (CasNumbers::new(), CasNumbers::new());

    for seed in first_seed..first_seed + ROUNDS {
        let pipeline = |cas_numbers: &mut CasNumbers, for_proxy| {
            let cas_numbers = std::mem::take(cas_numbers);
            let rng = Rng::with_seed(seed);
            let mut round = Round { rng, now, cas_numbers, for_proxy, only_key: None };
            let count = round.rng.usize(1..80);
            let requests = (0..count).map(|_| (protocol.request)(&mut round));
            requests.chain([(protocol.ending)(), (protocol.quit)()]).collect::<Vec<_>>()
        };
        let requests = pipeline(&mut alone_cas, false);
        let expected = alone.client().converse(&requests.concat(), seed);
        let expected = read(&expected, &mut alone_cas);
        let requests = pipeline(&mut proxy_cas, true);
        let actual = cluster.client().converse(&requests.concat(), seed);
        let actual = read(&actual, &mut proxy_cas);

        if actual != expected {
            let same = actual.iter().zip(&expected).take_while(|(a, b)| a == b).count();
            let near = |replies: &[String]| {
                abridged(replies.iter().skip(same.saturating_sub(3)).take(6).cloned())
            };
            panic!(
                "seed {seed}: reply {same} differs\nrequests:\n{}mcring:\n{}memcached:\n{}",
                abridged(requests.iter().map(|request| request.escape_ascii().to_string())),
                near(&actual),
                near(&expected),
            );
        }
    }
    for name in ["a", "b", "c"] {
        assert!(cluster.server(name).client().stat("get_hits") > 0, "server {name} took no part");
    }
}

fn abridged(lines: impl Iterator<Item = String>) -> String {
    let short = |line: String| line.replace(&"L".repeat(180), "L…").replace(&"M".repeat(250), "M…");
    lines.map(|line| format!("    {:.160}\n", short(line))).collect()
}

#[test]
fn text_and_meta_pipelines_are_answered_as_by_one_memcached() {
    compare(&text::PROTOCOL, 0, |pool| pool);
}

#[test]
fn text_and_meta_pipelines_agree_over_several_connections_to_a_server() {
    compare(&text::PROTOCOL, 1000, |pool| pool.set("connections", 3));
}

#[test]
fn binary_pipelines_are_answered_as_by_one_memcached() {
    compare(&binary::PROTOCOL, 0, |pool| pool);
}

/// Plain reads go to `a`, which is the owner of only a third of the keys.
fn with_replicas(pool: Pool) -> Pool {
    pool.set("replicas", 2).set_process("zone", "x").zone("a", "x").zone("b", "y").zone("c", "y")
}

#[test]
fn text_and_meta_pipelines_agree_with_two_copies() {
    compare(&text::PROTOCOL, 2000, with_replicas);
}

#[test]
fn binary_pipelines_agree_with_two_copies() {
    compare(&binary::PROTOCOL, 2000, with_replicas);
}
