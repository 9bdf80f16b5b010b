//! Bytes that have been read and not yet used.
//!
//! Most reads are used up at once, so they go into the worker's spare buffer, and only what is
//! left over stays with the connection. A large message gets a buffer of its own, whose parts can then
//! be passed on without a copy.

use std::{io, mem};

use bytes::Bytes;

use super::{LARGE, Stream};

/// The most that one read brings, which is also one connection's turn.
const READ_SIZE: usize = 64 * 1024;
/// Read past the end of a large message, to see the start of the next.
const LOOKAHEAD: usize = 1024;
/// The most memory that is allocated for a message before its bytes have come.
const MAX_PREALLOCATED: usize = 2 * READ_SIZE;

/// The read buffer of a worker, which one connection uses at a time.
pub struct ReadBuffer(Vec<u8>);

impl Default for ReadBuffer {
    fn default() -> Self {
        Self(Vec::with_capacity(READ_SIZE))
    }
}

#[derive(Default)]
pub struct Inbox {
    store: Store,
    start: usize,
    /// The length of the message at `start`, if it is known and not all here.
    need: usize,
    /// The length of the last message, if that was large. The next is likely to be as well.
    likely: usize,
}

enum Store {
    Own(Vec<u8>),
    /// The worker's buffer, until [`Inbox::settle`] gives it back.
    Borrowed(Vec<u8>),
    Shared(Bytes),
}

impl Default for Store {
    fn default() -> Self {
        Self::Own(Vec::new())
    }
}

pub struct Filled {
    /// Zero at the end of the stream.
    pub bytes: usize,
    /// Nothing more was waiting.
    pub drained: bool,
}

impl Inbox {
    #[inline]
    pub fn unread(&self) -> &[u8] {
        match &self.store {
            Store::Own(bytes) | Store::Borrowed(bytes) => &bytes[self.start..],
            Store::Shared(bytes) => &bytes[self.start..],
        }
    }

    #[inline]
    pub fn consume(&mut self, count: usize) {
        self.start += count;
        self.need = 0;
        if count > LARGE {
            self.likely = if count <= MAX_PREALLOCATED { count } else { 0 };
        }
    }

    /// Says how long the incomplete message is, or zero if that is not known.
    pub fn expect(&mut self, need: usize) {
        self.need = need;
    }

    /// A reference to `part` of [`Inbox::unread`], if that is better than a copy.
    #[inline]
    pub fn share(&self, part: &[u8]) -> Option<Bytes> {
        match &self.store {
            // A reference keeps the whole buffer alive, but is counted only at its own length. So it must be most of
            // the buffer.
            Store::Shared(bytes) if part.len() >= LARGE.max(bytes.len() / 4 * 3) => {
                Some(bytes.slice_ref(part))
            }
            _ => None,
        }
    }

    /// The memory that it holds between turns.
    pub fn held(&self) -> usize {
        match &self.store {
            Store::Own(bytes) => bytes.capacity(),
            Store::Borrowed(_) => 0,
            Store::Shared(bytes) => bytes.len(),
        }
    }

    /// Reads once. Follow it with [`Inbox::settle`] before `spare` is used again.
    #[inline(always)]
    pub fn fill(&mut self, stream: &mut Stream, spare: &mut ReadBuffer) -> io::Result<Filled> {
        let have = self.unread().len();
        if self.likely > 0 && have == 0 {
            return self.fill_with_large(stream);
        }
        let own = self.need.max(have) > LARGE;
        let mut buffer = if own { self.take_with_room(have) } else { self.borrow(spare) };
        let room = buffer.capacity() - buffer.len();
        let read = stream.read_into(&mut buffer);
        self.start = 0;
        self.store = match own {
            true if self.need > LARGE && buffer.len() >= self.need => Store::Shared(buffer.into()),
            true => Store::Own(buffer),
            false => Store::Borrowed(buffer),
        };
        read.map(|bytes| Filled { bytes, drained: bytes < room })
    }

    /// Reads straight into a buffer that fits the likely message, which saves a copy and a second read.
    #[inline(never)]
    fn fill_with_large(&mut self, stream: &mut Stream) -> io::Result<Filled> {
        let mut buffer = Vec::with_capacity(mem::take(&mut self.likely) + LOOKAHEAD);
        let (room, bytes) = (buffer.capacity(), stream.read_into(&mut buffer)?);
        self.start = 0;
        self.store =
            if bytes > room / 4 * 3 { Store::Shared(buffer.into()) } else { Store::Own(buffer) };
        Ok(Filled { bytes, drained: bytes < room })
    }

    fn borrow(&mut self, spare: &mut ReadBuffer) -> Vec<u8> {
        let mut buffer = mem::take(&mut spare.0);
        buffer.clear();
        buffer.extend_from_slice(self.unread());
        buffer
    }

    fn take_with_room(&mut self, have: usize) -> Vec<u8> {
        let mut buffer = match &mut self.store {
            Store::Own(bytes) if self.start == 0 => mem::take(bytes),
            _ => self.unread().to_vec(),
        };
        if buffer.capacity() - have < LOOKAHEAD {
            buffer.reserve_exact(self.capacity_for(have) - have);
        }
        buffer
    }

    /// Memory follows the bytes that have come, not the length that a peer announces.
    fn capacity_for(&self, have: usize) -> usize {
        match self.need {
            need if need > have => (need + LOOKAHEAD).min(MAX_PREALLOCATED + 8 * have),
            _ => have + have.max(READ_SIZE),
        }
    }

    /// Gives back what was borrowed, and keeps no more memory than the unread bytes call for.
    #[inline]
    pub fn settle(&mut self, spare: &mut ReadBuffer) {
        let unread = self.unread();
        let mostly_used = self.start > READ_SIZE.max(3 * unread.len());
        if matches!(self.store, Store::Own(_)) && !unread.is_empty() && !mostly_used {
            return;
        }
        let large = self.need > LARGE.max(unread.len());
        let mut own =
            Vec::with_capacity(if large { self.capacity_for(unread.len()) } else { unread.len() });
        own.extend_from_slice(unread);
        self.start = 0;
        if let Store::Borrowed(buffer) = mem::replace(&mut self.store, Store::Own(own)) {
            spare.0 = buffer;
        }
    }
}
