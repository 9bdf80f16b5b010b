//! How a request ended: with an answer, a miss, a refusal or a failure.

use super::{Failure, Kind, Reply};

/// How a command ended.
#[derive(Clone, Copy, Debug)]
pub enum Outcome<'a> {
    Reply(&'a Reply<'a>),
    /// There is no such item, and no reply of its own says so.
    Miss,
    /// The reply is an error.
    Refused(Refusal, &'a Reply<'a>),
    Failed(Failure),
}

impl<'a> Outcome<'a> {
    /// For a reply that is an error.
    pub fn refused(reply: &'a Reply<'a>) -> Self {
        Self::Refused(Refusal::of(reply), reply)
    }
}

/// Why a request was turned down, by its server or by the proxy. The connection and the server are well.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    OutOfMemory,
    TooLarge,
    /// The server does not know the command, or one of its flags.
    Unsupported,
    /// It is malformed, not allowed, or makes no sense for the item.
    Invalid,
    /// Any other `SERVER_ERROR`, such as a proxy's. Unlike the rest, it leaves open what was done.
    Other,
}

impl Refusal {
    /// A label for each, in the order above.
    pub const NAMES: [&str; 5] =
        ["out_of_memory", "too_large", "unsupported", "invalid", "refused"];

    pub fn of(reply: &Reply<'_>) -> Self {
        let line = reply.line().to_ascii_lowercase();
        let says = |words: &str| memchr::memmem::find(&line, words.as_bytes()).is_some();
        match reply.kind {
            Kind::ServerError if says("out of memory") => Self::OutOfMemory,
            Kind::ServerError if says("too large") => Self::TooLarge,
            Kind::ServerError if says("not supported") => Self::Unsupported,
            Kind::ServerError => Self::Other,
            // Every flag that is sent on has been checked, so a server can only find it unknown.
            Kind::ClientError if !line.ends_with(b" flag") => Self::Invalid,
            _ => Self::Unsupported,
        }
    }
}
