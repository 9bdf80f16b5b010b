//! Which server owns a key, which hold its other copies, and which stand in for those.
//!
//! A [`Placement`] is immutable and a pure function of a [`Scheme`] and a list of [`Member`]s. What a released
//! scheme answers never changes: users' caches depend on it, and recorded vectors pin it.
//!
//! | modules | job |
//! | --- | --- |
//! | `scheme`, `kind`, `hash_tag`, `salt`, `limits` | The settings, and the lists of servers that they accept. |
//! | `points`, `ring` | The default ring, and the library's interface to it. |
//! | `ketama`, `modula`, `rendezvous`, `positional`, `hash` | The schemes of other programs. |
//! | `circle` | The search that every ring uses. |
//! | `failover`, `replicas` | The servers that come after a key's owner. |
//! | `difference`, `copy_shares` | How keys and copies move between two placements. |

mod circle;
mod copy_shares;
mod difference;
mod failover;
mod hash;
mod hash_tag;
mod ketama;
mod kind;
mod limits;
mod modula;
mod points;
mod positional;
mod rendezvous;
mod replicas;
mod ring;
mod salt;
mod scheme;
#[cfg(test)]
mod tests;

use smallvec::{SmallVec, smallvec};
use xxhash_rust::xxh3::xxh3_64;

use self::{
    circle::Circle,
    failover::{Failover, Order},
    modula::Modula,
    positional::Positional,
    rendezvous::Rendezvous,
    replicas::Replicas,
};
pub(crate) use self::{
    copy_shares::{compare_copies, copy_shares},
    difference::{Stretch, same_positions, sample, stretches},
    hash::KeyHash,
    hash_tag::HashTag,
    kind::Kind,
    limits::{MAX_POINTS, MAX_SERVERS},
    points::DEFAULT_POINTS_PER_WEIGHT,
    salt::Salt,
    scheme::{Member, Scheme},
};
pub use self::{limits::RingError, ring::Ring};

/// Maps keys to indices into the server list that it was built from.
#[derive(Clone, Debug)]
pub(crate) struct Placement {
    lookup: Lookup,
    /// `None` under a positional scheme, which has its own rules for the part of a key to hash.
    hash_tag: Option<HashTag>,
    servers: usize,
    replicas: Replicas,
}

/// What a key's owner is looked up in.
#[derive(Clone, Debug)]
enum Lookup {
    Circle(Circle, Projection),
    Modula(Modula),
    Rendezvous(Rendezvous),
    Positional(Positional),
}

/// How a key finds its position on a circle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Projection {
    Xxh3,
    Ketama(KeyHash),
    /// Dalli searches downwards, which is a clockwise search of the mirrored circle.
    Dalli,
}

impl Projection {
    fn position(self, key: &[u8]) -> u64 {
        match self {
            Self::Xxh3 => xxh3_64(key),
            Self::Ketama(hash) => ketama::position(hash.of(key)),
            Self::Dalli => ketama::position(!KeyHash::Crc32a.of(key)),
        }
    }
}

impl Placement {
    /// Builds the placement of `members`, which [`Scheme::check`] has accepted. A large ring takes a
    /// noticeable fraction of a second.
    pub fn new(scheme: &Scheme, members: &[Member<'_>]) -> Self {
        let identities: Vec<String> =
            members.iter().map(|member| scheme.identity(member)).collect();
        let weights: Vec<f64> = members.iter().map(|member| member.weight).collect();
        let precedence = scheme.precedence(&identities);
        let ketama = |digests: &[u32], hash| {
            Lookup::Circle(
                ketama::circle(&identities, digests, &precedence),
                Projection::Ketama(hash),
            )
        };
        let (salt, owners) = (scheme.salt.as_ref(), scheme.owners_among(members.len()));
        let lookup = match scheme.kind {
            Kind::Ring { points_per_weight } => Lookup::Circle(
                points::circle(&identities, &weights, points_per_weight, &precedence),
                Projection::Xxh3,
            ),
            Kind::TwemproxyKetama(hash) => ketama(&ketama::weighted_digests(&weights), hash),
            Kind::SpymemcachedKetama if weights.iter().all(|&weight| weight == 1.0) => {
                ketama(&vec![ketama::DIGESTS; members.len()], KeyHash::Md5)
            }
            Kind::LibmemcachedKetama | Kind::SpymemcachedKetama => {
                ketama(&ketama::weighted_digests(&weights), KeyHash::Md5)
            }
            Kind::Dalli => Lookup::Circle(
                ketama::dalli_circle(&identities, &weights, &precedence),
                Projection::Dalli,
            ),
            Kind::TwemproxyModula(hash) => {
                Lookup::Modula(Modula::new(&identities, &weights, &precedence, hash))
            }
            Kind::Pymemcache => Lookup::Rendezvous(Rendezvous::new(&identities, &precedence)),
            Kind::McrouterCh3 => Lookup::Positional(Positional::ch3(&weights, owners, salt)),
            Kind::McrouterCrc32 => Lookup::Positional(Positional::crc32(&weights, owners, salt)),
            Kind::MemcachedJump => {
                Lookup::Positional(Positional::jump(&weights, owners, salt, scheme.hash_tag))
            }
        };
        Self {
            lookup,
            hash_tag: scheme.hash_tag.filter(|_| !scheme.kind.is_positional()),
            servers: members.len(),
            replicas: Replicas::one(),
        }
    }

    /// The same owners, with `count` copies of each key. `zones` has an entry for each server.
    pub fn with_replicas(self, count: usize, zones: &[Option<&str>]) -> Self {
        let replicas = Replicas::new(count, zones, |server| self.is_retired(server));
        Self { replicas, ..self }
    }

    /// How many copies each key has.
    #[inline]
    pub fn replicas(&self) -> usize {
        self.replicas.count
    }

    /// How many servers, from the start of the list, can own keys.
    pub fn owners(&self) -> usize {
        match &self.lookup {
            Lookup::Positional(positional) => positional.owner_weights().len(),
            _ => self.servers,
        }
    }

    /// The servers that hold `key`: its owner, and then its replicas.
    pub fn copies(&self, key: &[u8]) -> SmallVec<[usize; 4]> {
        match self.replicas.count {
            1 => smallvec![self.owner(key)],
            _ => self.replicas.choose(|| self.failover(key)),
        }
    }

    /// The server that owns `key`. With no servers the answer is 0, which indexes nothing.
    #[inline]
    pub fn owner(&self, key: &[u8]) -> usize {
        let key = self.hashed_part(key);
        match &self.lookup {
            Lookup::Circle(circle, Projection::Xxh3) => circle.owner(xxh3_64(key)),
            _ => self.compatible_owner(key),
        }
    }

    /// Out of line, so that the other schemes add no code to the default ring's callers.
    #[inline(never)]
    fn compatible_owner(&self, key: &[u8]) -> usize {
        match &self.lookup {
            Lookup::Circle(circle, projection) => circle.owner(projection.position(key)),
            Lookup::Modula(modula) => modula.owner(modula.hash(key)),
            Lookup::Rendezvous(rendezvous) => rendezvous.best(key, |_| true).unwrap_or(0),
            Lookup::Positional(positional) => positional.owner(key),
        }
    }

    /// Every server that can hold keys, once each: the owner of `key`, then its stand-ins. Allocates nothing.
    #[inline]
    pub fn failover<'a>(&'a self, key: &'a [u8]) -> impl Iterator<Item = usize> + 'a {
        let key = self.hashed_part(key);
        match &self.lookup {
            Lookup::Circle(circle, projection) => Failover::new(
                Order::Clockwise(circle.walk(projection.position(key))),
                circle.owners(),
            ),
            Lookup::Modula(modula) => {
                Failover::new(Order::Modula(modula, modula.hash(key)), self.servers)
            }
            Lookup::Rendezvous(rendezvous) => {
                Failover::new(Order::Rendezvous(rendezvous, key), self.servers)
            }
            Lookup::Positional(positional) => {
                Failover::new(Order::Positional(positional.failover(key)), self.servers)
            }
        }
    }

    /// The fraction of all keys that each server owns.
    pub fn shares(&self) -> Vec<f64> {
        let mut shares = vec![0.0; self.servers];
        let mut credit = |server: usize, share: f64| {
            if let Some(total) = shares.get_mut(server) {
                *total += share;
            }
        };
        // twemproxy's crc32 has so few values that they are counted, not assumed to fill the hash space.
        let crc32_share = 1.0 / f64::from(hash::CRC32_VALUES);
        match &self.lookup {
            Lookup::Circle(circle, Projection::Ketama(KeyHash::Crc32)) => {
                (0..hash::CRC32_VALUES)
                    .for_each(|hash| credit(circle.owner(ketama::position(hash)), crc32_share));
            }
            Lookup::Modula(modula) if modula.key_hash == KeyHash::Crc32 => {
                (0..hash::CRC32_VALUES).for_each(|hash| credit(modula.owner(hash), crc32_share));
            }
            Lookup::Circle(circle, _) => {
                circle.arcs().for_each(|arc| credit(arc.server, circle::share(arc.first, arc.last)))
            }
            Lookup::Modula(modula) => {
                modula.shares().for_each(|(server, share)| credit(server, share))
            }
            Lookup::Rendezvous(_) => {
                (0..self.servers).for_each(|server| credit(server, 1.0 / self.servers as f64))
            }
            Lookup::Positional(positional) => {
                positional.shares().enumerate().for_each(|(server, share)| credit(server, share))
            }
        }
        shares
    }

    /// The owners at `count` evenly spaced positions, clockwise from hash 0: enough to draw the ring.
    /// `None` for a scheme that has no ring.
    pub fn arcs(&self, count: usize) -> Option<Vec<usize>> {
        let Lookup::Circle(circle, _) = &self.lookup else { return None };
        let step = u64::MAX.checked_div(count as u64).filter(|_| self.servers > 0)?;
        Some((0..count as u64).map(|index| circle.owner(index * step + step / 2)).collect())
    }

    fn is_retired(&self, server: usize) -> bool {
        matches!(&self.lookup, Lookup::Positional(positional) if positional.is_retired(server))
    }

    #[inline]
    fn hashed_part<'k>(&self, key: &'k [u8]) -> &'k [u8] {
        self.hash_tag.map_or(key, |tag| tag.part_of(key))
    }
}
