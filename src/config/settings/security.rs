//! The settings of TLS and of logins. A password is never printed.

use std::{fmt, path::PathBuf};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ListenerTls {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// When set, clients must present a certificate that it signed.
    pub client_ca: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ServerTls {
    /// `None` means the usual public roots.
    pub ca: Option<PathBuf>,
    /// The proxy's own certificate and key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// The name that servers' certificates must bear, in place of each server's host.
    pub server_name: Option<String>,
    pub verify: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Credentials {
    pub username: String,
    pub password: Secret,
}

/// A password, which cannot be printed by accident. Its `==` is for comparing settings, not for checking
/// a client: it does not take constant time.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret(Vec<u8>);

impl Secret {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(bytes.into())
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<redacted>")
    }
}
