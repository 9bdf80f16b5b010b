//! The memcached protocols, as bytes in and bytes out, with no I/O.
//!
//! A client's bytes become [`Request`]s. Those that concern a key hold a [`Command`], which is valid by construction
//! and is encoded afresh for the server, so that no client's bytes can change how a shared connection is framed. The
//! server's [`Abilities`] decide in which form it is sent. A [`Pipeline`] matches the server's replies to what was
//! sent, and a [`Style`] turns each into what that client expects.
//!
//! The folders `client` and `server` hold the two conversations. The files beside them hold what passes between the
//! two, such as keys, commands and replies.

mod answer;
mod client;
mod command;
mod dialect;
mod error_lines;
mod expiry;
mod failure;
mod item;
mod key;
mod leaves;
mod op;
mod outcome;
mod reply;
mod server;
mod stats;
mod words;

pub use self::{
    answer::{Answer, Error, ServerCommand, ServerRequest, as_outcome},
    client::{Fault, Limits, Parser, Request, Scratch, Step, Style, login, parse},
    command::{Command, OwnedCommand},
    dialect::Meta,
    expiry::Expiry,
    failure::Failure,
    item::{Item, Needs},
    key::{Key, KeyBuf, MAX_LEN as MAX_KEY},
    leaves::{Contents, Leaves, follow_up},
    op::{Effect, MetaVerb, Op, StoreVerb, Tally},
    outcome::{Outcome, Refusal},
    reply::{Framed, Kind, OwnedReply, Reply, Status},
    server::{Abilities, Answered, Flush, Pipeline, cluster, greeting, metadump},
    stats::{LastFlush, Stats, StatsGroup},
};

#[cfg(any(test, fuzzing))]
pub use self::reply::MAX_STATS;

/// Clients parse the three leading numbers to learn which commands they may use.
pub const VERSION: &str = concat!("1.6.18-mcring-", env!("CARGO_PKG_VERSION"));

/// A CAS number that matches no item. Zero would mean "whatever it is" to a binary client.
const NO_CAS: u64 = u64::MAX;

const CRLF: &[u8] = b"\r\n";

/// Appending to a buffer, in the pieces that the text protocols are made of.
trait Put {
    fn put(&mut self, bytes: &[u8]) -> &mut Self;

    fn number(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.put(itoa::Buffer::new().format(number).as_bytes())
    }
}

impl Put for Vec<u8> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) -> &mut Self {
        self.extend_from_slice(bytes);
        self
    }
}
