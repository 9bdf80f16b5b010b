//! One client's replies. Each request takes a slot as it is read; slots are filled in any order and leave
//! in the order of the requests.
//!
//! A server's replies must be taken as they come, since other clients share the connection. When memory
//! is short and a client already holds its window, a reply to a plain read is let go and *deferred*: the
//! key is asked for again once the client has read on.

use std::{collections::VecDeque, mem};

use super::{
    budget::MemoryPressure,
    slot::{Filled, KEPT, ReplyBuffers, Reported, SLOT_COST, Slot, State, TEXT_CAPACITY},
    tag::Completion,
    window::Window,
};
use crate::{
    net::Outbox,
    protocol::{Command, Fault, Key, Op, Outcome, Style},
};

/// Part of a multiget is of no use to the client, so it is not worth a write unless it is this long.
const WORTH_WRITING: usize = 16 * 1024;
/// The most that is gathered for one write.
const BURST: usize = 96 * 1024;

#[derive(Default)]
pub struct Replies {
    slots: VecDeque<Slot>,
    /// The number of the first slot.
    first: u32,
    bytes: usize,
    /// Slots whose requests are under way.
    pending: usize,
    deferred: usize,
    /// How many slots at the end hold plain reads. Only they can be asked again without overtaking a write.
    trailing_reads: usize,
    /// Every read from this slot on that is still under way is deferred too, so that two reads of one
    /// key stay in order.
    deferred_from: Option<u32>,
    window: Window,
    /// Of a key in the retrieval that is being written out.
    fault: Option<Fault>,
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
        self.slots.front().is_some_and(Slot::is_ready)
    }

    pub fn pending(&self) -> usize {
        self.pending
    }

    pub fn held(&self) -> usize {
        self.bytes + self.slots.len() * SLOT_COST
    }

    #[inline]
    pub fn has_room(&self, pressure: MemoryPressure) -> bool {
        self.window.has_room(self.slots.len(), self.bytes, pressure)
    }

    pub fn has_deferred(&self) -> bool {
        self.deferred > 0 && !self.abandoned
    }

    #[inline]
    pub fn written(&mut self, bytes: usize, all: bool) {
        self.window.written(bytes, all, self.bytes);
    }

    #[inline]
    pub fn next_number(&self) -> u32 {
        self.first.wrapping_add(self.slots.len() as u32)
    }

    pub fn op_of(&self, number: u32) -> Option<Op> {
        self.slots.get(number.wrapping_sub(self.first) as usize)?.op
    }

    /// Returns whether `news` is worse than all that has been reported of that slot's request.
    pub fn note_reported(&mut self, number: u32, news: Reported) -> bool {
        let slot = self.slots.get_mut(number.wrapping_sub(self.first) as usize);
        slot.filter(|slot| slot.reported < news).map(|slot| slot.reported = news).is_some()
    }

    /// Takes a slot for a request, and returns its number.
    #[inline]
    pub fn open(
        &mut self,
        command: Option<&Command<'_>>,
        style: Style,
        preset: &[u8],
        buffers: &mut ReplyBuffers,
    ) -> u32 {
        if self.slots.capacity() == 0 {
            self.slots = buffers.queues.take();
        }
        let mut text = buffers.take_text();
        text.reserve(TEXT_CAPACITY);
        let op = command.map(|command| command.op);
        let writes = op.is_none_or(|op| op.effect().writes());
        let flags = command.filter(|_| !writes).map_or(&[][..], Command::flags);
        if preset.len() + flags.len() > 0 {
            text.extend_from_slice(preset);
            text.extend_from_slice(flags);
        }
        if op.is_some_and(Op::retrieves) {
            self.window.asked();
        }
        let upload = command.map_or(0, Command::value_len);
        self.bytes += upload;
        self.pending += 1;
        self.trailing_reads = if writes { 0 } else { self.trailing_reads + 1 };
        let number = self.next_number();
        self.slots.push_back(Slot {
            style,
            state: State::Asked,
            op,
            writes: writes && op.is_some(),
            tally: command.and_then(Command::tally),
            reported: Reported::Nothing,
            fault: None,
            bytes: upload,
            text,
            preset_len: preset.len() as u16,
            flags_len: flags.len() as u16,
            prefix_len: 0,
            shared: None,
        });
        number
    }

    /// The request in this slot is sent without the first `length` bytes of `key`.
    #[inline]
    pub fn note_prefix(&mut self, number: u32, key: Key<'_>, length: usize) {
        if length > 0
            && let Some(slot) = self.slots.get_mut(number.wrapping_sub(self.first) as usize)
            && let Some(prefix) = key.bytes().get(..length)
        {
            slot.text.extend_from_slice(prefix);
            slot.prefix_len = length as u8;
        }
    }

    /// Adds a reply that needs no server.
    pub fn answer(&mut self, reply: &[u8], buffers: &mut ReplyBuffers) {
        if reply.is_empty() {
            return;
        }
        let reads = self.trailing_reads;
        self.open(None, Style::Preset, b"", buffers);
        if let Some(slot) = self.slots.back_mut() {
            slot.text.extend_from_slice(reply);
            (slot.state, slot.bytes) = (State::Ready, reply.len());
        }
        self.bytes += reply.len();
        self.pending -= 1;
        self.trailing_reads = reads + 1;
    }

    /// Returns `None` if the request has not ended after all, as its reply is deferred.
    #[inline]
    pub fn fill(
        &mut self,
        number: u32,
        completion: &Completion<'_>,
        failures_miss: bool,
        pressure: MemoryPressure,
    ) -> Option<Filled> {
        let position = number.wrapping_sub(self.first) as usize;
        let short = self.deferred_from.is_some() || self.window.is_overrun(self.bytes, pressure);
        let filled = match short && self.defer(position, completion) {
            true => None,
            false => Some(self.keep(position, completion, failures_miss)?),
        };
        self.end_request();
        filled
    }

    #[inline]
    fn end_request(&mut self) {
        self.pending -= 1;
        if self.pending == 0 {
            self.deferred_from = None;
        }
    }

    /// Has the read of `key` in this slot [resumed](Self::resume) like a deferred one. No write of that key has
    /// followed it.
    #[cold]
    pub fn put_back(&mut self, number: u32, key: Key<'_>) {
        let Some(slot) = self.slots.get_mut(number.wrapping_sub(self.first) as usize) else {
            return;
        };
        slot.text.extend_from_slice(key.bytes());
        slot.state = State::PutBack;
        self.deferred += 1;
        self.window.withdrawn();
        self.end_request();
    }

    #[inline]
    fn keep(
        &mut self,
        position: usize,
        completion: &Completion<'_>,
        failures_miss: bool,
    ) -> Option<Filled> {
        let slot = self.slots.get_mut(position)?;
        let before = slot.bytes;
        let filled = slot.fill(completion, failures_miss, self.abandoned);
        self.bytes = self.bytes + slot.bytes - before;
        if filled.retrieves {
            self.window.answered(slot.bytes, completion.round_trip);
        }
        Some(filled)
    }

    /// Lets the reply go if that is allowed and worth it, and returns whether it did.
    #[cold]
    fn defer(&mut self, position: usize, completion: &Completion<'_>) -> bool {
        let size = match completion.outcome {
            // The right to recache an item is given only once.
            Outcome::Reply(reply) if reply.wins_recache() => return false,
            Outcome::Reply(reply) => reply.frame.len(),
            Outcome::Miss => 0,
            Outcome::Refused(..) | Outcome::Failed(_) => return false,
        };
        let follows = self
            .deferred_from
            .is_some_and(|from| from.wrapping_sub(self.first) as usize <= position);
        let is_read = self.slots.len().saturating_sub(position) <= self.trailing_reads;
        let wanted = follows || (size > KEPT && position > 0);
        let Some(slot) = self.slots.get_mut(position) else { return false };
        if self.abandoned
            || !wanted
            || !is_read
            || slot.state != State::Asked
            || !slot.op.is_some_and(Op::retrieves)
        {
            return false;
        }
        slot.text.extend_from_slice(completion.key.bytes());
        slot.state = State::Deferred(size as u32);
        if !follows {
            self.deferred_from = Some(self.first.wrapping_add(position as u32));
        }
        self.deferred += 1;
        self.window.answered(size, completion.round_trip);
        true
    }

    /// Takes the first deferred read to be asked again, if its reply would now be kept. Its parts are put in `room`,
    /// with its key as the client gave it.
    #[cold]
    pub fn resume<'a>(
        &mut self,
        pressure: MemoryPressure,
        room: &'a mut Vec<u8>,
    ) -> Option<(u32, Command<'a>)> {
        if self.deferred_from.is_some() || !self.has_deferred() {
            return None;
        }
        let (position, size, state) =
            (self.slots.iter().enumerate()).find_map(|(position, slot)| match slot.state {
                State::Deferred(size) => Some((position, size as usize, State::AskedAgain)),
                State::PutBack => Some((position, 0, State::Asked)),
                _ => None,
            })?;
        // What is held may all be behind this one, and cannot leave before it.
        if position > 0 && !self.window.has_room(0, self.bytes, pressure) {
            return None;
        }
        let slot = self.slots.get_mut(position)?;
        room.clear();
        room.extend_from_slice(slot.text.get(usize::from(slot.preset_len)..)?);
        slot.text.truncate(slot.flags_end());
        let (flags, key) = room.split_at_checked(slot.flags_len.into())?;
        let command = Command::again(Key::checked_before(key), slot.op?, flags);
        (slot.state, slot.bytes, slot.prefix_len) = (state, size, 0);
        self.bytes += size;
        (self.deferred, self.pending) = (self.deferred - 1, self.pending + 1);
        self.window.asked();
        Some((self.first.wrapping_add(position as u32), command))
    }

    /// The read of `key` that has this slot, to be sent to another server. Its flags are put in `room`.
    pub fn read_in<'a>(
        &self,
        number: u32,
        key: Key<'a>,
        room: &'a mut Vec<u8>,
    ) -> Option<Command<'a>> {
        let slot = self.slots.get(number.wrapping_sub(self.first) as usize)?;
        room.clear();
        room.extend_from_slice(slot.text.get(usize::from(slot.preset_len)..slot.flags_end())?);
        Some(Command::again(key, slot.op?, room))
    }

    /// Moves the replies that are next in order to `out`. Unless `eager`, an unfinished multiget waits.
    #[inline]
    pub fn gather(&mut self, out: &mut Outbox, eager: bool, buffers: &mut ReplyBuffers) {
        let count = if eager || self.pending == 0 || self.deferred > 0 {
            self.slots.len()
        } else {
            self.worth_writing()
        };
        for _ in 0..count {
            let Some(mut slot) =
                self.slots.pop_front_if(|slot| slot.is_ready() && out.len() < BURST)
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
                self.fault = self.fault.or(slot.fault);
                if last {
                    Style::write_end(self.fault.take(), out.tail());
                }
            }
            buffers.give_text(slot.text);
        }
    }

    fn worth_writing(&self) -> usize {
        let (mut count, mut bytes) = (0, 0);
        for (position, slot) in self.slots.iter().take_while(|slot| slot.is_ready()).enumerate() {
            bytes += slot.bytes;
            if bytes >= WORTH_WRITING || slot.style != (Style::Value { last: false }) {
                count = position + 1;
            }
        }
        count
    }

    /// Returns the queue's buffer for reuse, once the client has all its replies.
    #[inline]
    pub fn rest(&mut self, buffers: &mut ReplyBuffers) {
        if self.slots.is_empty() && self.slots.capacity() > 0 {
            self.window.rest();
            buffers.queues.give(mem::take(&mut self.slots));
        }
    }

    /// Drops the replies that are here. Values on their way to a server still count.
    pub fn abandon(&mut self) {
        self.abandoned = true;
        for slot in self.slots.iter_mut().filter(|slot| slot.is_ready()) {
            self.bytes -= mem::take(&mut slot.bytes);
            (slot.text, slot.shared) = (Vec::new(), None);
        }
    }
}
