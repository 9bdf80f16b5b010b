//! A [`Stream`] while it is on the control thread, which connects it and sets up its TLS.

use std::{
    io::{self, Read, Write},
    mem::MaybeUninit,
    net::Shutdown,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, ReadBuf, unix::AsyncFd},
    sync::Mutex,
    task::yield_now,
};

use super::{Stream, tls::TlsSession};

/// A connection as the control thread uses one. The simulation has its own kind.
pub trait Connection: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Connection for T {}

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

    /// Waits for the peer's first byte, and returns false if it leaves without one.
    pub async fn speaks(&self) -> bool {
        let peek = |stream: &Stream| stream.socket.peek(&mut [MaybeUninit::uninit()]);
        matches!(self.0.async_io(Interest::READABLE, peek).await, Ok(1..))
    }

    /// Sets up TLS, which all later reads and writes go through. The caller sets the deadline.
    pub async fn handshake(&mut self, connection: rustls::Connection) -> io::Result<()> {
        let paced = matches!(connection, rustls::Connection::Server(_));
        let mut tls = Box::new(TlsSession::new(connection));
        let exchange = async {
            loop {
                self.0.async_io(Interest::WRITABLE, |stream| tls.flush(&stream.socket)).await?;
                if !tls.is_handshaking() {
                    return Ok(());
                }
                let mut ready = self.0.readable().await?;
                if paced {
                    pace_handshakes().await;
                }
                ready
                    .try_io(|stream| tls.read_handshake(&stream.get_ref().socket))
                    .unwrap_or(Ok(()))?;
            }
        };
        exchange.await.map_err(|error: io::Error| {
            io::Error::new(error.kind(), format!("TLS handshake failed: {error}"))
        })?;
        self.0.get_mut().tls = Some(tls);
        Ok(())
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

/// Lets one client's handshake advance in each round of the runtime. Signing is slow, and a crowd that
/// connects at once would otherwise hold up probes and dialling for seconds.
async fn pace_handshakes() {
    static QUEUE: Mutex<()> = Mutex::const_new(());
    let _turn = QUEUE.lock().await;
    yield_now().await;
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
    /// where the kernel would otherwise go on sending it for minutes. TLS ends here too, with its unsent
    /// records, so later reads are good only for seeing the end of the stream.
    fn poll_shutdown(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Stream { socket, tls } = self.0.get_mut();
        *tls = None;
        Poll::Ready(
            socket.set_linger(Some(Duration::ZERO)).and_then(|()| socket.shutdown(Shutdown::Write)),
        )
    }
}
