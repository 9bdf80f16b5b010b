//! What a server had for a key at one moment.

use std::time::{Duration, Instant};

use crate::{
    net::LARGE,
    pool::Stamp,
    protocol::{Command, Failure, Item, Needs, Op, Outcome},
    proxy::{budget::MemoryPressure, tag::Completion},
};

pub struct Snapshot {
    /// `None` if it had no such item.
    pub item: Option<Item>,
    /// From just before the server was asked, as is `asked`.
    pub stamp: Stamp,
    pub asked: Instant,
}

impl Snapshot {
    pub fn size(&self) -> usize {
        self.item.as_ref().map_or(0, Item::size)
    }

    #[inline]
    pub fn meets(&self, needs: Needs) -> bool {
        self.item.as_ref().is_none_or(|item| item.meets(needs))
    }

    /// Memory makes large replies faster than clients take them. So once the budget is half used they are left to the
    /// server, whose pace and deferrals keep them within it.
    #[inline]
    pub fn can_answer(&self, needs: Needs, pressure: MemoryPressure) -> bool {
        self.meets(needs) && (pressure == MemoryPressure::Low || self.size() < LARGE)
    }

    pub fn is_marked(&self) -> bool {
        self.item.as_ref().is_some_and(Item::is_marked)
    }

    /// When it stops being good, if nothing is written and nothing flushed.
    pub fn end(&self, ttl: Duration) -> Instant {
        self.asked + self.item.as_ref().and_then(Item::life).map_or(ttl, |life| life.min(ttl))
    }

    /// Calls `end` with the answer to a `read` whose needs it meets. A reply that has to be made is written in `room`.
    #[inline]
    pub fn answer(&self, read: &Command<'_>, room: &mut Vec<u8>, end: impl FnOnce(Completion<'_>)) {
        let Some(item) = &self.item else { return end(Completion::of(read.key, Outcome::Miss)) };
        if let Op::Get { cas: false } = read.op {
            let (hit, shared) = (item.hit().as_reply(), Some(&item.hit().frame));
            return end(Completion { shared, ..Completion::of(read.key, Outcome::Reply(&hit)) });
        }
        let reply = item.reply(read, self.asked.elapsed(), room);
        let outcome = reply.as_ref().map_or(Outcome::Failed(Failure::Protocol), Outcome::Reply);
        end(Completion::of(read.key, outcome));
    }
}
