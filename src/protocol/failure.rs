//! The ways in which a request can end without a reply from its server.

/// Why a request has no reply from its server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("server timed out")]
    Timeout,
    #[error("cannot connect to server")]
    Connect,
    #[error("server closed the connection")]
    Closed,
    #[error("server sent an invalid reply")]
    Protocol,
    #[error("server is ejected")]
    Ejected,
    #[error("an earlier write to this key is unconfirmed")]
    Unconfirmed,
}

impl Failure {
    /// A label for each, in the order above.
    pub const NAMES: [&str; 6] =
        ["timeout", "connect", "closed", "protocol", "ejected", "unconfirmed"];
}
