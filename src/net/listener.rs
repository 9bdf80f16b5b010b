//! A listening TCP or Unix socket.

use std::{
    fs,
    io::{self, ErrorKind},
    os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
};

use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{Interest, unix::AsyncFd};

use super::{Resolver, Stream};
use crate::config::Address;

/// The kernel lowers this to its own limit.
const BACKLOG: i32 = 16384;

pub struct Listener {
    socket: AsyncFd<Socket>,
    /// A socket file and its inode. It is removed at the end, unless a successor has replaced it.
    file: Option<(PathBuf, u64)>,
}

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
                make_way(path, reuse_port)?;
                let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
                socket.bind(&SockAddr::unix(path)?)?;
                (socket, Some((path.clone(), fs::metadata(path)?.ino())))
            }
        };
        socket.set_nonblocking(true)?;
        socket.listen(BACKLOG)?;
        #[expect(unsafe_code, reason = "tokio cannot see that a socket owns its descriptor")]
        // SAFETY: the socket is owned, and only ever borrowed immutably from here on.
        let socket = unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?;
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

    pub async fn accept(&self) -> io::Result<Stream> {
        let (socket, _) = self.socket.async_io(Interest::READABLE, Socket::accept).await?;
        Stream::new(socket, self.file.is_none())
    }

    /// A client that is already waiting. Closing the listener would reset it.
    pub fn accept_waiting(&self) -> Option<Stream> {
        let (socket, _) = self.socket.get_ref().accept().ok()?;
        Stream::new(socket, self.file.is_none()).ok()
    }
}

/// Removes a socket file that a dead process left, or that this one is to take over.
fn make_way(path: &Path, take_over: bool) -> io::Result<()> {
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
