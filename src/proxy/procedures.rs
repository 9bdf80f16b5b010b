//! The procedures that one worker is running, and the [`Transport`] that it gives them.
//!
//! They are futures, which the worker polls between its reads and its writes. What they send is batched with
//! its clients' other requests, on the connection that their own client uses.

use std::{
    cell::RefCell,
    rc::Rc,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::{Context, Poll, Wake, Waker},
    thread::{self, ThreadId},
    time::Duration,
};

use futures_util::{StreamExt, future::LocalBoxFuture, stream::FuturesUnordered};
use tokio::{runtime::Handle, sync::oneshot};

use super::{
    mailbox::Mailbox,
    tag::{Askers, Tag, Ticket},
};
use crate::{
    pool::{Event, Pool, Server, ServerId},
    protocol::{Answer, Ask, Failure, KeyBuf, Op, OwnedCommand},
    request::{self, Transport},
};

/// A procedure's request that has yet to be put on an upstream.
pub struct Call {
    /// Of the client that the procedure works for.
    pub session: u32,
    pub server: ServerId,
    pub ask: Ask,
    pub answer: oneshot::Sender<Answer>,
}

/// The reads of the fleet's items in one turn. Every hint ends with a read of its list's head, and one read that
/// follows them all does for all.
#[derive(Default)]
pub struct SharedReads(Vec<(Option<usize>, OwnedCommand, Askers)>);

impl SharedReads {
    pub fn can_share(command: &OwnedCommand) -> bool {
        command.op == Op::Get { cas: false } && command.key.as_key().is_reserved()
    }

    pub fn add(
        &mut self,
        upstream: Option<usize>,
        read: OwnedCommand,
        asker: oneshot::Sender<Answer>,
    ) {
        match self.0.iter_mut().find(|(to, same, _)| *to == upstream && same.key == read.key) {
            Some((_, _, askers)) => askers.0.push(asker),
            None => self.0.push((upstream, read, Askers(vec![asker]))),
        }
    }

    pub fn into_requests(self) -> impl Iterator<Item = (Option<usize>, Ask, Tag)> {
        self.0
            .into_iter()
            .map(|(to, read, askers)| (to, Ask::Command(read), Tag::Procedures(askers.into())))
    }
}

pub struct Finished {
    pub ticket: Ticket,
    /// `None` for a request that concerns the whole pool.
    pub key: Option<KeyBuf>,
    pub answer: Answer,
}

pub struct Procedures {
    running: FuturesUnordered<LocalBoxFuture<'static, Finished>>,
    outside: Rc<Outside>,
    alarm: Arc<Alarm>,
    waker: Waker,
}

/// What the procedures reach the world through.
struct Outside {
    calls: RefCell<Vec<Call>>,
    /// Has the timers.
    runtime: Handle,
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
    pub fn new(mailbox: Arc<Mailbox>, runtime: Handle) -> Self {
        let alarm = Arc::new(Alarm { rung: false.into(), worker: thread::current().id(), mailbox });
        let outside = Rc::new(Outside { calls: RefCell::default(), runtime });
        Self { running: FuturesUnordered::new(), outside, waker: alarm.clone().into(), alarm }
    }

    /// They are first polled in the order in which they start, and so queue for a key in that order.
    pub fn start(&mut self, pool: &Arc<Pool>, command: OwnedCommand, ticket: Ticket) {
        let (pool, outside) = (pool.clone(), self.outside.clone());
        let io = Connections { pool, outside, session: ticket.session };
        self.push(async move {
            let answer = request::run(&io, &command).await;
            Finished { ticket, key: Some(command.key), answer }
        });
    }

    /// Starts a request that the control thread answers.
    pub fn ask_control(
        &mut self,
        pool: &Arc<Pool>,
        event: impl FnOnce(oneshot::Sender<Answer>) -> Event + 'static,
        ticket: Ticket,
    ) {
        let pool = pool.clone();
        self.push(async move { Finished { ticket, key: None, answer: pool.ask(event).await } });
    }

    fn push(&mut self, procedure: impl Future<Output = Finished> + 'static) {
        self.running.push(Box::pin(procedure));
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
    }

    /// What they have sent since this was last asked, in order.
    pub fn take_calls(&mut self) -> Vec<Call> {
        self.outside.calls.take()
    }
}

struct Connections {
    pool: Arc<Pool>,
    outside: Rc<Outside>,
    session: u32,
}

impl Transport for Connections {
    fn pool(&self) -> &Pool {
        &self.pool
    }

    async fn send(&self, server: &Server, ask: Ask) -> Answer {
        let (answer, answered) = oneshot::channel();
        let call = Call { session: self.session, server: server.id, ask, answer };
        self.outside.calls.borrow_mut().push(call);
        // A call is dropped unsent if the worker has no upstream for its server.
        answered.await.unwrap_or(Err(Failure::Ejected.into()))
    }

    async fn sleep(&self, time: Duration) {
        let timer = {
            let _entered = self.outside.runtime.enter();
            tokio::time::sleep(time)
        };
        timer.await;
    }
}
