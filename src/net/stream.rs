//! A connected, non-blocking TCP or Unix socket, with or without TLS.

use std::{
    io::{self, IoSlice, Read, Write},
    os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd},
    time::Duration,
};

use rustix::{
    buffer::spare_capacity,
    net::{RecvFlags, SendFlags, recv, send},
};
use socket2::{Socket, TcpKeepalive};

use super::tls::TlsSession;

#[derive(Debug)]
pub struct Stream {
    pub(super) socket: Socket,
    pub(super) tls: Option<Box<TlsSession>>,
}

impl Stream {
    pub(super) fn new(socket: Socket, tcp: bool) -> io::Result<Self> {
        set_options(&socket, tcp)?;
        Ok(Self { socket, tls: None })
    }

    /// Reads into the spare capacity of `buffer`. Less than that means that nothing more is waiting.
    #[inline(always)]
    pub fn read_into(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        let room = buffer.capacity() - buffer.len();
        match &mut self.tls {
            None => Ok(recv(&self.socket, spare_capacity(buffer), RecvFlags::empty())?.0),
            Some(tls) => tls.read(&self.socket, room, |plain| buffer.extend_from_slice(plain)),
        }
    }

    /// Whether the last packet came in on this thread's core. Over loopback that is the core of its sender.
    pub fn was_fed_on_this_core(&self) -> bool {
        #[expect(
            unsafe_code,
            reason = "rustix's own reads the vDSO, and crashes where that is not mapped"
        )]
        // SAFETY: it takes no arguments.
        let own = unsafe { libc::sched_getcpu() };
        self.socket.cpu_affinity().is_ok_and(|core| usize::try_from(own) == Ok(core))
    }
}

pub(super) fn set_options(socket: &Socket, tcp: bool) -> io::Result<()> {
    socket.set_nonblocking(true)?;
    if tcp {
        socket.set_tcp_nodelay(true)?;
        // A peer whose host has vanished must not hold a descriptor for ever.
        socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)))?;
    }
    Ok(())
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
    #[inline(always)]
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

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for Stream {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}
