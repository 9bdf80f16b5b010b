//! What a worker's poll events are about, packed into their tokens.

use std::{io, os::fd::AsRawFd};

use mio::{Interest, Registry, Token, unix::SourceFd};

use crate::net::Stream;

#[derive(Clone, Copy)]
pub enum Source {
    Mailbox,
    Client(usize),
    Upstream(usize),
}

impl Source {
    /// Has the events of `stream` reported as this source's, once for each change.
    pub fn watch(self, stream: Stream, registry: &Registry) -> io::Result<Stream> {
        let interest = Interest::READABLE | Interest::WRITABLE;
        registry.register(&mut SourceFd(&stream.as_raw_fd()), self.into(), interest)?;
        Ok(stream)
    }
}

impl From<Source> for Token {
    fn from(source: Source) -> Self {
        Self(match source {
            Source::Mailbox => 0,
            Source::Client(id) => id << 2 | 1,
            Source::Upstream(id) => id << 2 | 2,
        })
    }
}

impl From<Token> for Source {
    fn from(Token(token): Token) -> Self {
        match token & 3 {
            1 => Self::Client(token >> 2),
            2 => Self::Upstream(token >> 2),
            _ => Self::Mailbox,
        }
    }
}
