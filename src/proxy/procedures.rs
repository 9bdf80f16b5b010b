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
    calls::{Call, Connections, ProcedureIo},
    handle::{RoutedPools, RouterHandle},
    hot::{Load, Loaded},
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

/// Takes the place of the session of a load, which works for many.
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
    io: Rc<ProcedureIo>,
    wake: Arc<WorkerWaker>,
    waker: Waker,
}

/// Tells the worker that a procedure can go on.
struct WorkerWaker {
    is_woken: AtomicBool,
    worker: ThreadId,
    mailbox: Arc<Mailbox>,
}

impl Wake for WorkerWaker {
    fn wake(self: Arc<Self>) {
        self.is_woken.store(true, SeqCst);
        // The worker itself looks before it sleeps, and is spared the system call.
        if thread::current().id() != self.worker {
            self.mailbox.wake();
        }
    }
}

impl Procedures {
    /// Call it on the worker's thread.
    pub fn new(mailbox: Arc<Mailbox>, shared: &Shared) -> Self {
        let wake = Arc::new(WorkerWaker {
            is_woken: false.into(),
            worker: thread::current().id(),
            mailbox,
        });
        let (calls, started, running, background, loads) = Default::default();
        let (runtime, backlog_limit) = (shared.runtime.clone(), shared.budget.limit / BACKLOG_PART);
        let io = Rc::new(ProcedureIo { calls, started, runtime, backlog_limit });
        Self { running, background, loads, io, waker: wake.clone().into(), wake }
    }

    /// They are first polled in the order in which they start, and so queue for a key in that order.
    pub fn start(&mut self, handle: &Rc<RouterHandle>, command: OwnedCommand, ticket: Ticket) {
        let io = self.connections(handle, ticket);
        self.push(ticket, async move {
            let answer = request::run(&io, &command).await;
            (Some(command.key), answer)
        });
    }

    /// The same for a write that other pools follow. `given` is its key as the client gave it.
    pub fn fan_out(
        &mut self,
        handle: &Rc<RouterHandle>,
        command: OwnedCommand,
        given: Key<'_>,
        followers: &[Follower],
        routed: &RoutedPools,
        ticket: Ticket,
    ) {
        let branch = |&follower: &Follower| {
            let (key, is_copied) = follower.key_for(given)?;
            let key = if key == command.key.as_key() { command.key.clone() } else { key.into() };
            let io = self.connections(routed.handles.get(follower.item.pool)?, ticket);
            Some(Branch { io, follower, key, is_copied })
        };
        let branches: Vec<_> = followers.iter().filter_map(branch).collect();
        let io = self.connections(handle, ticket);
        self.push(ticket, async move {
            let answer = request::fan_out(&io, &command, &branches).await;
            (Some(command.key), answer)
        });
    }

    /// `ticket` is that of its first reader.
    pub fn load(&mut self, handle: &Rc<RouterHandle>, load: Rc<Load>, ticket: Ticket) {
        let io = Connections { session: NO_SESSION, ..self.connections(handle, ticket) };
        self.loads.push(Box::pin(async move { load.run(&io, io.handle.router).await }));
        self.wake.is_woken.store(true, SeqCst);
    }

    /// Has the control thread flush every pool that allows it. The client waits only for those that answer it.
    pub fn flush(&mut self, routed: &RoutedPools, delay: Expiry, ticket: Ticket) {
        let flush = |handle: Rc<RouterHandle>, delay| async move {
            if !handle.pool.config().allow_flush {
                return Err(Error::Refused(OwnedReply::flush_not_allowed()));
            }
            handle.stats().flushes.add(1);
            handle.pool.ask(|done| Event::Flush(delay, done)).await
        };
        let mut awaited = Vec::new();
        for (handle, (_, part)) in routed.handles.iter().zip(&routed.routing.pools) {
            match part {
                Part::Answers => awaited.push(flush(handle.clone(), delay)),
                Part::Follows | Part::Mirrors if handle.add_flush(delay) => {
                    let handle = handle.clone();
                    self.background.push(Box::pin(async move {
                        while let Some(delay) = handle.take_flush() {
                            // A server that it misses is flushed before it serves again.
                            let _ = flush(handle.clone(), delay).await;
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
    pub fn gather_stats(&mut self, routed: &Rc<RoutedPools>, group: StatsGroup, ticket: Ticket) {
        let routed = routed.clone();
        self.push(ticket, async move {
            let pools = routed.routing.from(Part::Follows);
            join_all(pools.map(|pool| pool.ask(move |done| Event::Stats(group, done)))).await;
            (None, Ok(None))
        });
    }

    fn connections(&self, handle: &Rc<RouterHandle>, ticket: Ticket) -> Connections {
        let (session, ticket) = (ticket.session, Some(Ticket { router: handle.router, ..ticket }));
        Connections { handle: handle.clone(), io: self.io.clone(), session, ticket }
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
        self.wake.is_woken.store(true, SeqCst);
    }

    #[inline]
    pub fn can_go_on(&self) -> bool {
        self.wake.is_woken.load(SeqCst)
    }

    /// Runs each as far as it can go, and reports those that have finished.
    pub fn poll(&mut self, mut finish: impl FnMut(Finished)) {
        self.wake.is_woken.store(false, SeqCst);
        let mut context = Context::from_waker(&self.waker);
        while let Poll::Ready(Some(finished)) = self.running.poll_next_unpin(&mut context) {
            finish(finished);
        }
        self.background.extend(self.io.started.take());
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
        self.io.calls.take()
    }
}
