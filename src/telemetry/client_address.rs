//! Who a client is, as far as its socket tells.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
};

/// The other end of one connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ClientAddress {
    pub host: Host,
    /// Zero on a Unix socket.
    pub port: u16,
}

/// What a client's connections have in common.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Host {
    Ip(IpAddr),
    /// On a Unix socket. `pid` is zero if the process is in another container.
    Process {
        pid: i32,
        uid: u32,
    },
    #[default]
    Unknown,
}

impl From<SocketAddr> for ClientAddress {
    fn from(address: SocketAddr) -> Self {
        Self { host: Host::Ip(address.ip().to_canonical()), port: address.port() }
    }
}

impl fmt::Display for ClientAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host {
            Host::Ip(ip) => SocketAddr::new(ip, self.port).fmt(f),
            host => host.fmt(f),
        }
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(ip) => ip.fmt(f),
            Self::Process { pid: 0, uid } => write!(f, "uid {uid}"),
            Self::Process { pid, .. } => write!(f, "pid {pid}"),
            Self::Unknown => f.write_str("local"),
        }
    }
}
