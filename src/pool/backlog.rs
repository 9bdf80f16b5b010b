//! The writes that a pool has yet to make as a mirror, or for a route that another pool has answered.
//!
//! They are kept by key, and taken out only under that key's lock. Any other request for such a key locks it too, and
//! makes those writes first. So the pool has a key's writes in the order in which their clients were answered.

use std::{
    collections::{HashMap, VecDeque},
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{
            AtomicU64, AtomicUsize,
            Ordering::{Relaxed, SeqCst},
        },
    },
};

use tokio::sync::oneshot;

use crate::protocol::{Command, Effect, Key, KeyBuf, Op, OwnedCommand};

/// What a write counts for beside its value. Most of that is its procedure.
const COST: usize = 1536;
/// Room for this many keys is not worth giving back.
const KEPT: usize = 1024;
/// A key's writes take a round trip each. If it has more than this many, a miss is better than a value that far behind.
const LONGEST: usize = 64;
/// The same limit for a key that a client is waiting for.
const LONGEST_AWAITED: usize = 4;

/// Is told whether the write, or a later one that replaced it, was made.
pub type Waiter = oneshot::Sender<bool>;

#[derive(Default)]
pub struct Backlog {
    state: Mutex<State>,
    /// How many keys it has. In a pool that follows no other, this is all that a request looks at.
    keys: AtomicUsize,
    /// The copies of requests that have found no room, or have failed.
    dropped: AtomicU64,
}

#[derive(Default)]
struct State {
    /// A key is here for as long as a task works on it, even if its queue is empty.
    queues: HashMap<KeyBuf, VecDeque<Write>>,
    /// The cost of the writes in the queues, and of those that are being made.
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
    /// There was no room, and the pool may have an old value of the key.
    Dropped,
}

impl Backlog {
    /// A write that a client waits for always has room, since the client's window bounds those.
    pub fn push(&self, command: OwnedCommand, waiter: Option<Waiter>, limit: usize) -> Pushed {
        let (state, key) = (&mut *self.state(), command.key.clone());
        let is_full = waiter.is_none() && state.bytes > 0 && state.bytes + cost(&command) > limit;
        let pushed = match (state.queues.contains_key(&key), is_full) {
            (false, true) => {
                self.count_dropped();
                return Pushed::Dropped;
            }
            (false, false) => Pushed::First,
            (true, _) => Pushed::Queued,
        };
        if state.append(command, waiter) > LONGEST || is_full {
            self.give_up(state, &key);
        }
        self.keys.store(state.queues.len(), SeqCst);
        pushed
    }

    /// Whether the pool has yet to make a write of `key`, or to hear that it has.
    #[inline]
    pub fn has(&self, key: Key<'_>) -> bool {
        self.keys.load(SeqCst) > 0 && self.has_among_many(key)
    }

    #[inline(never)]
    fn has_among_many(&self, key: Key<'_>) -> bool {
        self.state().queues.contains_key(key.bytes())
    }

    /// For a client that has to wait for the key's writes. Returns how many there are now.
    pub fn hurry(&self, key: &KeyBuf) -> usize {
        let state = &mut *self.state();
        if state.queues.get(key).is_some_and(|queue| queue.len() > LONGEST_AWAITED) {
            self.give_up(state, key);
        }
        state.queues.get(key).map_or(0, VecDeque::len)
    }

    fn give_up(&self, state: &mut State, key: &KeyBuf) {
        state.append(Command::delete(key.as_key()).into(), None);
        self.count_dropped();
    }

    /// The caller has the key's lock. A write that a flush has overtaken has become a delete.
    pub fn next(&self, key: &KeyBuf) -> Option<Write> {
        let state = &mut *self.state();
        let mut write = state.queues.get_mut(key)?.pop_front()?;
        if write.flushes != state.flushes {
            state.bytes -= cost(&write.command) - COST;
            write.command = Command::delete(key.as_key()).into();
        }
        Some(write)
    }

    pub fn finish(&self, write: Write, is_made: bool) {
        self.state().bytes -= cost(&write.command);
        write.waiters.into_iter().for_each(|waiter| _ = waiter.send(is_made));
    }

    /// For the key's task, which has its lock, and ends if this says so.
    pub fn remove_if_empty(&self, key: &KeyBuf) -> bool {
        let queues = &mut self.state().queues;
        if queues.get(key).is_some_and(|queue| !queue.is_empty()) {
            return false;
        }
        queues.remove(key);
        if queues.is_empty() {
            queues.shrink_to(KEPT);
        }
        self.keys.store(queues.len(), SeqCst);
        true
    }

    /// The pool is being flushed, and what waits here must not outlive that.
    pub fn note_flush(&self) {
        self.state().flushes += 1;
    }

    pub fn count_dropped(&self) {
        self.dropped.fetch_add(1, Relaxed);
    }

    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    pub fn bytes(&self) -> usize {
        self.state().bytes
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    /// Queues a write, and merges into it the queued writes that it replaces or adds to. Returns the length of the
    /// key's queue.
    fn append(&mut self, mut command: OwnedCommand, waiter: Option<Waiter>) -> usize {
        let queue =
            self.queues.entry(command.key.clone()).or_insert_with(|| VecDeque::with_capacity(1));
        let mut waiters = Vec::from_iter(waiter);
        while let Some(op) = queue.back().and_then(|last| joined(last.command.op, command.op))
            && let Some(last) = queue.pop_back()
        {
            command.op = op;
            self.bytes -= cost(&last.command);
            waiters.extend(last.waiters);
        }
        self.bytes += cost(&command);
        queue.push_back(Write { command, waiters, flushes: self.flushes });
        queue.len()
    }
}

/// One command that does what these two do in turn.
fn joined(first: Op, second: Op) -> Option<Op> {
    match (first, second) {
        (Op::Increment(one), Op::Increment(other)) => Some(Op::Increment(one.wrapping_add(other))),
        (Op::Decrement(one), Op::Decrement(other)) => {
            Some(Op::Decrement(one.saturating_add(other)))
        }
        (Op::Touch(_), Op::Touch(_)) => Some(second),
        _ => matches!(second.effect(), Effect::Overwrite | Effect::Delete).then_some(second),
    }
}

fn cost(command: &OwnedCommand) -> usize {
    COST + command.as_command().value_len()
}

#[cfg(test)]
mod tests {
    use std::iter;

    use super::*;
    use crate::protocol::{Expiry, StoreVerb};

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
        let ops = iter::from_fn(|| backlog.next(&key(name))).map(made).collect();
        assert!(backlog.remove_if_empty(&key(name)) && !backlog.has(key(name).as_key()));
        ops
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
        assert_eq!((push(&backlog, "a", INCR), backlog.dropped()), (Pushed::Queued, 2));
        assert_eq!(backlog.bytes(), 3 * COST);
        assert_eq!((drain(&backlog, "a"), drain(&backlog, "d")), (vec![Op::Delete], vec![]));
    }

    #[test]
    fn busy_key_is_never_far_behind() {
        let backlog = Backlog::default();
        let push = |op| backlog.push(OwnedCommand::own(&key("k"), op, None), None, usize::MAX);
        (0..1000).for_each(|_| _ = push(INCR));
        assert_eq!(
            (backlog.hurry(&key("k")), drain(&backlog, "k")),
            (1, vec![Op::Increment(1000)])
        );
        [INCR, Op::Decrement(1)].repeat(LONGEST / 2 + 1).into_iter().for_each(|op| _ = push(op));
        assert_eq!(drain(&backlog, "k"), [Op::Delete, Op::Decrement(1)]);
        [INCR, Op::Decrement(1)].repeat(LONGEST_AWAITED).into_iter().for_each(|op| _ = push(op));
        assert_eq!((backlog.hurry(&key("k")), drain(&backlog, "k")), (1, vec![Op::Delete]));
    }

    #[test]
    fn write_from_before_a_flush_becomes_a_delete() {
        let backlog = Backlog::default();
        push(&backlog, "k", SET);
        backlog.note_flush();
        assert_eq!((drain(&backlog, "k"), backlog.bytes()), (vec![Op::Delete], 0));
    }
}
