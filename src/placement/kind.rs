//! The placement schemes by name, and what sets them apart. Their `Debug` text is part of that of a `Scheme`, so the
//! variants must keep their names.

use super::{DEFAULT_POINTS_PER_WEIGHT, KeyHash};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Ring { points_per_weight: u32 },
    TwemproxyKetama(KeyHash),
    TwemproxyModula(KeyHash),
    LibmemcachedKetama,
    SpymemcachedKetama,
    Dalli,
    Pymemcache,
    McrouterCh3,
    McrouterCrc32,
    MemcachedJump,
}

impl Kind {
    /// Every scheme, with the settings that it has when the file gives none.
    pub const ALL: [Self; 10] = [
        Self::Ring { points_per_weight: DEFAULT_POINTS_PER_WEIGHT },
        Self::TwemproxyKetama(KeyHash::Fnv1a64),
        Self::TwemproxyModula(KeyHash::Fnv1a64),
        Self::LibmemcachedKetama,
        Self::SpymemcachedKetama,
        Self::Dalli,
        Self::Pymemcache,
        Self::McrouterCh3,
        Self::McrouterCrc32,
        Self::MemcachedJump,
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
            Self::McrouterCh3 => "mcrouter-ch3",
            Self::McrouterCrc32 => "mcrouter-crc32",
            Self::MemcachedJump => "memcached-jump",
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
        self.is_positional()
            || matches!(self, Self::LibmemcachedKetama | Self::SpymemcachedKetama | Self::Dalli)
    }

    /// Whether a server's position in the list decides its keys, and its name does not.
    pub fn is_positional(self) -> bool {
        self.is_mcrouters() || self == Self::MemcachedJump
    }

    pub(super) fn is_mcrouters(self) -> bool {
        matches!(self, Self::McrouterCh3 | Self::McrouterCrc32)
    }
}
