//! A connected, non-blocking TCP or Unix socket, with or without TLS.

use std::{
    io::{self, IoSlice, Read, Write},
    os::fd::{AsRawFd, RawFd},
    time::Duration,
};

use rustix::{
    buffer::spare_capacity,
    net::{RecvFlags, SendFlags, recv, send},
};
use socket2::{Socket, TcpKeepalive};

use super::tls::Session;

#[derive(Debug)]
pub struct Stream {
    pub(super) socket: Socket,
    pub(super) tls: Option<Box<Session>>,
}

impl Stream {
    pub(super) fn new(socket: Socket, tcp: bool) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        if tcp {
            socket.set_tcp_nodelay(true)?;
            // A peer whose host has vanished must not hold a descriptor for ever.
            socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)))?;
        }
        Ok(Self { socket, tls: None })
    }

    /// Reads into the spare capacity of `buffer`. Less than that means that nothing more is waiting.
    #[inline]
    pub fn read_into(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        let room = buffer.capacity() - buffer.len();
        match &mut self.tls {
            None => Ok(recv(&self.socket, spare_capacity(buffer), RecvFlags::empty())?.0),
            Some(tls) => tls.read(&self.socket, room, |plain| buffer.extend_from_slice(plain)),
        }
    }

    /// The other end, for a log line.
    pub fn peer(&self) -> String {
        let address = self.socket.peer_addr().ok().and_then(|address| address.as_socket());
        address.map_or_else(|| "local".to_owned(), |address| address.to_string())
    }
}

impl Read for Stream {
    fn read(&mut self, mut buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.tls {
            None => self.socket.read(buffer),
            Some(tls) => tls.read(&self.socket, buffer.len(), |plain| drop(buffer.write(plain))),
        }
    }
}

impl Write for Stream {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.tls {
            None => Ok(send(&self.socket, bytes, SendFlags::empty())?),
            Some(tls) => tls.write(&self.socket, &[IoSlice::new(bytes)]),
        }
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        match &mut self.tls {
            None => self.socket.send_vectored(slices),
            Some(tls) => tls.write(&self.socket, slices),
        }
    }

    /// Would block for as long as TLS holds bytes that the socket has not taken.
    #[inline]
    fn flush(&mut self) -> io::Result<()> {
        self.tls.as_mut().map_or(Ok(()), |tls| tls.flush(&self.socket))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.close(&self.socket);
        }
    }
}

impl AsRawFd for Stream {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}
