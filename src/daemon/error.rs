//! Why the proxy could not start or go on.

use std::io;

/// Why the proxy could not start or go on.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(#[from] Fault);

#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("{place}: cannot listen on {address}: {source}; {}", remedy(.source))]
    Listen { place: String, address: String, source: io::Error },
    #[error(transparent)]
    Certificates(#[from] crate::config::ConfigError),
    #[error("cannot start: {0}")]
    Start(#[from] io::Error),
    #[error("a worker thread has died")]
    WorkerDied,
}

fn remedy(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::AddrInUse => "stop what is using it, or change \"listen\"",
        _ => "change \"listen\" to an address of this host that this user may bind",
    }
}
