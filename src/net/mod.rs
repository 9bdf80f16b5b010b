//! Sockets and names: listening, resolving, dialling, and moving bytes without blocking.
//!
//! Connections are set up on the control thread, with tokio, and then used by whoever asked for them.

mod async_stream;
mod certificates;
mod dialer;
mod dns;
mod endpoint;
mod exchange;
mod inbox;
mod listener;
mod name_server;
mod name_servers;
mod outbox;
mod pins;
mod samples;
mod stream;
mod system;
mod tcp_history;
mod tls;
mod verifiers;

pub use async_stream::{AsyncStream, Connection};
pub use certificates::{CertificateExpiry, Certificates, Side};
pub use dialer::Dialer;
pub use dns::{Answer, Resolver};
pub use endpoint::Endpoint;
pub use inbox::{Inbox, Spare};
pub use listener::{AsyncListener, Listener};
pub use outbox::Outbox;
pub use stream::Stream;

/// A value of this size is read into a buffer of its own and passed on by reference.
pub const LARGE: usize = 16 * 1024;
