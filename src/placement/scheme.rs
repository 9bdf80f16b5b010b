//! The placement schemes: what each calls a server, how it breaks ties, and which server lists it accepts.

use std::{collections::HashSet, fmt};

use memchr::memchr;

use super::{
    DEFAULT_POINTS_PER_WEIGHT, KeyHash, MAX_POINTS, MAX_SERVERS, RingError, limits::Flaw, points,
};

/// twemproxy and libmemcached leave this port out of a server's identity.
const MEMCACHED_PORT: u16 = 11211;
/// Keeps the sum of a pool's whole-number weights within the 32 bits that other programs hold it in.
const MAX_WHOLE_WEIGHT: f64 = 1_000_000.0;

/// Everything apart from the servers that decides where a key goes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Scheme {
    pub kind: Kind,
    pub hash_tag: Option<HashTag>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Ring { points_per_weight: u32 },
    TwemproxyKetama(KeyHash),
    TwemproxyModula(KeyHash),
    LibmemcachedKetama,
    SpymemcachedKetama,
    Dalli,
    Pymemcache,
}

/// Two bytes that enclose the part of a key to hash, so that related keys share a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HashTag([u8; 2]);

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

impl Kind {
    /// Every scheme, with the settings that it has when the file gives none.
    pub const ALL: [Self; 7] = [
        Self::Ring { points_per_weight: DEFAULT_POINTS_PER_WEIGHT },
        Self::TwemproxyKetama(KeyHash::Fnv1a64),
        Self::TwemproxyModula(KeyHash::Fnv1a64),
        Self::LibmemcachedKetama,
        Self::SpymemcachedKetama,
        Self::Dalli,
        Self::Pymemcache,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ring { .. } => "ring",
            Self::TwemproxyKetama(_) => "twemproxy-ketama",
            Self::TwemproxyModula(_) => "twemproxy-modula",
            Self::LibmemcachedKetama => "libmemcached-ketama",
            Self::SpymemcachedKetama => "spymemcached-ketama",
            Self::Dalli => "dalli",
            Self::Pymemcache => "pymemcache",
        }
    }

    /// The key hash, if the scheme offers a choice.
    pub fn hash(self) -> Option<KeyHash> {
        match self {
            Self::TwemproxyKetama(hash) | Self::TwemproxyModula(hash) => Some(hash),
            _ => None,
        }
    }

    /// Whether reordering the server list can move a key.
    pub fn depends_on_order(self) -> bool {
        matches!(self, Self::LibmemcachedKetama | Self::SpymemcachedKetama | Self::Dalli)
    }
}

impl Default for Scheme {
    fn default() -> Self {
        Self { kind: Kind::ALL[0], hash_tag: None }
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
        self.hash_tag.map_or(Ok(()), |tag| write!(f, " with hash tag {tag}"))
    }
}

impl Scheme {
    /// The text that is hashed to place `member`. A name always takes the place of the address.
    pub fn identity(&self, member: &Member<'_>) -> String {
        use Kind::*;
        match (self.kind, member.endpoint) {
            (Ring { .. }, _) | (_, None) => member.label.to_owned(),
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
            Kind::LibmemcachedKetama => {}
            Kind::SpymemcachedKetama | Kind::Dalli => order.reverse(),
            Kind::Pymemcache => order.sort_by_key(|&server| std::cmp::Reverse(&identities[server])),
        }
        order
    }
}

impl fmt::Display for HashTag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", char::from(self.0[0]), char::from(self.0[1]))
    }
}

impl HashTag {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let bytes = <[u8; 2]>::try_from(text.as_bytes())
            .ok()
            .filter(|bytes| bytes.iter().all(u8::is_ascii_graphic));
        bytes.map(Self).ok_or("expected two ASCII characters, such as \"{}\"")
    }

    /// What lies between the first opener and the next closer, or the whole key if that is nothing.
    pub(super) fn part_of(self, key: &[u8]) -> &[u8] {
        let Self([opener, closer]) = self;
        let inside = memchr(opener, key).and_then(|start| {
            let rest = &key[start + 1..];
            Some(&rest[..memchr(closer, rest)?])
        });
        inside.filter(|inside| !inside.is_empty()).unwrap_or(key)
    }
}
