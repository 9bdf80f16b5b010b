//! Where one server is, and how to open a connection to it.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use socket2::{SockAddr, Socket, Type};

use super::{AsyncStream, Resolver, Stream};
use crate::config::Address;

/// What all of a pool's connections to its servers have in common.
pub struct Dialer {
    pub resolver: Arc<Resolver>,
}

/// Every connection made from one endpoint reaches the same server. When a name moves, the endpoint is
/// replaced, so that no worker goes on using the old address beside others that use the new.
pub struct Endpoint {
    address: Address,
    dialer: Arc<Dialer>,
    /// For a host name: its addresses, the one that last worked first. Empty until it has resolved.
    resolved: Mutex<Vec<SocketAddr>>,
}

impl Endpoint {
    pub fn new(address: Address, dialer: Arc<Dialer>) -> Self {
        Self { address, dialer, resolved: Mutex::default() }
    }

    /// The same server, reached with other settings.
    pub fn with_dialer(&self, dialer: Arc<Dialer>) -> Self {
        Self { address: self.address.clone(), dialer, resolved: self.resolved().clone().into() }
    }

    #[cfg(test)]
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// The host and port, if the host is a name.
    pub fn name(&self) -> Option<(&str, u16)> {
        match &self.address {
            Address::Tcp { host, port } if host.parse::<IpAddr>().is_err() => Some((host, *port)),
            _ => None,
        }
    }

    /// Takes in a new answer for the name. Returns a successor if the address in use is not in it.
    pub fn update(&self, mut found: Vec<SocketAddr>) -> Option<Self> {
        let mut resolved = self.resolved();
        if let Some(used) = resolved.first() {
            let Some(position) = found.iter().position(|address| address == used) else {
                let (address, dialer) = (self.address.clone(), self.dialer.clone());
                return Some(Self { address, dialer, resolved: found.into() });
            };
            found.rotate_left(position);
        }
        *resolved = found;
        None
    }

    /// Takes as long as the network does; the caller sets the deadline.
    pub async fn dial(&self) -> io::Result<AsyncStream> {
        match &self.address {
            Address::Unix(path) => connect(&SockAddr::unix(path)?).await,
            Address::Tcp { host, port } => self.dial_host(host, *port).await,
        }
    }

    async fn dial_host(&self, host: &str, port: u16) -> io::Result<AsyncStream> {
        if self.resolved().is_empty() {
            self.update(self.dialer.resolver.addresses(host, port).await?.found);
        }
        let mut failure = io::ErrorKind::AddrNotAvailable.into();
        let candidates = self.resolved().clone();
        for address in candidates {
            match connect(&address.into()).await {
                Ok(stream) => {
                    self.resolved().sort_by_key(|other| *other != address);
                    return Ok(stream);
                }
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    fn resolved(&self) -> MutexGuard<'_, Vec<SocketAddr>> {
        self.resolved.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn connect(address: &SockAddr) -> io::Result<AsyncStream> {
    let socket = Socket::new(address.domain(), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    if let Err(error) = socket.connect(address)
        && error.raw_os_error() != Some(libc::EINPROGRESS)
    {
        return Err(error);
    }
    let stream = AsyncStream::new(Stream::new(socket, !address.is_unix())?)?;
    stream.connected().await?;
    Ok(stream)
}
