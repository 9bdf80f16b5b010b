//! A listening TCP or Unix socket.

use std::{
    fs,
    io::{self, ErrorKind},
    net::SocketAddr,
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd, RawFd},
        unix::fs::{FileTypeExt, MetadataExt, PermissionsExt},
    },
    path::{Path, PathBuf},
};

use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    net::{SocketFlags, acceptfrom_with},
};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{Interest, unix::AsyncFd};

use super::{Resolver, Stream, stream::set_options};
use crate::{
    config::Address,
    telemetry::{ClientAddress, Host},
};

/// The kernel lowers this to its own limit.
const BACKLOG: i32 = 16384;

pub struct Listener {
    socket: Socket,
    /// A socket file and its inode. It is removed at the end, unless a successor has replaced it.
    file: Option<(PathBuf, u64)>,
}

/// A listener that a task can wait on.
pub struct AsyncListener(AsyncFd<Listener>);

impl Listener {
    pub async fn bind(
        address: &Address,
        reuse_port: bool,
        resolver: &Resolver,
    ) -> io::Result<Self> {
        let (socket, file) = match address {
            Address::Tcp { host, port } => {
                let found = resolver.addresses(host, *port).await?.found;
                let address = *found.first().ok_or(ErrorKind::AddrNotAvailable)?;
                let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
                socket.set_reuse_address(true)?;
                socket.set_reuse_port(reuse_port)?;
                socket.bind(&address.into())?;
                (socket, None)
            }
            Address::Unix(path) => {
                remove_old_socket(path, reuse_port)?;
                let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
                socket.bind(&SockAddr::unix(path)?)?;
                (socket, Some((path.clone(), fs::metadata(path)?.ino())))
            }
        };
        // Each client's socket inherits the options of TCP, which saves three system calls a client.
        set_options(&socket, file.is_none())?;
        socket.listen(BACKLOG)?;
        Ok(Self { socket, file })
    }

    /// Sets the permissions of a Unix socket.
    pub fn set_mode(&self, mode: Option<u32>) -> io::Result<()> {
        match (&self.file, mode) {
            (Some((path, _)), Some(mode)) => {
                fs::set_permissions(path, fs::Permissions::from_mode(mode))
            }
            _ => Ok(()),
        }
    }

    /// Would block if no client is waiting.
    pub fn accept(&self) -> io::Result<(Stream, ClientAddress)> {
        let (socket, from) =
            acceptfrom_with(&self.socket, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC)?;
        let client = match from.and_then(|from| SocketAddr::try_from(from).ok()) {
            Some(address) => address.into(),
            None => ClientAddress { host: peer_process(socket.as_fd()), port: 0 },
        };
        Ok((Stream { socket: socket.into(), tls: None }, client))
    }

    /// An `accept` that finds nobody costs several times this, since the kernel makes the socket first.
    pub fn has_waiting(&self) -> bool {
        let mut listener = [PollFd::new(&self.socket, PollFlags::IN)];
        poll(&mut listener, Some(&Timespec::default())) != Ok(0)
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for Listener {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

impl AsyncListener {
    pub fn new(listener: Listener) -> io::Result<Self> {
        #[expect(unsafe_code, reason = "tokio cannot see that a listener owns its descriptor")]
        // SAFETY: the listener is owned, and only ever borrowed immutably from here on.
        let listener = unsafe { AsyncFd::register_with_interest(listener, Interest::READABLE) }?;
        Ok(Self(listener))
    }

    pub async fn accept(&self) -> io::Result<Stream> {
        Ok(self.0.async_io(Interest::READABLE, Listener::accept).await?.0)
    }
}

/// Who has connected to a Unix socket.
#[expect(
    unsafe_code,
    reason = "rustix's own cannot give the pid 0 of a process in another container"
)]
fn peer_process(socket: BorrowedFd<'_>) -> Host {
    let mut peer = libc::ucred { pid: 0, uid: 0, gid: 0 };
    let mut size = size_of_val(&peer) as libc::socklen_t;
    let (level, option, into) = (libc::SOL_SOCKET, libc::SO_PEERCRED, (&raw mut peer).cast());
    // SAFETY: the kernel writes at most `size` bytes to `peer`, for which any bytes are valid.
    match unsafe { libc::getsockopt(socket.as_raw_fd(), level, option, into, &raw mut size) } {
        0 => Host::Process { pid: peer.pid, uid: peer.uid },
        _ => Host::Unknown,
    }
}

/// Removes a socket file that a dead process left, or that this one is to take over.
fn remove_old_socket(path: &Path, take_over: bool) -> io::Result<()> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    let abandoned = || {
        std::os::unix::net::UnixStream::connect(path)
            .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
    };
    if is_socket && (take_over || abandoned()) { fs::remove_file(path) } else { Ok(()) }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Some((path, inode)) = &self.file
            && fs::metadata(path).is_ok_and(|file| file.ino() == *inode)
        {
            // The next process clears up a file that stays.
            let _ = fs::remove_file(path);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{net::TcpStream, time::Duration};

    use super::*;

    #[tokio::test]
    async fn client_inherits_the_options_of_tcp_and_never_blocks() {
        let address = Address::Tcp { host: "127.0.0.1".into(), port: 0 };
        let listener = Listener::bind(&address, false, &Resolver::new(Vec::new())).await.unwrap();
        assert!(!listener.has_waiting());
        let bound = listener.socket.local_addr().unwrap().as_socket().unwrap();
        let _client = TcpStream::connect(bound).unwrap();
        let Stream { socket, .. } = &AsyncListener::new(listener).unwrap().accept().await.unwrap();
        assert!(socket.nonblocking().unwrap() && socket.tcp_nodelay().unwrap());
        assert!(socket.keepalive().unwrap());
        assert_eq!(socket.tcp_keepalive_time().unwrap(), Duration::from_secs(60));
    }
}
