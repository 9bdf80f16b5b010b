//! The procedures that one worker is running. They are futures, which it polls between its reads and its writes.

use std::{
    rc::Rc,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::{Context, Poll, Wake, Waker},
    thread::{self, ThreadId},
    time::Instant,
};

use futures_util::{
    FutureExt, StreamExt,
    future::{LocalBoxFuture, join_all},
    stream::FuturesUnordered,
};

use super::{
    calls::{Call, Connections, Outside},
    hot::{Load, Loaded},
    lease::{Lease, Reach},
    mailbox::Mailbox,
    shared::Shared,
    tag::Ticket,
};
use crate::{
    pool::{
        Event,
        routing::{Follower, Part},
    },
    protocol::{Answer, Error, Expiry, Key, KeyBuf, OwnedCommand, OwnedReply, StatsGroup},
    request::{self, Branch},
};

/// Each pool's backlog may take this part of the buffer budget, on top of it.
const BACKLOG_PART: usize = 8;

/// Stands for the session of a load, which works for many.
const NO_SESSION: u32 = u32::MAX;

pub struct Finished {
    pub ticket: Ticket,
    /// `None` for a request that concerns the whole pool.
    pub key: Option<KeyBuf>,
    pub answer: Answer,
    /// How long it took, the wait for its key included.
    pub micros: u64,
}

pub struct Procedures {
    running: FuturesUnordered<LocalBoxFuture<'static, Finished>>,
    /// Those that no client waits for.
    background: FuturesUnordered<LocalBoxFuture<'static, ()>>,
    loads: FuturesUnordered<LocalBoxFuture<'static, Loaded>>,
    outside: Rc<Outside>,
    alarm: Arc<Alarm>,
    waker: Waker,
}

/// Tells the worker that a procedure can go on.
struct Alarm {
    rung: AtomicBool,
    worker: ThreadId,
    mailbox: Arc<Mailbox>,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.rung.store(true, SeqCst);
        // The worker itself looks before it sleeps, and is spared the system call.
        if thread::current().id() != self.worker {
            self.mailbox.wake();
        }
    }
}

impl Procedures {
    /// Call it on the worker's thread.
    pub fn new(mailbox: Arc<Mailbox>, shared: &Shared) -> Self {
        let alarm = Arc::new(Alarm { rung: false.into(), worker: thread::current().id(), mailbox });
        let (calls, started, running, background, loads) = Default::default();
        let (runtime, backlog_limit) = (shared.runtime.clone(), shared.budget.limit / BACKLOG_PART);
        let outside = Rc::new(Outside { calls, started, runtime, backlog_limit });
        Self { running, background, loads, outside, waker: alarm.clone().into(), alarm }
    }

    /// They are first polled in the order in which they start, and so queue for a key in that order.
    pub fn start(&mut self, lease: &Rc<Lease>, command: OwnedCommand, ticket: Ticket) {
        let io = self.connections(lease, ticket);
        self.push(ticket, async move {
            let answer = request::run(&io, &command).await;
            (Some(command.key), answer)
        });
    }

    /// The same for a write that other pools follow. `given` is its key as the client gave it.
    pub fn fan_out(
        &mut self,
        lease: &Rc<Lease>,
        command: OwnedCommand,
        given: Key<'_>,
        followers: &[Follower],
        reach: &Reach,
        ticket: Ticket,
    ) {
        let branch = |&follower: &Follower| {
            let (key, is_copied) = follower.key_for(given)?;
            let key = if key == command.key.as_key() { command.key.clone() } else { key.into() };
            let io = self.connections(reach.leases.get(follower.item.pool)?, ticket);
            Some(Branch { io, follower, key, is_copied })
        };
        let branches: Vec<_> = followers.iter().filter_map(branch).collect();
        let io = self.connections(lease, ticket);
        self.push(ticket, async move {
            let answer = request::fan_out(&io, &command, &branches).await;
            (Some(command.key), answer)
        });
    }

    /// `ticket` is that of its first reader.
    pub fn load(&mut self, lease: &Rc<Lease>, load: Rc<Load>, ticket: Ticket) {
        let io = Connections { session: NO_SESSION, ..self.connections(lease, ticket) };
        self.loads.push(Box::pin(async move { load.run(&io, io.lease.router).await }));
        self.alarm.rung.store(true, SeqCst);
    }

    /// Has the control thread flush every pool that allows it. The client waits only for those that answer it.
    pub fn flush(&mut self, reach: &Reach, delay: Expiry, ticket: Ticket) {
        let flush = |lease: Rc<Lease>, delay| async move {
            if !lease.pool.config().allow_flush {
                return Err(Error::Refused(OwnedReply::flush_not_allowed()));
            }
            lease.stats().flushes.add(1);
            lease.pool.ask(|done| Event::Flush(delay, done)).await
        };
        let mut awaited = Vec::new();
        for (lease, (_, part)) in reach.leases.iter().zip(&reach.routing.pools) {
            match part {
                Part::Answers => awaited.push(flush(lease.clone(), delay)),
                Part::Follows | Part::Mirrors if lease.add_flush(delay) => {
                    let lease = lease.clone();
                    self.background.push(Box::pin(async move {
                        while let Some(delay) = lease.take_flush() {
                            // A server that it misses is flushed before it serves again.
                            let _ = flush(lease.clone(), delay).await;
                        }
                    }));
                }
                Part::Follows | Part::Mirrors | Part::Clears => {}
            }
        }
        self.push(ticket, async move {
            let answer = join_all(awaited).await.into_iter().reduce(Result::and);
            (None, answer.unwrap_or(Ok(None)))
        });
    }

    /// Has the control thread bring the figures of the listener's pools up to date.
    pub fn gather_stats(&mut self, reach: &Rc<Reach>, group: StatsGroup, ticket: Ticket) {
        let reach = reach.clone();
        self.push(ticket, async move {
            let pools = reach.routing.from(Part::Follows);
            join_all(pools.map(|pool| pool.ask(move |done| Event::Stats(group, done)))).await;
            (None, Ok(None))
        });
    }

    fn connections(&self, lease: &Rc<Lease>, ticket: Ticket) -> Connections {
        let (session, ticket) = (ticket.session, Some(Ticket { router: lease.router, ..ticket }));
        Connections { lease: lease.clone(), outside: self.outside.clone(), session, ticket }
    }

    fn push(
        &mut self,
        ticket: Ticket,
        procedure: impl Future<Output = (Option<KeyBuf>, Answer)> + 'static,
    ) {
        let began = Instant::now();
        self.running.push(Box::pin(procedure.map(move |(key, answer)| Finished {
            ticket,
            key,
            answer,
            micros: began.elapsed().as_micros() as u64,
        })));
        self.alarm.rung.store(true, SeqCst);
    }

    #[inline]
    pub fn can_go_on(&self) -> bool {
        self.alarm.rung.load(SeqCst)
    }

    /// Runs each as far as it can go, and reports those that have finished.
    pub fn poll(&mut self, mut finish: impl FnMut(Finished)) {
        self.alarm.rung.store(false, SeqCst);
        let mut context = Context::from_waker(&self.waker);
        while let Poll::Ready(Some(finished)) = self.running.poll_next_unpin(&mut context) {
            finish(finished);
        }
        self.background.extend(self.outside.started.take());
        while let Poll::Ready(Some(())) = self.background.poll_next_unpin(&mut context) {}
    }

    /// Runs the loads until one has ended. Call it after [`Self::poll`], until there is none.
    pub fn next_loaded(&mut self) -> Option<Loaded> {
        match self.loads.poll_next_unpin(&mut Context::from_waker(&self.waker)) {
            Poll::Ready(loaded) => loaded,
            Poll::Pending => None,
        }
    }

    /// What they have sent since this was last asked, in order.
    pub fn take_calls(&mut self) -> Vec<Call> {
        self.outside.calls.take()
    }
}
