//! A connected, non-blocking TCP or Unix socket.

use std::{
    io::{self, IoSlice, Read, Write},
    net::Shutdown,
    os::fd::{AsRawFd, RawFd},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use rustix::{
    buffer::spare_capacity,
    net::{RecvFlags, SendFlags},
};
use socket2::{Socket, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf, unix::AsyncFd};

#[derive(Debug)]
pub struct Stream {
    socket: Socket,
}

impl Stream {
    pub(super) fn new(socket: Socket, tcp: bool) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        if tcp {
            socket.set_tcp_nodelay(true)?;
            // A peer whose host has vanished must not hold a descriptor for ever.
            socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)))?;
        }
        Ok(Self { socket })
    }

    /// Reads into the spare capacity of `buffer`. Less than that means that nothing more is waiting.
    #[inline]
    pub fn read_into(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        Ok(rustix::net::recv(&self.socket, spare_capacity(buffer), RecvFlags::empty())?.0)
    }

    /// The other end, for a log line.
    pub fn peer(&self) -> String {
        let address = self.socket.peer_addr().ok().and_then(|address| address.as_socket());
        address.map_or_else(|| "local".to_owned(), |address| address.to_string())
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.socket.read(buffer)
    }
}

impl Write for Stream {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(rustix::net::send(&self.socket, bytes, SendFlags::empty())?)
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.socket.send_vectored(slices)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl AsRawFd for Stream {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

/// A [`Stream`] while it is on the control thread.
pub struct AsyncStream(AsyncFd<Stream>);

impl AsyncStream {
    #[expect(unsafe_code, reason = "tokio cannot see that a stream owns its descriptor")]
    pub fn new(stream: Stream) -> io::Result<Self> {
        // SAFETY: a stream owns its socket and never replaces it.
        Ok(Self(unsafe { AsyncFd::register(stream) }?))
    }

    pub fn into_inner(self) -> Stream {
        self.0.into_inner()
    }

    /// Waits for the result of a `connect`.
    pub(super) async fn connected(&self) -> io::Result<()> {
        self.0.writable().await?.get_inner().socket.take_error()?.map_or(Ok(()), Err)
    }

    fn poll_writing<T>(
        &mut self,
        context: &mut Context<'_>,
        mut write: impl FnMut(&mut Stream) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        loop {
            let mut ready = ready!(self.0.poll_write_ready_mut(context))?;
            if let Ok(result) = ready.try_io(|stream| write(stream.get_mut())) {
                return Poll::Ready(result);
            }
        }
    }
}

impl AsyncRead for AsyncStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            let mut ready = ready!(self.0.poll_read_ready_mut(context))?;
            let room = buffer.initialize_unfilled_to(buffer.remaining().min(64 * 1024));
            if let Ok(result) = ready.try_io(|stream| stream.get_mut().read(room)) {
                return Poll::Ready(result.map(|count| buffer.advance(count)));
            }
        }
    }
}

impl AsyncWrite for AsyncStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_writing(context, |stream| stream.write(bytes))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_writing(context, Stream::flush)
    }

    /// Ends the sending side. What is still undelivered when the stream is dropped is then discarded,
    /// where the kernel would otherwise go on sending it for minutes.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        let socket = &self.0.get_ref().socket;
        Poll::Ready(
            socket.set_linger(Some(Duration::ZERO)).and_then(|()| socket.shutdown(Shutdown::Write)),
        )
    }
}
