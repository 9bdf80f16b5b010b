//! What a command asks for, apart from its key and its value, and what that does to the item.

use super::{Expiry, words::Words};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Op {
    Get {
        cas: bool,
    },
    GetAndTouch {
        cas: bool,
        expiry: Expiry,
    },
    Store {
        verb: StoreVerb,
        flags: u32,
        expiry: Expiry,
    },
    Delete,
    Increment(u64),
    Decrement(u64),
    Touch(Expiry),
    /// `any_form` is set if no meta client is waiting for the reply, so that a classic command may be sent in its
    /// place.
    Meta {
        verb: MetaVerb,
        base64: bool,
        effect: Effect,
        any_form: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StoreVerb {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
    Cas(u64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MetaVerb {
    Get,
    Set,
    Delete,
    Arithmetic,
    Debug,
}

/// What a command does to its item, which is all that the journal and a handover need to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Any server with the current value can answer.
    Read,
    /// Returns a CAS number, which is good only on the server that gave it.
    ReadForUpdate,
    /// Stores a value whatever was there.
    Overwrite,
    /// Removes whatever was there.
    Delete,
    /// Changes the item, depending on what was there.
    Update,
}

/// Which of memcached's figures a command's outcome counts in, apart from those of reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tally {
    Delete,
    Incr,
    Decr,
    Cas,
    Touch,
}

impl Tally {
    /// In the order above.
    pub const NAMES: [&str; 5] = ["delete", "incr", "decr", "cas", "touch"];
}

impl Effect {
    /// What a command with these checked flags does to its item.
    pub(super) fn of(verb: MetaVerb, flags: &[u8]) -> Self {
        let any = |letters: &[u8]| {
            Words::new(flags).any(|flag| flag.first().is_some_and(|l| letters.contains(l)))
        };
        let conditional = || {
            Words::new(flags)
                .any(|flag| matches!(flag, [b'C', ..] | [b'M', b'E' | b'A' | b'P' | b'R']))
        };
        match verb {
            MetaVerb::Get if any(b"NRT") => Self::Update,
            MetaVerb::Get if any(b"cC") => Self::ReadForUpdate,
            MetaVerb::Get | MetaVerb::Debug => Self::Read,
            MetaVerb::Set if !conditional() => Self::Overwrite,
            MetaVerb::Delete if !any(b"CIx") => Self::Delete,
            MetaVerb::Set | MetaVerb::Delete | MetaVerb::Arithmetic => Self::Update,
        }
    }

    pub fn writes(self) -> bool {
        !matches!(self, Self::Read | Self::ReadForUpdate)
    }
}

impl Op {
    /// The names that [`Op::index`] points into.
    pub const NAMES: [&str; 19] = [
        "get", "gets", "gat", "gats", "set", "add", "replace", "append", "prepend", "cas",
        "delete", "incr", "decr", "touch", "mg", "ms", "md", "ma", "me",
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self.index()]
    }

    #[inline]
    pub fn index(self) -> usize {
        match self {
            Self::Get { cas } => usize::from(cas),
            Self::GetAndTouch { cas, .. } => 2 + usize::from(cas),
            Self::Store { verb: StoreVerb::Set, .. } => 4,
            Self::Store { verb: StoreVerb::Add, .. } => 5,
            Self::Store { verb: StoreVerb::Replace, .. } => 6,
            Self::Store { verb: StoreVerb::Append, .. } => 7,
            Self::Store { verb: StoreVerb::Prepend, .. } => 8,
            Self::Store { verb: StoreVerb::Cas(_), .. } => 9,
            Self::Delete => 10,
            Self::Increment(_) => 11,
            Self::Decrement(_) => 12,
            Self::Touch(_) => 13,
            Self::Meta { verb, .. } => 14 + verb as usize,
        }
    }

    pub fn effect(self) -> Effect {
        match self {
            Self::Get { cas: false } => Effect::Read,
            Self::Get { cas: true } => Effect::ReadForUpdate,
            Self::Store { verb: StoreVerb::Set, .. } => Effect::Overwrite,
            Self::Delete => Effect::Delete,
            Self::Meta { effect, .. } => effect,
            _ => Effect::Update,
        }
    }

    /// Whether it fetches an item, so that it ends in a hit or a miss and its reply may be large.
    pub fn retrieves(self) -> bool {
        matches!(
            self,
            Self::Get { .. } | Self::GetAndTouch { .. } | Self::Meta { verb: MetaVerb::Get, .. }
        )
    }
}
