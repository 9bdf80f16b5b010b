//! Which replies can answer which request.

use super::{Key, Kind, MetaVerb, Op, Reply};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Expect {
    /// One key of a retrieval line, which the server may pass over.
    Value,
    End,
    Stored,
    Deleted,
    Number,
    Touched,
    Meta(MetaVerb),
    Version,
    Flushed,
}

impl Expect {
    #[inline]
    pub fn of(op: Op) -> Self {
        match op {
            Op::Get { .. } | Op::GetAndTouch { .. } => Self::Value,
            Op::Store { .. } => Self::Stored,
            Op::Delete => Self::Deleted,
            Op::Increment(_) | Op::Decrement(_) => Self::Number,
            Op::Touch(_) => Self::Touched,
            Op::Meta { verb, .. } => Self::Meta(verb),
        }
    }

    /// Whether `reply`, which is no `VALUE`, can be the answer to this request for `key`.
    #[inline]
    pub fn fits(self, reply: &Reply<'_>, key: Key<'_>) -> bool {
        self.accepts(reply.kind) && names(reply, key)
    }

    /// Errors that would mean the server has lost its place, and is reading a value as commands,
    /// are not accepted.
    fn accepts(self, kind: Kind) -> bool {
        use {Kind as K, MetaVerb as M};
        match self {
            Self::Value | Self::End => kind == K::End,
            Self::Version => kind == K::Version,
            _ if kind == K::ServerError => true,
            Self::Stored => matches!(kind, K::Stored | K::NotFound),
            Self::Deleted => matches!(kind, K::Deleted | K::NotFound),
            Self::Number => matches!(kind, K::Number | K::NotFound | K::ClientError),
            Self::Touched => matches!(kind, K::Touched | K::NotFound),
            Self::Flushed => matches!(kind, K::Ok | K::ClientError),
            Self::Meta(_) if kind == K::ClientError => true,
            Self::Meta(M::Set) => matches!(kind, K::Done | K::NotStored | K::Changed | K::Absent),
            Self::Meta(_) if kind == K::Unknown => true,
            Self::Meta(M::Get) => matches!(kind, K::MetaValue | K::Done | K::Miss),
            Self::Meta(M::Delete) => {
                matches!(kind, K::Done | K::NotStored | K::Changed | K::Absent)
            }
            Self::Meta(M::Arithmetic) => {
                matches!(kind, K::MetaValue | K::Done | K::NotStored | K::Changed | K::Absent)
            }
            Self::Meta(M::Debug) => matches!(kind, K::Debug | K::Miss),
        }
    }
}

/// Whether a reply is for `key`, as far as it says.
fn names(reply: &Reply<'_>, key: Key<'_>) -> bool {
    let named = match reply.kind {
        Kind::MetaValue
        | Kind::Done
        | Kind::Miss
        | Kind::NotStored
        | Kind::Changed
        | Kind::Absent => reply.flag(b'k'),
        Kind::Debug => reply.line().strip_prefix(b"ME "),
        _ => None,
    };
    named.is_none_or(|text| key.begins(text))
}
