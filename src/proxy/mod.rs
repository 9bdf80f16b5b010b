//! The data plane. Each worker thread owns its clients and its own connections to the servers, so a
//! request meets no lock, channel, timer or allocation on its way:
//!
//! ```text
//! client -> Session (parse, take a reply slot) -> Router -> Upstream (batch) -> server
//! client <- Session (replies in order)         <----------- Upstream (match) <- server
//! ```

mod acceptor;
mod budget;
mod clients;
mod lobby;
mod mailbox;
mod replies;
mod router;
mod session;
mod source;
mod stats;
mod stock;
mod upstream;
mod upstreams;
mod window;
mod worker;
mod workers;

pub use acceptor::{Acceptor, Terms};
pub use lobby::Lobby;
pub use workers::Workers;
