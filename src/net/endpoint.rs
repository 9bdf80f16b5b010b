//! Where one server is, and how to open a connection to it.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use socket2::{SockAddr, Socket, Type};
use tokio::sync::watch;

use super::{AsyncStream, Dialer, Stream};
use crate::config::Address;

/// A name's address, or why it has none. `None` until the first look-up ends.
type Lookup = Option<Result<SocketAddr, String>>;

/// Every connection made from one endpoint goes to the same address. When a name moves, the endpoint is
/// replaced, so that no worker goes on using the old address beside others that use the new.
pub struct Endpoint {
    address: Address,
    dialer: Arc<Dialer>,
    location: watch::Sender<Lookup>,
    /// The name has moved on to another address.
    left: AtomicBool,
}

impl Endpoint {
    /// If the host is a name, dialling waits until it is [located](Endpoint::locate).
    pub fn new(address: Address, dialer: Arc<Dialer>) -> Self {
        let location = match &address {
            Address::Tcp { host, port } => host.parse().ok().map(|ip| SocketAddr::new(ip, *port)),
            Address::Unix(_) => None,
        };
        Self { address, dialer, location: watch::Sender::new(location.map(Ok)), left: false.into() }
    }

    /// The same address, for connections that are made anew.
    pub fn renewed(&self) -> Self {
        self.with_dialer(self.dialer.clone())
    }

    /// The same server, reached with other settings.
    pub fn with_dialer(&self, dialer: Arc<Dialer>) -> Self {
        let location = watch::Sender::new(self.location.borrow().clone());
        Self { address: self.address.clone(), dialer, location, left: false.into() }
    }

    /// The same name at another of its addresses.
    pub fn at(&self, location: SocketAddr) -> Self {
        let successor = Self::new(self.address.clone(), self.dialer.clone());
        successor.locate(Ok(location));
        successor
    }

    /// Whatever is at this address is no longer the server.
    pub fn leave(&self) {
        self.left.store(true, SeqCst);
    }

    pub fn is_left(&self) -> bool {
        self.left.load(SeqCst)
    }

    /// The host and port, if the host is a name.
    pub fn name(&self) -> Option<(&str, u16)> {
        match &self.address {
            Address::Tcp { host, port } if host.parse::<IpAddr>().is_err() => Some((host, *port)),
            _ => None,
        }
    }

    pub fn location(&self) -> Option<SocketAddr> {
        self.location.borrow().as_ref()?.as_ref().ok().copied()
    }

    /// Gives the name its address, or says why there is none yet. An address, once given, stays.
    pub fn locate(&self, location: Result<SocketAddr, String>) {
        if self.location().is_none() {
            self.location.send_replace(Some(location));
        }
    }

    /// Returns a connection that is ready for requests. Takes as long as the network does; the caller
    /// sets the deadline.
    pub async fn dial(&self) -> io::Result<AsyncStream> {
        let (target, host) = match &self.address {
            Address::Unix(path) => (SockAddr::unix(path)?, "localhost"),
            Address::Tcp { host, .. } => (self.located().await?.into(), host.as_str()),
        };
        let mut stream = connect(&target).await?;
        self.dialer.greet(&mut stream, host).await?;
        Ok(stream)
    }

    async fn located(&self) -> io::Result<SocketAddr> {
        let mut changes = self.location.subscribe();
        loop {
            if let Some(location) = changes.borrow_and_update().clone() {
                return location.map_err(io::Error::other);
            }
            changes.changed().await.map_err(io::Error::other)?;
        }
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
