//! Certificates made for one test, and a client that speaks TLS.

use std::{
    fs,
    io::{self, Read, Write},
    net::{Shutdown, TcpStream},
    os::unix::net::UnixStream,
    sync::{Arc, Mutex},
    thread,
};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned, SupportedProtocolVersion,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tempfile::TempDir;

use super::{Client, Memcached, PATIENCE, Pool, Port};

pub type TlsStream = StreamOwned<ClientConnection, TcpStream>;

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

/// The paths of a certificate and its key.
pub struct Identity {
    pub cert: String,
    pub key: String,
    _folder: TempDir,
}

/// How a client sets up TLS.
pub struct Tls(Arc<ClientConfig>);

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, format!("CA {}", fastrand::u64(..)));
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let folder = TempDir::new().unwrap();
        save(&folder, "ca.pem", &issuer.pem());
        Self { issuer, folder }
    }

    pub fn path(&self) -> String {
        self.folder.path().join("ca.pem").to_str().unwrap().into()
    }

    /// A certificate for a host name or an IP address.
    pub fn issue(&self, name: &str) -> Identity {
        self.issue_with(name, |_| {})
    }

    pub fn issue_with(&self, name: &str, change: impl FnOnce(&mut CertificateParams)) -> Identity {
        let mut params = CertificateParams::new([name.to_owned()]).unwrap();
        change(&mut params);
        let (key, folder) = (KeyPair::generate().unwrap(), TempDir::new().unwrap());
        let cert = params.signed_by(&key, &self.issuer).unwrap();
        Identity {
            cert: save(&folder, "cert.pem", &cert.pem()),
            key: save(&folder, "key.pem", &key.serialize_pem()),
            _folder: folder,
        }
    }

    /// A client that trusts this authority, and presents `identity` if it is asked for one.
    pub fn client(&self, identity: Option<&Identity>) -> Tls {
        self.client_of(rustls::ALL_VERSIONS, identity)
    }

    pub fn client_of(
        &self,
        versions: &[&'static SupportedProtocolVersion],
        identity: Option<&Identity>,
    ) -> Tls {
        let mut roots = RootCertStore::empty();
        roots.add(self.issuer.der().clone()).unwrap();
        #[expect(deprecated, reason = "ring is the provider that the proxy is built with")]
        let builder =
            ClientConfig::builder_with_protocol_versions(versions).with_root_certificates(roots);
        Tls(Arc::new(match identity {
            None => builder.with_no_client_auth(),
            Some(Identity { cert, key, .. }) => {
                let chain = vec![CertificateDer::from_pem_file(cert).unwrap()];
                let key = PrivateKeyDer::from_pem_file(key).unwrap();
                builder.with_client_auth_cert(chain, key).unwrap()
            }
        }))
    }
}

impl Identity {
    /// Overwrites these files with another's.
    pub fn rotate_to(&self, next: &Self) {
        fs::copy(&next.cert, &self.cert).unwrap();
        fs::copy(&next.key, &self.key).unwrap();
    }
}

impl Tls {
    /// A connection to 127.0.0.1, whose handshake is made by its first read or write.
    pub fn stream(&self, address: &str) -> TlsStream {
        let socket = TcpStream::connect(address).unwrap();
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let name = "127.0.0.1".try_into().unwrap();
        StreamOwned::new(ClientConnection::new(self.0.clone(), name).unwrap(), socket)
    }

    /// Whether a new connection gets as far as a reply.
    pub fn is_served(&self, address: &str) -> bool {
        let mut stream = self.stream(address);
        stream.write_all(b"version\r\n").and_then(|()| stream.read_exact(&mut [0; 8])).is_ok()
    }

    /// The usual client, with a thread for each direction that passes its bytes through TLS.
    pub fn connect(&self, address: &str) -> Client {
        let (mut session, mut wire) = self.stream(address).into_parts();
        session.complete_io(&mut wire).expect("the handshake");
        session.set_buffer_limit(None);
        let (session, (client, plain)) = (Mutex::new(session), UnixStream::pair().unwrap());
        thread::spawn(move || {
            thread::scope(|scope| {
                scope.spawn(|| encrypt(&session, &plain, &wire));
                decrypt(&session, &wire, &plain).ok();
                plain.shutdown(Shutdown::Both).ok();
            });
        });
        Client::over(client.into())
    }
}

impl Pool {
    /// Has the listener speak TLS.
    pub fn tls(self, identity: &Identity) -> Self {
        self.set("tls.cert", identity.cert.clone()).set("tls.key", identity.key.clone())
    }
}

impl Memcached {
    /// A server that speaks TLS on the port that is returned, and plain text at its own address.
    pub fn with_tls(identity: &Identity, flags: &[&str]) -> (Self, Port) {
        let (plain, secure) = (Port::claim(), Port::claim());
        let listen = format!("notls:{},{}", plain.address(), secure.address());
        let files = format!("ssl_chain_cert={},ssl_key={}", identity.cert, identity.key);
        let flags = [&["-l", &listen, "-Z", "-o", &files], flags].concat();
        (Self::launch(super::Release::next(), &plain.address(), &flags, Some(plain)), secure)
    }
}

fn save(folder: &TempDir, name: &str, text: &str) -> String {
    let path = folder.path().join(name);
    fs::write(&path, text).unwrap();
    path.to_str().unwrap().into()
}

fn encrypt(
    session: &Mutex<ClientConnection>,
    mut plain: &UnixStream,
    mut wire: &TcpStream,
) -> io::Result<()> {
    let mut buffer = vec![0; 64 * 1024];
    loop {
        let (length, mut records) = (plain.read(&mut buffer)?, Vec::new());
        let mut session = session.lock().unwrap();
        match length {
            0 => session.send_close_notify(),
            _ => session.writer().write_all(&buffer[..length])?,
        }
        while session.write_tls(&mut records)? > 0 {}
        drop(session);
        wire.write_all(&records)?;
        if length == 0 {
            return wire.shutdown(Shutdown::Write);
        }
    }
}

fn decrypt(
    session: &Mutex<ClientConnection>,
    mut wire: &TcpStream,
    mut plain: &UnixStream,
) -> io::Result<()> {
    let mut buffer = vec![0; 64 * 1024];
    while let length @ 1.. = wire.read(&mut buffer)? {
        let (mut records, mut bytes) = (&buffer[..length], Vec::new());
        let mut session = session.lock().unwrap();
        while session.read_tls(&mut records)? > 0 {
            session.process_new_packets().map_err(io::Error::other)?;
            // It ends in `WouldBlock` when it has given all that there is.
            session.reader().read_to_end(&mut bytes).ok();
            if records.is_empty() {
                break;
            }
        }
        drop(session);
        plain.write_all(&bytes)?;
    }
    Ok(())
}
