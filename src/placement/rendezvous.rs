//! pymemcache's rendezvous hashing: every server scores the key, and the highest score wins.

use std::cmp::Reverse;

use super::hash::Murmur3;

#[derive(Clone, Debug)]
pub(super) struct Rendezvous {
    /// Each server with the hash state after `identity-`, the winner of a tie first.
    servers: Vec<(usize, Murmur3)>,
}

impl Rendezvous {
    pub fn new(identities: &[String], precedence: &[usize]) -> Self {
        let start =
            |server: usize| feed(Murmur3::default(), format!("{}-", identities[server]).as_bytes());
        Self { servers: precedence.iter().map(|&server| (server, start(server))).collect() }
    }

    /// The eligible server with the highest score.
    pub fn best(&self, key: &[u8], eligible: impl Fn(usize) -> bool) -> Option<usize> {
        let candidates = self.servers.iter().filter(|(server, _)| eligible(*server));
        candidates
            .min_by_key(|(_, start)| Reverse(feed(*start, key).finish()))
            .map(|(server, _)| *server)
    }
}

/// pymemcache hashes the low byte of each character. Bytes that are not UTF-8 are hashed as they are.
fn feed(state: Murmur3, text: &[u8]) -> Murmur3 {
    text.utf8_chunks()
        .flat_map(|chunk| {
            chunk
                .valid()
                .chars()
                .map(|character| character as u8)
                .chain(chunk.invalid().iter().copied())
        })
        .fold(state, Murmur3::push)
}
