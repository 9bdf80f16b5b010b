//! A scheme with its settings: what it calls a server, how it breaks ties, and which lists of servers it accepts.

use std::{collections::HashSet, fmt};

use super::{
    DEFAULT_POINTS_PER_WEIGHT, HashTag, Kind, MAX_POINTS, MAX_SERVERS, RingError, Salt,
    limits::Flaw, points,
};

/// twemproxy and libmemcached leave this port out of a server's identity.
const MEMCACHED_PORT: u16 = 11211;
/// Keeps the sum of a pool's whole-number weights within the 32 bits that other programs hold it in.
const MAX_WHOLE_WEIGHT: f64 = 1_000_000.0;

/// Everything apart from the servers that decides where a key goes.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Scheme {
    pub kind: Kind,
    pub hash_tag: Option<HashTag>,
    pub salt: Option<Salt>,
    /// Only so many servers, the first in the list, own keys. The others hold replicas and stand in.
    pub owners: Option<usize>,
}

/// What placement knows of a server.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Member<'a> {
    /// The name, or else the address as written.
    pub label: &'a str,
    /// The address of a server with no name: a host and port, or a socket's path.
    pub endpoint: Option<(&'a str, Option<u16>)>,
    pub weight: f64,
}

impl<'a> Member<'a> {
    pub fn named(label: &'a str, weight: f64) -> Self {
        Self { label, endpoint: None, weight }
    }
}

impl Default for Scheme {
    fn default() -> Self {
        Self::of(Kind::ALL[0])
    }
}

/// Proxies of every release name a sweep's lease by this text, so it mentions a salt and owners only if they are set.
impl fmt::Debug for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Scheme");
        fields.field("kind", &self.kind).field("hash_tag", &self.hash_tag);
        if let Some(salt) = &self.salt {
            fields.field("salt", &format_args!("{salt}"));
        }
        if let Some(owners) = &self.owners {
            fields.field("owners", owners);
        }
        fields.finish()
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.kind.name())?;
        if let Some(hash) = self.kind.hash() {
            write!(f, " ({})", hash.name())?;
        }
        if let Kind::Ring { points_per_weight } = self.kind
            && points_per_weight != DEFAULT_POINTS_PER_WEIGHT
        {
            write!(f, " ({points_per_weight} points per weight)")?;
        }
        match (self.hash_tag, &self.salt) {
            (None, None) => Ok(()),
            (Some(tag), None) => write!(f, " with hash tag {tag}"),
            (None, Some(salt)) => write!(f, " with salt {salt}"),
            (Some(tag), Some(salt)) => write!(f, " with hash tag {tag} and salt {salt}"),
        }?;
        match self.owners {
            None => Ok(()),
            Some(1) => f.write_str(" over the first server"),
            Some(owners) => write!(f, " over the first {owners} servers"),
        }
    }
}

impl Scheme {
    /// With no hash tag and no salt, and every server an owner.
    pub fn of(kind: Kind) -> Self {
        Self { kind, hash_tag: None, salt: None, owners: None }
    }

    /// Refuses a tag that is malformed, or that this kind of scheme cannot use.
    pub fn set_hash_tag(&mut self, text: &str) -> Result<(), &'static str> {
        if self.kind.is_mcrouters() {
            return Err("mcrouter has no hash tags, and hashes a key as far as \"|#|\"; remove it");
        }
        self.hash_tag = Some(HashTag::parse(text)?);
        Ok(())
    }

    /// Refuses a salt that is too long, or that this kind of scheme cannot use.
    pub fn set_salt(&mut self, text: &str) -> Result<(), &'static str> {
        self.require_positional()?;
        // mcrouter appends its salt, so an empty one is none. memcached makes a seed even of that.
        let is_none = text.is_empty() && self.kind.is_mcrouters();
        self.salt = Some(Salt::new(text)?).filter(|_| !is_none);
        Ok(())
    }

    /// Refuses none at all, and a kind of scheme that knows no order. [`Self::check`] refuses too many.
    pub fn set_owners(&mut self, count: usize) -> Result<(), &'static str> {
        self.require_positional()?;
        if count == 0 {
            return Err("at least one server must own the keys");
        }
        self.owners = Some(count);
        Ok(())
    }

    /// How many of a list of `servers` own keys.
    pub fn owners_among(&self, servers: usize) -> usize {
        self.owners.map_or(servers, |owners| owners.min(servers))
    }

    fn require_positional(&self) -> Result<(), &'static str> {
        self.kind.is_positional().then_some(()).ok_or(
            "it applies only to mcrouter-ch3, mcrouter-crc32 and memcached-jump; \
             remove it, or set placement to one of them",
        )
    }

    /// The text that is hashed to place `member`. A name always takes the place of the address.
    ///
    /// A positional scheme hashes none, and calls a server what the default ring would.
    pub fn identity(&self, member: &Member<'_>) -> String {
        use Kind::*;
        match (self.kind, member.endpoint) {
            (Ring { .. } | McrouterCh3 | McrouterCrc32 | MemcachedJump, _) | (_, None) => {
                member.label.to_owned()
            }
            (
                TwemproxyKetama(_) | TwemproxyModula(_) | LibmemcachedKetama,
                Some((host, Some(MEMCACHED_PORT))),
            ) => host.to_owned(),
            (_, Some((host, Some(port)))) => format!("{host}:{port}"),
            (TwemproxyKetama(_) | TwemproxyModula(_), Some((path, None))) => format!("{path}:"),
            (LibmemcachedKetama, Some((path, None))) => format!("{path}:0"),
            (_, Some((path, None))) => path.to_owned(),
        }
    }

    /// Confirms that a placement can be built from `members`, without building it.
    pub fn check(&self, members: &[Member<'_>]) -> Result<(), RingError> {
        match members.len() {
            0 => return Err(RingError(Flaw::Empty)),
            1..=MAX_SERVERS => {}
            count => return Err(RingError(Flaw::TooManyServers(count))),
        }
        if let Some(owners) = self.owners.filter(|&owners| owners > members.len()) {
            return Err(RingError(Flaw::TooManyOwners { owners, servers: members.len() }));
        }
        let mut identities = HashSet::new();
        for (server, member) in members.iter().enumerate() {
            if let Some(expected) = self.weight_flaw(member.weight) {
                return Err(RingError(Flaw::Weight {
                    server,
                    label: member.label.to_owned(),
                    expected,
                }));
            }
            if let Some(identity) = identities.replace(self.identity(member)) {
                return Err(RingError(Flaw::Duplicate { server, identity }));
            }
        }
        match self.ring_points(members) {
            ..=MAX_POINTS => Ok(()),
            points => Err(RingError(Flaw::TooManyPoints(points))),
        }
    }

    /// The size of the default ring; 0 for the other schemes, whose size the weights do not affect.
    pub fn ring_points(&self, members: &[Member<'_>]) -> u64 {
        let Kind::Ring { points_per_weight } = self.kind else { return 0 };
        members
            .iter()
            .map(|member| points::point_count(member.weight, points_per_weight))
            .fold(0, u64::saturating_add)
    }

    fn weight_flaw(&self, weight: f64) -> Option<&'static str> {
        match self.kind {
            // -0 would place keys as 0 does, but give the layout another id.
            Kind::McrouterCh3 => (!(weight.is_sign_positive() && weight <= 1.0)).then_some(
                "a fraction from 0 to 1, because under mcrouter-ch3 it is the chance that a server accepts a key",
            ),
            Kind::McrouterCrc32 => {
                (weight != 1.0).then_some("1, because mcrouter-crc32 has no weights")
            }
            Kind::MemcachedJump => {
                (weight != 1.0).then_some("1, because memcached-jump has no weights")
            }
            _ if !(weight.is_finite() && weight > 0.0) => {
                Some("a number above 0; to drain a server, remove it")
            }
            Kind::Ring { .. } => None,
            Kind::Pymemcache => (weight != 1.0).then_some("1, because pymemcache has no weights"),
            _ => (weight.fract() != 0.0 || weight > MAX_WHOLE_WEIGHT)
                .then_some("a whole number up to 1000000; only placement \"ring\" takes fractions"),
        }
    }

    /// The servers' indices, the winner of a tie first.
    pub(super) fn precedence(&self, identities: &[String]) -> Vec<usize> {
        let mut order: Vec<usize> = (0..identities.len()).collect();
        match self.kind {
            Kind::Ring { .. } => order.sort_by_key(|&server| &identities[server]),
            Kind::TwemproxyKetama(_) | Kind::TwemproxyModula(_) => {
                order.sort_by_key(|&server| (identities[server].len(), &identities[server]));
            }
            Kind::LibmemcachedKetama
            | Kind::McrouterCh3
            | Kind::McrouterCrc32
            | Kind::MemcachedJump => {}
            Kind::SpymemcachedKetama | Kind::Dalli => order.reverse(),
            Kind::Pymemcache => order.sort_by_key(|&server| std::cmp::Reverse(&identities[server])),
        }
        order
    }
}
