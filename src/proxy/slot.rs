//! A reply slot: the place of one request in its client's queue of replies.
//!
//! Until the request ends, the slot keeps what is needed to word the reply and to ask again. Then the reply is written
//! over that, in the same buffer.

use std::{collections::VecDeque, mem};

use bytes::Bytes;
use smallvec::SmallVec;

use super::{buffer_pool::BufferPool, tag::Completion};
use crate::protocol::{Fault, Key, Op, Outcome, Style, Tally};

/// What a slot counts for beside its contents.
pub const SLOT_COST: usize = size_of::<Slot>() + TEXT_CAPACITY;
pub const TEXT_CAPACITY: usize = 192;
/// A buffer that has grown past this is not kept for reuse.
pub const KEPT: usize = 1024;

pub struct Slot {
    pub style: Style,
    pub state: State,
    /// `None` for a request that names no key.
    pub op: Option<Op>,
    /// It may change an item.
    pub writes: bool,
    pub tally: Option<Tally>,
    pub reported: Reported,
    /// To be told at the end of the retrieval.
    pub fault: Option<Fault>,
    /// The request's value until it is answered, and then the reply.
    pub bytes: usize,
    /// The reply. Before that, the preset, followed by `flags_len` bytes of a read's meta flags, by the
    /// `prefix_len` bytes that a route has taken off its key and, while it is deferred, by the rest of its key.
    pub text: Vec<u8>,
    pub preset_len: u16,
    pub flags_len: u16,
    pub prefix_len: u8,
    /// Follows the text.
    pub shared: Option<Bytes>,
}

/// The worst that operators have been told of a request.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Reported {
    Nothing,
    Slow,
    Failed,
}

#[derive(Clone, Copy, PartialEq)]
pub enum State {
    Asked,
    /// Its reply, of this size, was let go.
    Deferred(u32),
    /// It has waited for a hot key's load in vain, and has yet to be asked.
    PutBack,
    AskedAgain,
    Ready,
}

impl Slot {
    #[inline]
    pub fn is_ready(&self) -> bool {
        self.state == State::Ready
    }

    /// Makes its reply, unless the client has `abandoned` it.
    #[inline(always)]
    pub fn fill(
        &mut self,
        completion: &Completion<'_>,
        failures_miss: bool,
        abandoned: bool,
    ) -> Filled {
        let retrieves = self.op.is_some_and(Op::retrieves);
        let mut outcome = completion.outcome;
        self.fault = match outcome {
            Outcome::Reply(_) | Outcome::Miss => None,
            _ if failures_miss && retrieves && self.style.may_miss(outcome) => {
                outcome = Outcome::Miss;
                None
            }
            Outcome::Refused(..) => Some(Fault::Refused),
            Outcome::Failed(failure) => Some(Fault::Failed(failure)),
        };
        if abandoned {
            self.text.clear();
        } else {
            let rest = self.render(completion.key, outcome);
            match completion.shared {
                Some(shared) if rest.len() > KEPT => self.shared = Some(shared.slice_ref(rest)),
                _ => self.text.extend_from_slice(rest),
            }
        }
        let size = self.text.len() + self.shared.as_ref().map_or(0, Bytes::len);
        let (before, writes) = (mem::replace(&mut self.bytes, size), self.writes);
        self.state = State::Ready;
        let bytes = size + if writes { before } else { 0 };
        Filled {
            retrieves,
            writes,
            bytes,
            tally: self.tally,
            counted: self.style == Style::TooLarge,
        }
    }

    /// Writes the reply over the preset, and returns the part of the server's that must follow.
    #[inline]
    fn render<'a>(&mut self, key: Key<'_>, outcome: Outcome<'a>) -> &'a [u8] {
        if self.prefix_len > 0 {
            return self.render_restored(key, outcome);
        }
        self.text.truncate(self.preset_len.into());
        self.style.render(key, outcome, &mut self.text)
    }

    #[inline(never)]
    fn render_restored<'a>(&mut self, key: Key<'_>, outcome: Outcome<'a>) -> &'a [u8] {
        let prefix = self.text.get(self.flags_end()..).unwrap_or_default();
        let mut given = SmallVec::<[u8; 256]>::from_slice(prefix);
        given.extend_from_slice(key.bytes());
        self.text.truncate(self.preset_len.into());
        let (given, stripped) = (Key::checked_before(&given), self.prefix_len.into());
        self.style.render_restored(given, stripped, outcome, &mut self.text)
    }

    #[inline]
    pub fn flags_end(&self) -> usize {
        usize::from(self.preset_len) + usize::from(self.flags_len)
    }
}

/// What the pool's counters need to know of a request that has ended.
pub struct Filled {
    pub retrieves: bool,
    pub writes: bool,
    /// Of its value and its reply together.
    pub bytes: usize,
    pub tally: Option<Tally>,
    /// It was counted when it was read, whatever becomes of the delete that it left behind.
    pub counted: bool,
}

/// The buffers of slots and of their queues, which all of a worker's clients reuse.
#[derive(Default)]
pub struct ReplyBuffers {
    texts: BufferPool<Vec<u8>>,
    pub queues: BufferPool<VecDeque<Slot>>,
}

impl ReplyBuffers {
    #[inline]
    pub fn take_text(&mut self) -> Vec<u8> {
        self.texts.take()
    }

    #[inline]
    pub fn give_text(&mut self, mut text: Vec<u8>) {
        if text.capacity() <= KEPT {
            text.clear();
            self.texts.give(text);
        }
    }

    pub fn trim(&mut self) {
        self.texts.trim();
        self.queues.trim();
    }
}
