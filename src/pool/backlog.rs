//! The writes that a pool has yet to make as a mirror, or for a route that another pool has answered.
//!
//! They are kept by key, and one task at a time works through a key's queue. So they reach the pool in the order in
//! which the first pool took them, whichever workers their clients are on.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Mutex, MutexGuard, PoisonError},
};

use tokio::sync::oneshot;

use crate::protocol::{Command, Effect, KeyBuf, OwnedCommand};

/// What a write counts for beside its value. Most of that is its procedure.
const COST: usize = 1536;
/// Room for this many keys is not worth giving back.
const KEPT: usize = 1024;

/// Is told whether the write, or a later one that replaced it, was made.
pub type Waiter = oneshot::Sender<bool>;

#[derive(Default)]
pub struct Backlog(Mutex<State>);

#[derive(Default)]
struct State {
    /// A key is here for as long as a task works on it, even if its queue is empty.
    queues: HashMap<KeyBuf, VecDeque<Write>>,
    /// Of the writes in the queues, and those being made.
    bytes: usize,
    flushes: u64,
}

pub struct Write {
    pub command: OwnedCommand,
    waiters: Vec<Waiter>,
    /// The flushes that came before it.
    flushes: u64,
}

#[derive(Debug, PartialEq)]
pub enum Pushed {
    /// The caller has to start the task for this key.
    First,
    Queued,
    /// There was no room, so a delete has taken the place of the key's queue.
    Deleted,
    /// There was no room, and the pool may have an old value of the key.
    Dropped,
}

impl Backlog {
    /// A write that a client waits for always has room, since the client's window bounds those.
    pub fn push(&self, mut command: OwnedCommand, waiter: Option<Waiter>, limit: usize) -> Pushed {
        let state = &mut *self.state();
        let is_full = waiter.is_none() && state.bytes > 0 && state.bytes + cost(&command) > limit;
        let pushed = match (state.queues.contains_key(&command.key), is_full) {
            (false, true) => return Pushed::Dropped,
            (false, false) => Pushed::First,
            (true, false) => Pushed::Queued,
            (true, true) => {
                command = Command::delete(command.key.as_key()).into();
                Pushed::Deleted
            }
        };
        let queue = state.queues.entry(command.key.clone()).or_default();
        let mut waiters = Vec::from_iter(waiter);
        if matches!(command.op.effect(), Effect::Overwrite | Effect::Delete) {
            for outdone in queue.drain(..) {
                state.bytes -= cost(&outdone.command);
                waiters.extend(outdone.waiters);
            }
        }
        state.bytes += cost(&command);
        queue.reserve_exact(usize::from(pushed == Pushed::First));
        queue.push_back(Write { command, waiters, flushes: state.flushes });
        pushed
    }

    /// The key's task ends when there is none.
    pub fn next(&self, key: &KeyBuf) -> Option<Write> {
        let queues = &mut self.state().queues;
        let next = queues.get_mut(key)?.pop_front();
        if next.is_none() && queues.remove(key).is_some() && queues.is_empty() {
            queues.shrink_to(KEPT);
        }
        next
    }

    pub fn finish(&self, write: Write, is_made: bool) {
        self.state().bytes -= cost(&write.command);
        write.waiters.into_iter().for_each(|waiter| _ = waiter.send(is_made));
    }

    /// The pool is being flushed, and what waits here must not outlive that.
    pub fn note_flush(&self) {
        self.state().flushes += 1;
    }

    pub fn is_flushed(&self, write: &Write) -> bool {
        self.state().flushes != write.flushes
    }

    pub fn bytes(&self) -> usize {
        self.state().bytes
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn cost(command: &OwnedCommand) -> usize {
    COST + command.as_command().value_len()
}

#[cfg(test)]
mod tests {
    use std::iter;

    use super::*;
    use crate::protocol::{Expiry, Key, Op, StoreVerb};

    const SET: Op = Op::Store { verb: StoreVerb::Set, flags: 0, expiry: Expiry(0) };
    const INCR: Op = Op::Increment(1);

    fn key(text: &str) -> KeyBuf {
        Key::new(text.as_bytes()).unwrap().into()
    }

    fn push(backlog: &Backlog, name: &str, op: Op) -> Pushed {
        backlog.push(OwnedCommand::own(&key(name), op, None), None, 3 * COST)
    }

    fn drain(backlog: &Backlog, name: &str) -> Vec<Op> {
        let made = |write: Write| (write.command.op, backlog.finish(write, true)).0;
        iter::from_fn(|| backlog.next(&key(name))).map(made).collect()
    }

    #[test]
    fn set_replaces_what_waits_before_it_and_answers_for_that() {
        let (backlog, (waiter, mut made)) = (Backlog::default(), oneshot::channel());
        backlog.push(OwnedCommand::own(&key("k"), INCR, None), Some(waiter), 0);
        assert_eq!([SET, INCR].map(|op| push(&backlog, "k", op)), [Pushed::Queued, Pushed::Queued]);
        assert_eq!(drain(&backlog, "k"), [SET, INCR]);
        assert_eq!((made.try_recv(), backlog.bytes()), (Ok(true), 0));
        assert_eq!(push(&backlog, "k", SET), Pushed::First);
    }

    #[test]
    fn write_that_finds_no_room_leaves_no_earlier_one_to_land() {
        let backlog = Backlog::default();
        ["a", "b", "c"].iter().for_each(|name| _ = push(&backlog, name, SET));
        assert_eq!(push(&backlog, "d", SET), Pushed::Dropped);
        assert_eq!(push(&backlog, "a", INCR), Pushed::Deleted);
        assert_eq!(backlog.bytes(), 3 * COST);
        assert_eq!((drain(&backlog, "a"), drain(&backlog, "d")), (vec![Op::Delete], vec![]));
    }
}
