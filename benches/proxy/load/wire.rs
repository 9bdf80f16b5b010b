//! A client's socket, with or without TLS, and the certificate that every TLS listener of a run has.

use std::{
    io::{Read, Write},
    net::{Ipv4Addr, TcpStream},
    os::fd::{AsRawFd, RawFd},
    sync::{Arc, LazyLock},
};

use rcgen::{CertifiedKey, KeyPair};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::{Client, client::REPLY_TIMEOUT};
use crate::error::Result;

const NAME: &str = "cache.example";

static IDENTITY: LazyLock<std::result::Result<CertifiedKey<KeyPair>, rcgen::Error>> =
    LazyLock::new(|| rcgen::generate_simple_self_signed([NAME.into()]));

/// The certificate and its key, in PEM.
pub fn identity() -> Result<[String; 2]> {
    let CertifiedKey { cert, signing_key } = IDENTITY.as_ref()?;
    Ok([cert.pem(), signing_key.serialize_pem()])
}

/// How a load's clients connect.
#[derive(Clone, Copy, PartialEq)]
pub enum Link {
    Plain,
    Tls,
    /// Without TLS, and anew for each batch.
    Reconnecting,
}

pub trait Duplex: Read + Write + Send {}
impl<T: Read + Write + Send> Duplex for T {}

/// It never blocks.
pub struct Wire {
    pub stream: Box<dyn Duplex>,
    pub socket: RawFd,
}

impl Wire {
    pub fn open(port: u16, link: Link) -> Result<Self> {
        let socket = match link {
            Link::Plain => Client::connect(port)?.into_stream(),
            Link::Tls | Link::Reconnecting => TcpStream::connect((Ipv4Addr::LOCALHOST, port))?,
        };
        if link == Link::Tls {
            return Self::with_tls(socket);
        }
        socket.set_nonblocking(true)?;
        Ok(Self { socket: socket.as_raw_fd(), stream: Box::new(socket) })
    }

    fn with_tls(socket: TcpStream) -> Result<Self> {
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(REPLY_TIMEOUT))?;
        let mut roots = RootCertStore::empty();
        roots.add(IDENTITY.as_ref()?.cert.der().clone())?;
        #[expect(deprecated, reason = "ring is the provider that the proxy is built with")]
        let config = ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
        let mut tls =
            StreamOwned::new(ClientConnection::new(Arc::new(config), NAME.try_into()?)?, socket);
        // The handshake, and what follows it, are over before anything is timed.
        tls.write_all(b"get absent\r\n")?;
        tls.read_exact(&mut [0; b"END\r\n".len()])?;
        tls.sock.set_nonblocking(true)?;
        Ok(Self { socket: tls.sock.as_raw_fd(), stream: Box::new(tls) })
    }
}
