//! How a worker waits for its sockets: by sleeping, or first by [yielding](CoreSharing) or by `busy_poll`.

use std::{
    io,
    time::{Duration, Instant},
};

use rustix::thread::sched_yield;

use super::{
    core_sharing::CoreSharing,
    epoll::{Epoll, Events},
};

pub struct Poller {
    pub epoll: Epoll,
    pub sharing: CoreSharing,
    /// When `busy_poll` runs out.
    polls_until: Option<Instant>,
}

/// What a worker has left to do when its turn ends.
#[derive(Clone, Copy, PartialEq)]
pub enum Next {
    Work,
    /// It holds small batches back, for the clients on its core to add to.
    Gather,
    /// Nothing before this time.
    Sleep(Instant),
}

impl Poller {
    pub fn new(epoll: Epoll) -> Self {
        Self { epoll, sharing: CoreSharing::new(Instant::now()), polls_until: None }
    }

    /// Keeps the worker from sleeping for this long.
    #[inline]
    pub fn stay_awake(&mut self, time: Duration) {
        self.polls_until = (!time.is_zero()).then(|| Instant::now() + time);
    }

    /// Ends the turn that began at `now`, and returns the time at which the next begins.
    #[inline(always)]
    pub fn wait(
        &mut self,
        events: &mut Events,
        next: Next,
        mut now: Instant,
    ) -> io::Result<Instant> {
        if next != Next::Work && self.sharing.is_shared(now) {
            let (turn_began, yielded_at) = (now, Instant::now());
            sched_yield();
            now = self.poll(events, Duration::ZERO)?;
            self.sharing.note_yield(yielded_at - turn_began, now - yielded_at, now);
            if next == Next::Gather || !events.is_empty() {
                return Ok(now);
            }
        }
        let Next::Sleep(alarm) = next else { return self.poll(events, Duration::ZERO) };
        while self.polls_until.is_some_and(|until| now < until.min(alarm)) {
            now = self.poll(events, Duration::ZERO)?;
            if !events.is_empty() {
                return Ok(now);
            }
        }
        self.poll(events, alarm.saturating_duration_since(now))
    }

    #[inline(always)]
    fn poll(&self, events: &mut Events, longest: Duration) -> io::Result<Instant> {
        self.epoll.wait(events, longest)?;
        Ok(Instant::now())
    }
}
