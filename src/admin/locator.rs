//! Lets a command find a proxy's admin port by the path of its file, whatever that file holds by now.
//!
//! A probe must go on passing after a bad edit, and then only the proxy knows which port it opened. So it tells the
//! address, and nothing else, to whoever connects to a socket that is named after the file. The socket is abstract: it
//! needs no writable folder, and goes with the process.

use std::{
    fs,
    io::{self, Read},
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{self, Path},
    time::Duration,
};

use socket2::{Domain, SockAddr, Socket, Type};
use tokio::{io::AsyncWriteExt, net::UnixListener, time::sleep};
use xxhash_rust::xxh3::xxh3_64;

use crate::config::Address;

const PATIENCE: Duration = Duration::from_secs(1);
const MAX_ADDRESS: u64 = 512;

/// Where the proxy that runs on `file` has its admin port, if there is such a proxy.
pub fn ask(file: &Path) -> Option<Address> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None).ok()?;
    socket.set_write_timeout(Some(PATIENCE)).and(socket.set_read_timeout(Some(PATIENCE))).ok()?;
    socket.connect(&socket_of(file).ok()?).ok()?;
    Address::parse_admin(&io::read_to_string(socket.take(MAX_ADDRESS)).ok()?).ok()
}

/// Tells of `admin` for as long as this is polled.
pub(super) async fn answer(file: &Path, admin: Address) {
    let admin = match admin {
        Address::Unix(path) => Address::Unix(path::absolute(&path).unwrap_or(path)),
        admin => admin,
    };
    loop {
        // The name is taken while the proxy that this one replaces is still running.
        if let Ok(listener) = listen(file) {
            while let Ok((mut asker, _)) = listener.accept().await {
                // So few bytes always fit, and an asker that has gone needs none.
                let _ = asker.write_all(admin.to_string().as_bytes()).await;
            }
        }
        sleep(PATIENCE).await;
    }
}

fn listen(file: &Path) -> io::Result<UnixListener> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.bind(&socket_of(file)?)?;
    socket.listen(16)?;
    UnixListener::from_std(socket.into())
}

/// It goes by the path, since the file and its folder may be replaced or deleted. Containers that share a network may have
/// different files at one path, and are told apart by their root folders.
fn socket_of(file: &Path) -> io::Result<SockAddr> {
    let (root, path) = (fs::metadata("/")?, xxh3_64(path::absolute(file)?.as_os_str().as_bytes()));
    SockAddr::unix(format!("\0mcring/{:x}/{:x}/{path:x}", root.dev(), root.ino()))
}
