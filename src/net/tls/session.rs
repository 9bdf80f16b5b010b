//! A TLS session over a non-blocking socket, made to behave as the bare socket does.
//!
//! Workers use edge-triggered epoll, and the kernel knows nothing of what rustls holds. So a short read means that
//! both are empty, and a flush succeeds only when the socket has taken everything.

use std::{
    io::{self, BufRead, ErrorKind, IoSlice, Read, Write},
    mem,
    net::Shutdown,
    slice,
};

use rustls::Connection;
use socket2::Socket;

/// The most that one TLS record carries.
const RECORD: usize = 16 * 1024;

#[derive(Debug)]
pub struct TlsSession {
    connection: Connection,
    /// Something has been written since the last flush.
    in_burst: bool,
}

/// Reads the socket, and notes when a short read shows that it is empty. That saves one more read, which would block.
struct SocketReader<'a> {
    socket: &'a Socket,
    drained: bool,
}

impl Read for SocketReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.socket.read(buffer).inspect(|&count| self.drained = count < buffer.len())
    }
}

impl TlsSession {
    pub fn new(connection: Connection) -> Self {
        Self { connection, in_burst: false }
    }

    pub fn is_handshaking(&self) -> bool {
        self.connection.is_handshaking()
    }

    /// Takes in one read's worth of the peer's handshake.
    pub fn read_handshake(&mut self, mut socket: &Socket) -> io::Result<()> {
        match self.connection.read_tls(&mut socket)? {
            0 => Err(io::Error::new(ErrorKind::UnexpectedEof, "the peer hung up")),
            _ => self.process(socket),
        }
    }

    /// Passes up to `room` bytes to `sink`, and returns how many, or zero at the end of the stream.
    #[inline(never)]
    pub fn read(
        &mut self,
        socket: &Socket,
        room: usize,
        mut sink: impl FnMut(&[u8]),
    ) -> io::Result<usize> {
        let (mut incoming, mut taken) = (SocketReader { socket, drained: false }, 0);
        let end = loop {
            if taken == room {
                return Ok(taken);
            }
            let mut reader = self.connection.reader();
            match reader.fill_buf() {
                Ok([]) => break Ok(0),
                Ok(plain) => {
                    let count = plain.len().min(room - taken);
                    sink(&plain[..count]);
                    reader.consume(count);
                    taken += count;
                    continue;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                // memcached's messages carry their lengths, so a cut needs no alert to be seen.
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => break Ok(0),
                Err(error) => break Err(error),
            }
            if incoming.drained && taken > 0 {
                return Ok(taken);
            }
            match self.connection.read_tls(&mut incoming).and_then(|_| self.process(socket)) {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock && taken > 0 => {
                    return Ok(taken);
                }
                Err(error) => break Err(error),
            }
        };
        if taken == 0 {
            return end;
        }
        // The end came behind these bytes. This raises the event that brings the caller back for it.
        let _ = socket.shutdown(Shutdown::Read);
        Ok(taken)
    }

    /// Encrypts no more while earlier records are unsent, which bounds what a slow peer costs.
    pub fn write(&mut self, socket: &Socket, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.send(socket)?;
        let to_server = matches!(self.connection, Connection::Client(_));
        let one_record = !mem::replace(&mut self.in_burst, true)
            && slices.iter().map(|slice| slice.len()).sum::<usize>() <= RECORD;
        match to_server && !one_record {
            true => self.write_last_byte_apart(slices),
            false => self.connection.writer().write_vectored(slices),
        }
    }

    /// When a request spans records, memcached takes only the part of a record that it needs, and then
    /// waits on the socket for the requests that OpenSSL already holds. A last record of one byte keeps
    /// the socket readable until all before it has been taken, and cannot be taken in part.
    fn write_last_byte_apart(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let mut parts = slices.iter().map(|slice| &slice[..]).filter(|part| !part.is_empty());
        let Some((last, before)) = parts.next_back().and_then(<[u8]>::split_last) else {
            return Ok(0);
        };
        let mut written = 0;
        for part in parts.chain([before, slice::from_ref(last)]) {
            let count = self.connection.writer().write(part)?;
            written += count;
            if count < part.len() {
                break;
            }
        }
        Ok(written)
    }

    /// Callers flush only at the end of a message.
    pub fn flush(&mut self, socket: &Socket) -> io::Result<()> {
        self.in_burst = false;
        self.send(socket)
    }

    fn send(&mut self, mut socket: &Socket) -> io::Result<()> {
        while self.connection.wants_write() {
            self.connection.write_tls(&mut socket)?;
        }
        Ok(())
    }

    /// Sends TLS's `close_notify`, unless that would also send requests that have been given up.
    pub fn close(&mut self, socket: &Socket) {
        if !self.connection.wants_write() && !self.connection.is_handshaking() {
            self.connection.send_close_notify();
            let _ = self.send(socket);
        }
    }

    fn process(&mut self, socket: &Socket) -> io::Result<()> {
        let Err(error) = self.connection.process_new_packets() else { return Ok(()) };
        // The alert tells the peer why, if there is room for it.
        let _ = self.send(socket);
        Err(io::Error::new(ErrorKind::InvalidData, error))
    }
}
