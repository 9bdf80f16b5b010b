//! The memcached protocols, as bytes in and bytes out, with no I/O and no clock of its own.
//!
//! A client's bytes become [`Request`]s. Those that concern a key hold a [`Command`], which is
//! valid by construction and is encoded afresh for the server, so that no client's bytes can change
//! how a shared connection is framed. The server's [`Abilities`] decide in which form it is sent. A
//! [`Pipeline`] matches the server's replies to what was sent,
//! and a [`Style`] turns each into what that client expects.

mod abilities;
mod answer;
mod binary;
pub mod cluster;
mod command;
mod dialect;
mod errors;
mod expect;
mod expiry;
pub mod greeting;
mod item;
mod key;
mod leaves;
mod line;
pub mod login;
mod meta;
pub mod metadump;
mod parser;
mod pipeline;
mod reply;
mod request;
mod stats;
mod style;
mod text;
mod words;

pub use abilities::{Abilities, Flush};
pub use answer::{Answer, Ask, Error, as_outcome};
pub use command::{Command, Effect, MetaVerb, Op, OwnedCommand, StoreVerb, Tally};
pub use dialect::Meta;
pub use expiry::Expiry;
pub use item::{Item, Needs};
pub use key::{Key, KeyBuf, MAX_LEN as MAX_KEY};
pub use leaves::{Contents, Leaves, follow_up};
pub use parser::parse;
pub use pipeline::{Answered, Order, Pipeline};
#[cfg(any(test, fuzzing))]
pub use reply::MAX_STATS;
pub use reply::{Failure, Framed, Kind, Outcome, OwnedReply, Refusal, Reply, Status};
pub use request::{Limits, Parser, Request, Scratch, Step};
pub use stats::{LastFlush, Stats, StatsGroup};
pub use style::{Fault, Style};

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
    fn put(&mut self, bytes: &[u8]) -> &mut Self {
        self.extend_from_slice(bytes);
        self
    }
}
