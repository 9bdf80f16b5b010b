//! TLS, towards clients and towards servers.
//!
//! A `session` encrypts one connection. Its settings come from `certificates`, which follows the files as they change.
//! `side` builds the settings from what `pem` reads, with the `verifiers` that rustls does not have.

mod certificates;
mod pem;
mod session;
mod side;
mod verifiers;

pub(super) use self::session::TlsSession;
pub use self::{
    certificates::{CertificateExpiry, Certificates},
    side::TlsSide,
};
