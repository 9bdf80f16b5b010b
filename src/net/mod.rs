//! Sockets and names: listening, resolving, dialling, and moving bytes without blocking.
//!
//! Connections are set up on the control thread, with tokio, and then used by whoever asked for them.

mod dns;
mod endpoint;
mod inbox;
mod listener;
mod outbox;
mod stream;

pub use dns::Resolver;
pub use endpoint::{Dialer, Endpoint};
pub use inbox::{Inbox, Spare};
pub use listener::Listener;
pub use outbox::Outbox;
pub use stream::{AsyncStream, Stream};

/// A value of this size is read into a buffer of its own and passed on by reference.
const LARGE: usize = 16 * 1024;
