//! Sockets and names: listening, resolving, dialling, and moving bytes without blocking.
//!
//! Connections are set up on the control thread, with tokio, and then used by whoever asked for them.
//!
//! | module | job |
//! | --- | --- |
//! | `listener` | Accepts clients. |
//! | `endpoint`, `dialer` | Connect to a server, and log in. |
//! | `stream`, `async_stream` | A connection, as a worker uses it and as the control thread does. |
//! | `inbox`, `outbox` | A connection's buffers. |
//! | `dns` | Looks up names. |
//! | `tls` | Encrypts a connection, and loads certificates. |

mod async_stream;
mod dialer;
mod dns;
mod endpoint;
mod inbox;
mod listener;
mod outbox;
mod stream;
mod tls;

pub use self::{
    async_stream::{AsyncStream, Connection},
    dialer::Dialer,
    dns::{Resolved, Resolver},
    endpoint::Endpoint,
    inbox::{Inbox, ReadBuffer},
    listener::{AsyncListener, Listener},
    outbox::Outbox,
    stream::Stream,
    tls::{CertificateExpiry, Certificates, TlsSide},
};

/// A value of this size is read into a buffer of its own and passed on by reference.
pub const LARGE: usize = 16 * 1024;
