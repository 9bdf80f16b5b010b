//! The schemes that know a server only by its position in the list: mcrouter's two, and that of memcached's proxy.
//!
//! Those programs give a key an owner and nothing more. The order of its stand-ins is mcring's own, and takes in
//! the servers that are listed after the owners.

mod ch3;
mod jump;
mod spooky;
mod stand_ins;
#[cfg(test)]
mod tests;

use memchr::memchr_iter;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{HashTag, Salt};

pub(super) use self::stand_ins::StandIns;

#[derive(Clone, Debug)]
pub(super) struct Positional {
    function: Function,
    weights: Box<[f64]>,
    /// The function sees only so many servers. It is at most the number of weights.
    owners: usize,
}

#[derive(Clone, Debug, PartialEq)]
enum Function {
    Ch3 { salt: Box<[u8]>, is_weighted: bool },
    Crc32 { salt: Box<[u8]> },
    Jump { seed: u64, hash_tag: Option<HashTag> },
}

impl Positional {
    pub fn ch3(weights: &[f64], owners: usize, salt: Option<&Salt>) -> Self {
        let is_weighted = weights.iter().take(owners).any(|&weight| weight != 1.0);
        Self {
            function: Function::Ch3 { salt: bytes(salt), is_weighted },
            weights: weights.into(),
            owners,
        }
    }

    pub fn crc32(weights: &[f64], owners: usize, salt: Option<&Salt>) -> Self {
        Self { function: Function::Crc32 { salt: bytes(salt) }, weights: weights.into(), owners }
    }

    pub fn jump(
        weights: &[f64],
        owners: usize,
        salt: Option<&Salt>,
        hash_tag: Option<HashTag>,
    ) -> Self {
        let seed = salt.map_or(0, |salt| xxh3_64(salt.as_str().as_bytes()));
        Self { function: Function::Jump { seed, hash_tag }, weights: weights.into(), owners }
    }

    pub fn owner(&self, key: &[u8]) -> usize {
        self.owner_of_part(self.hashed_part(key))
    }

    /// Keys that share their hashed part share their stand-ins too.
    pub fn failover(&self, key: &[u8]) -> StandIns<'_> {
        let part = self.hashed_part(key);
        StandIns::new(self.owner_of_part(part), part, &self.weights)
    }

    /// Whether `server` has weight 0. It then stands in for no key, though it may still own a few.
    pub fn is_retired(&self, server: usize) -> bool {
        self.weights.get(server) == Some(&0.0)
    }

    /// Whether a key may be offered to several servers before one accepts it.
    pub fn is_weighted(&self) -> bool {
        matches!(self.function, Function::Ch3 { is_weighted: true, .. })
    }

    pub fn owner_weights(&self) -> &[f64] {
        &self.weights[..self.owners]
    }

    /// Whether every key has its owner in the same position under both.
    pub fn owns_like(&self, other: &Self) -> bool {
        (&self.function, self.owner_weights()) == (&other.function, other.owner_weights())
    }

    /// The fraction of all keys that each of the owners has.
    pub fn shares(&self) -> impl Iterator<Item = f64> {
        // With equal weights of 1, which the other functions have, this gives equal shares.
        ch3::shares(self.owner_weights())
    }

    fn hashed_part<'k>(&self, key: &'k [u8]) -> &'k [u8] {
        match self.function {
            Function::Ch3 { .. } | Function::Crc32 { .. } => before_stop(after_prefix(key)),
            Function::Jump { hash_tag, .. } => {
                hash_tag.and_then(|tag| tag.inside(key)).unwrap_or(key)
            }
        }
    }

    fn owner_of_part(&self, part: &[u8]) -> usize {
        let servers = self.owners;
        match &self.function {
            Function::Ch3 { salt, is_weighted: true } => {
                ch3::weighted(ch3::salted(part, salt), self.owner_weights())
            }
            Function::Ch3 { salt, .. } if salt.is_empty() => ch3::unweighted(part, servers),
            Function::Ch3 { salt, .. } => ch3::unweighted(&ch3::salted(part, salt), servers),
            Function::Crc32 { salt } => {
                let mut crc = crc32fast::Hasher::new();
                crc.update(part);
                crc.update(salt);
                ((crc.finalize() & u32::MAX >> 1) as usize).checked_rem(servers).unwrap_or(0)
            }
            Function::Jump { seed, .. } => jump::bucket(xxh3_64_with_seed(part, *seed), servers),
        }
    }
}

fn bytes(salt: Option<&Salt>) -> Box<[u8]> {
    salt.map_or("", Salt::as_str).as_bytes().into()
}

/// The key without mcrouter's routing prefix, which has the form `/region/cluster/`.
fn after_prefix(key: &[u8]) -> &[u8] {
    let Some(rest) = key.strip_prefix(b"/") else { return key };
    memchr_iter(b'/', rest).nth(1).map_or(key, |end| &rest[end + 1..])
}

/// The key as far as mcrouter's hash stop.
fn before_stop(key: &[u8]) -> &[u8] {
    let stop = memchr_iter(b'|', key).find(|&bar| key[bar..].starts_with(b"|#|"));
    stop.map_or(key, |stop| &key[..stop])
}
