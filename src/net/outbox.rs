//! Bytes waiting to be written: small ones copied end to end, large ones by reference.

use std::{
    collections::VecDeque,
    io::{self, IoSlice, Write},
    mem,
};

use bytes::{Buf, Bytes};

/// The most pieces in one vectored write.
const MAX_PIECES: usize = 64;
/// A buffer that a burst has grown past this is given back.
const MAX_KEPT_CAPACITY: usize = 128 * 1024;

#[derive(Default)]
pub struct Outbox {
    /// Sent before `tail`.
    pieces: VecDeque<Bytes>,
    piece_bytes: usize,
    tail: Vec<u8>,
}

impl Outbox {
    pub fn len(&self) -> usize {
        self.piece_bytes + self.tail.len()
    }

    /// Where to append.
    #[inline]
    pub fn tail(&mut self) -> &mut Vec<u8> {
        &mut self.tail
    }

    pub fn append_shared(&mut self, bytes: Bytes) {
        self.empty_tail(0);
        self.push(bytes);
    }

    /// Writes as much as `sink` takes, and returns whether that was all.
    #[inline(always)]
    pub fn write_to(&mut self, sink: &mut impl Write) -> io::Result<bool> {
        match self.write_all(sink).and_then(|()| sink.flush()) {
            Ok(()) => Ok(true),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            Err(error) => Err(error),
        }
    }

    #[inline(always)]
    fn write_all(&mut self, sink: &mut impl Write) -> io::Result<()> {
        while self.len() > 0 {
            let written = if self.pieces.is_empty() {
                sink.write(&self.tail)?
            } else {
                self.write_pieces(sink)?
            };
            if written == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            self.advance(written);
        }
        Ok(())
    }

    fn write_pieces(&self, sink: &mut impl Write) -> io::Result<usize> {
        let mut slices = [IoSlice::new(&[]); MAX_PIECES];
        let pieces = self.pieces.iter().map(Bytes::as_ref).chain([&self.tail[..]]);
        let count = slices
            .iter_mut()
            .zip(pieces)
            .map(|(slice, piece)| *slice = IoSlice::new(piece))
            .count();
        sink.write_vectored(&slices[..count])
    }

    #[inline]
    fn advance(&mut self, mut written: usize) {
        while let Some(piece) = self.pieces.front_mut() {
            let part = written.min(piece.len());
            piece.advance(part);
            self.piece_bytes -= part;
            written -= part;
            if !piece.is_empty() {
                return;
            }
            self.pieces.pop_front();
        }
        self.empty_tail(written);
    }

    /// Empties the tail, of which `sent` bytes need not be kept.
    #[inline]
    fn empty_tail(&mut self, sent: usize) {
        if self.tail.capacity() > MAX_KEPT_CAPACITY {
            let mut tail = mem::take(&mut self.tail);
            tail.drain(..sent);
            self.push(tail.into_boxed_slice().into());
        } else if sent < self.tail.len() {
            self.push(Bytes::copy_from_slice(&self.tail[sent..]));
        }
        self.tail.clear();
    }

    fn push(&mut self, piece: Bytes) {
        if !piece.is_empty() {
            self.piece_bytes += piece.len();
            self.pieces.push_back(piece);
        }
    }

    /// Moves out what is unsent, and keeps the buffer for the next user.
    pub fn take_unsent(&mut self) -> Self {
        self.empty_tail(0);
        Self {
            pieces: mem::take(&mut self.pieces),
            piece_bytes: mem::take(&mut self.piece_bytes),
            tail: Vec::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes a few bytes at a time, and is often full.
    struct Narrow(Vec<u8>, fastrand::Rng);

    impl Write for Narrow {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.write_vectored(&[IoSlice::new(bytes)])
        }

        fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
            if self.1.bool() {
                return Err(io::ErrorKind::WouldBlock.into());
            }
            let before = self.0.len();
            self.0.extend(slices.iter().flat_map(|slice| slice.iter()).take(self.1.usize(1..40)));
            Ok(self.0.len() - before)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn bytes_leave_in_order_through_partial_writes() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut outbox, mut sink, mut expected) =
            (Outbox::default(), Narrow(Vec::new(), rng.fork()), Vec::<u8>::new());
        for _ in 0..2000 {
            let bytes: Vec<u8> = (0..rng.usize(..30)).map(|_| rng.u8(..)).collect();
            expected.extend(&bytes);
            match rng.bool() {
                true => outbox.tail().extend(bytes),
                false => outbox.append_shared(bytes.into()),
            }
            outbox.write_to(&mut sink).unwrap();
            assert_eq!(outbox.len(), expected.len() - sink.0.len());
        }
        while !outbox.write_to(&mut sink).unwrap() {}
        assert_eq!(sink.0, expected);
    }
}
