//! What a client has sent and its session has yet to take, and whether more may come.
//!
//! The socket's events are edge-triggered, so `readable` stays set until a read shows that nothing is left.

use std::io;

use crate::{
    net::{Inbox, ReadBuffer, Stream},
    protocol::Parser,
};

pub struct Input {
    pub inbox: Inbox,
    pub parser: Parser,
    /// The inbox has no whole request.
    pub starved: bool,
    /// No more requests will be taken.
    pub finished: bool,
    readable: bool,
    /// The end of the stream is waiting, and no further event will say so.
    hung_up: bool,
}

impl Input {
    /// A new client may have sent something already.
    pub fn new() -> Self {
        let (inbox, parser) = Default::default();
        Self { inbox, parser, starved: true, finished: false, readable: true, hung_up: false }
    }

    #[inline]
    pub fn notify_readable(&mut self, hung_up: bool) {
        self.readable = true;
        self.hung_up |= hung_up;
    }

    /// The last read is used up, and the socket may have more.
    #[inline]
    pub fn wants_read(&self) -> bool {
        self.readable && self.starved && !self.finished
    }

    /// Reads once, and returns how many bytes have come, if any have.
    #[inline(always)]
    pub fn read(&mut self, stream: &mut Stream, spare: &mut ReadBuffer) -> Option<usize> {
        match self.inbox.fill(stream, spare) {
            Ok(filled) if filled.bytes > 0 => {
                self.readable = self.hung_up || !filled.drained;
                self.starved = false;
                return Some(filled.bytes);
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.readable = false,
            // A client that has only stopped sending still gets its replies.
            Ok(_) | Err(_) => self.finished = true,
        }
        None
    }

    /// The inbox may have a whole request, and that is to be taken.
    #[inline]
    pub fn may_have_request(&self) -> bool {
        !self.starved && !self.finished
    }

    #[inline]
    pub fn is_between_requests(&self) -> bool {
        let all_read = self.starved && !self.readable;
        all_read && self.inbox.unread().is_empty() && !self.parser.is_skipping()
    }

    pub fn close(&mut self) {
        (self.inbox, self.finished) = (Inbox::default(), true);
    }
}
