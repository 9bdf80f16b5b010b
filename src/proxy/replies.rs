//! One client's replies. Each request takes a slot as it is read; slots are filled in any order and leave
//! in the order of the requests.

use std::{collections::VecDeque, mem};

use bytes::Bytes;

use super::{stock::Stock, window::Window};
use crate::{
    net::Outbox,
    protocol::{Failure, Key, Outcome, Style},
};

/// What a slot counts for beside its contents.
const SLOT_COST: usize = size_of::<Slot>() + TEXT_CAPACITY;
const TEXT_CAPACITY: usize = 192;
/// A buffer that has grown past this is not kept for reuse.
const KEPT: usize = 1024;
/// Part of a multiget is of no use to the client, so it is not worth a write unless it is this long.
const WORTH_WRITING: usize = 16 * 1024;
/// The most that is gathered for one write.
const BURST: usize = 96 * 1024;

/// Names a slot. A session outlives its tickets, so one never finds another client's slot.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    pub session: u32,
    pub number: u32,
}

struct Slot {
    style: Style,
    ready: bool,
    retrieves: bool,
    /// To be told at the end of the retrieval.
    failure: Option<Failure>,
    /// The request's value until it is answered, and then the reply.
    bytes: usize,
    text: Vec<u8>,
    /// Follows the text.
    shared: Option<Bytes>,
}

#[derive(Default)]
pub struct Spares {
    texts: Stock<Vec<u8>>,
    queues: Stock<VecDeque<Slot>>,
}

impl Spares {
    pub fn trim(&mut self) {
        self.texts.trim();
        self.queues.trim();
    }
}

/// How a request ended.
pub struct Ending<'a> {
    pub key: Key<'a>,
    pub outcome: Outcome<'a>,
    /// The reply, if it can be kept without a copy.
    pub shared: Option<&'a Bytes>,
}

#[derive(Default)]
pub struct Replies {
    slots: VecDeque<Slot>,
    /// The number of the first slot.
    first: u32,
    bytes: usize,
    /// Slots that are not ready.
    pending: usize,
    window: Window,
    /// Of a key in the retrieval that is being written out.
    failure: Option<Failure>,
    /// The client has gone, so replies are not kept.
    abandoned: bool,
}

impl Replies {
    pub fn new(window: Window) -> Self {
        Self { window, ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    pub fn is_next_ready(&self) -> bool {
        self.slots.front().is_some_and(|slot| slot.ready)
    }

    pub fn pending(&self) -> usize {
        self.pending
    }

    pub fn held(&self) -> usize {
        self.bytes + self.slots.len() * SLOT_COST
    }

    #[inline]
    pub fn has_room(&self, tight: bool) -> bool {
        self.window.has_room(self.slots.len(), self.bytes, tight)
    }

    /// Takes a slot for a request with a value of `upload` bytes, and returns its number.
    #[inline]
    pub fn open(
        &mut self,
        style: Style,
        preset: &[u8],
        retrieves: bool,
        upload: usize,
        spares: &mut Spares,
    ) -> u32 {
        if self.slots.capacity() == 0 {
            self.slots = spares.queues.take();
        }
        let mut text = spares.texts.take();
        text.reserve(TEXT_CAPACITY);
        if !preset.is_empty() {
            text.extend_from_slice(preset);
        }
        if retrieves {
            self.window.asked();
        }
        self.bytes += upload;
        self.pending += 1;
        let number = self.first.wrapping_add(self.slots.len() as u32);
        self.slots.push_back(Slot {
            style,
            ready: false,
            retrieves,
            failure: None,
            bytes: upload,
            text,
            shared: None,
        });
        number
    }

    /// Adds a reply that needs no server.
    pub fn answer(&mut self, reply: &[u8], spares: &mut Spares) {
        if !reply.is_empty() {
            let number = self.open(Style::Preset, reply, false, 0, spares);
            self.fill(
                number,
                &Ending { key: Key::NONE, outcome: Outcome::Miss, shared: None },
                false,
            );
        }
    }

    /// Returns whether the request was a retrieval.
    #[inline]
    pub fn fill(&mut self, number: u32, ending: &Ending<'_>, failures_miss: bool) -> bool {
        let Some(slot) = self.slots.get_mut(number.wrapping_sub(self.first) as usize) else {
            return false;
        };
        let outcome = match ending.outcome {
            Outcome::Failed(_) if failures_miss && slot.retrieves && slot.style.may_miss() => {
                Outcome::Miss
            }
            outcome => outcome,
        };
        if !self.abandoned {
            let rest = slot.style.render(ending.key, outcome, &mut slot.text);
            match ending.shared {
                Some(shared) if rest.len() > KEPT => slot.shared = Some(shared.slice_ref(rest)),
                _ => slot.text.extend_from_slice(rest),
            }
        }
        if let Outcome::Failed(failure) = outcome {
            slot.failure = Some(failure);
        }
        let size = slot.text.len() + slot.shared.as_ref().map_or(0, Bytes::len);
        self.bytes = self.bytes + size - mem::replace(&mut slot.bytes, size);
        self.pending -= 1;
        slot.ready = true;
        if slot.retrieves {
            self.window.answered(size);
        }
        slot.retrieves
    }

    /// Moves the replies that are next in order to `out`. Unless `eager`, an unfinished multiget waits.
    #[inline]
    pub fn gather(&mut self, out: &mut Outbox, eager: bool, spares: &mut Spares) {
        let count =
            if eager || self.pending == 0 { self.slots.len() } else { self.worth_writing() };
        for _ in 0..count {
            let Some(mut slot) = self.slots.pop_front_if(|slot| slot.ready && out.len() < BURST)
            else {
                break;
            };
            self.first = self.first.wrapping_add(1);
            self.bytes -= slot.bytes;
            if slot.text.len() > WORTH_WRITING {
                out.append_shared(mem::take(&mut slot.text).into());
            }
            out.tail().extend_from_slice(&slot.text);
            if let Some(shared) = slot.shared {
                out.append_shared(shared);
            }
            if let Style::Value { last } = slot.style {
                self.failure = self.failure.or(slot.failure);
                if last {
                    Style::write_end(self.failure.take(), out.tail());
                }
            }
            if slot.text.capacity() <= KEPT {
                slot.text.clear();
                spares.texts.give(slot.text);
            }
        }
    }

    fn worth_writing(&self) -> usize {
        let (mut count, mut bytes) = (0, 0);
        for (position, slot) in self.slots.iter().take_while(|slot| slot.ready).enumerate() {
            bytes += slot.bytes;
            if bytes >= WORTH_WRITING || slot.style != (Style::Value { last: false }) {
                count = position + 1;
            }
        }
        count
    }

    /// Gives up the queue of a client that has all its replies.
    #[inline]
    pub fn rest(&mut self, spares: &mut Spares) {
        if self.slots.is_empty() && self.slots.capacity() > 0 {
            self.window.rest();
            spares.queues.give(mem::take(&mut self.slots));
        }
    }

    /// Drops the replies that are here. Values on their way to a server still count.
    pub fn abandon(&mut self) {
        self.abandoned = true;
        for slot in self.slots.iter_mut().filter(|slot| slot.ready) {
            self.bytes -= mem::take(&mut slot.bytes);
            (slot.text, slot.shared) = (Vec::new(), None);
        }
    }
}
