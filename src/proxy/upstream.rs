//! A worker's connections to the servers, each shared by its clients.
//!
//! Requests collect in an upstream while the ready clients are read, and leave in one write. A connection
//! is opened when first needed. Any fault ends it and fails all that it owed; nothing is sent twice.

use std::{
    io, mem,
    os::fd::AsRawFd,
    sync::Arc,
    time::{Duration, Instant},
};

use mio::{Interest, Registry, unix::SourceFd};
use slab::Slab;

use super::{
    mailbox::{Mailbox, Message},
    replies::{Ending, Ticket},
    worker::Source,
    workers::Shared,
};
use crate::{
    cluster::{Connection, Event, Fence, Loss, Pool, Server},
    config::PoolConfig,
    net::{AsyncStream, Endpoint, Inbox, Outbox, Spare, Stream},
    protocol::{Command, Failure, Framed, Order, Pipeline, Reply},
};

const FIRST_BACKOFF: Duration = Duration::from_millis(10);

enum State {
    Closed,
    /// The number tells this attempt from those that were given up.
    Dialling(u64),
    Open(Stream),
}

pub struct Upstream {
    pool: Arc<Pool>,
    server: Arc<Server>,
    endpoint: Arc<Endpoint>,
    timeout: Duration,
    /// An idle connection is tried this often, so that no request finds that a firewall forgot it.
    ping_after: Duration,
    state: State,
    pipeline: Pipeline<Ticket>,
    inbox: Inbox,
    outbox: Outbox,
    /// When the server last sent something.
    heard: Instant,
    /// Connections in a row that ended without a reply.
    failures: u32,
    /// It is in the list of those to write.
    listed: bool,
    /// No router leads here any more.
    retired: bool,
}

impl Upstream {
    pub fn endpoint(&self) -> &Arc<Endpoint> {
        &self.endpoint
    }

    pub fn server(&self) -> &Server {
        &self.server
    }

    /// Jittered, and short enough that the requests which wait for it can still succeed.
    fn backoff(&self) -> Duration {
        match self.failures {
            0 | 1 => Duration::ZERO,
            failures => {
                let full = (FIRST_BACKOFF * (1 << failures.min(8))).min(self.timeout / 2);
                full.mul_f64(0.5 + fastrand::f64() / 2.0)
            }
        }
    }
}

pub struct Upstreams {
    all: Slab<Upstream>,
    unwritten: Vec<usize>,
    attempts: u64,
    worker: usize,
    registry: Registry,
    mailbox: Arc<Mailbox>,
    shared: Arc<Shared>,
}

impl Upstreams {
    pub fn new(
        worker: usize,
        registry: Registry,
        mailbox: Arc<Mailbox>,
        shared: Arc<Shared>,
    ) -> Self {
        Self {
            all: Slab::new(),
            unwritten: Vec::new(),
            attempts: 0,
            worker,
            registry,
            mailbox,
            shared,
        }
    }

    pub fn get(&self, id: usize) -> Option<&Upstream> {
        self.all.get(id)
    }

    /// Applies settings to the upstream that is `kept`, or else to a new one.
    pub fn configure(
        &mut self,
        kept: Option<usize>,
        pool: &Arc<Pool>,
        server: &Arc<Server>,
        endpoint: &Arc<Endpoint>,
        config: &PoolConfig,
    ) -> usize {
        let (timeout, ping_after) = (config.timeout, config.health.interval);
        if let Some((id, upstream)) = kept.and_then(|id| Some((id, self.all.get_mut(id)?))) {
            (upstream.timeout, upstream.ping_after) = (timeout, ping_after);
            return id;
        }
        self.all.insert(Upstream {
            pool: pool.clone(),
            server: server.clone(),
            endpoint: endpoint.clone(),
            timeout,
            ping_after,
            state: State::Closed,
            pipeline: Pipeline::default(),
            inbox: Inbox::default(),
            outbox: Outbox::default(),
            heard: Instant::now(),
            failures: 0,
            listed: false,
            retired: false,
        })
    }

    /// It goes once its requests are answered.
    pub fn retire(&mut self, id: usize) {
        if let Some(upstream) = self.all.get_mut(id) {
            upstream.retired = true;
        }
    }

    /// Queues a command whose value, if it has one, lies in `source`.
    #[inline]
    pub fn send(
        &mut self,
        id: usize,
        command: &Command<'_>,
        source: &Inbox,
        ticket: Ticket,
        now: Instant,
    ) {
        let Some(upstream) = self.all.get_mut(id) else { return };
        let outbox = &mut upstream.outbox;
        upstream.pipeline.push(command, ticket, now, outbox.tail());
        if let Some(value) = command.value {
            match source.share(value) {
                Some(shared) => outbox.append_shared(shared),
                None => outbox.tail().extend_from_slice(value),
            }
            outbox.tail().extend_from_slice(b"\r\n");
        }
        if !mem::replace(&mut upstream.listed, true) {
            self.unwritten.push(id);
        }
    }

    pub fn notify_writable(&mut self, id: usize) {
        if let Some(upstream) = self.all.get_mut(id)
            && !mem::replace(&mut upstream.listed, true)
        {
            self.unwritten.push(id);
        }
    }

    /// Writes what has collected. `end` is told of each request that fails.
    #[inline]
    pub fn write(&mut self, now: Instant, end: &mut impl FnMut(Ticket, &Ending<'_>)) {
        while let Some(id) = self.unwritten.pop() {
            let Some(upstream) = self.all.get_mut(id) else { continue };
            upstream.listed = false;
            match &mut upstream.state {
                State::Open(stream) => {
                    upstream.pipeline.seal(upstream.outbox.tail());
                    if let Err(error) = upstream.outbox.write_to(stream) {
                        self.fail(id, Failure::Closed, Some(error), now, end);
                    }
                }
                State::Closed if !upstream.pipeline.is_empty() => self.dial(id),
                State::Closed | State::Dialling(_) => {}
            }
        }
    }

    /// Reads once, and tells `end` of each request that is answered. Returns whether more is waiting.
    #[inline]
    pub fn read(
        &mut self,
        id: usize,
        spare: &mut Spare,
        now: Instant,
        end: &mut impl FnMut(Ticket, &Ending<'_>),
    ) -> bool {
        let Some(upstream) = self.all.get_mut(id) else { return false };
        let Upstream { state: State::Open(stream), inbox, pipeline, server, .. } = upstream else {
            return false;
        };
        let stats = server.stats.worker(self.worker);
        let mut deliver = |inbox: &mut Inbox| loop {
            match Reply::parse(inbox.unread(), self.shared.max_reply)? {
                Framed::Reply(reply) => {
                    let shared = inbox.share(reply.frame);
                    pipeline.accept(&reply, now, |answered| {
                        stats.record(&answered);
                        server.note_served();
                        end(
                            answered.tag,
                            &Ending {
                                key: answered.key,
                                outcome: answered.outcome,
                                shared: shared.as_ref(),
                            },
                        );
                    })?;
                    inbox.consume(reply.frame.len());
                }
                Framed::Incomplete { need } => {
                    inbox.expect(need);
                    return Ok(());
                }
            }
        };
        let result = match inbox.fill(stream, spare) {
            Ok(filled) if filled.bytes > 0 => {
                deliver(inbox).map(|()| !filled.drained).map_err(|failure| (failure, None))
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            ended => Err((Failure::Closed, ended.err())),
        };
        inbox.settle(spare);
        match result {
            Ok(more) => {
                (upstream.heard, upstream.failures) = (now, 0);
                more
            }
            Err((failure, error)) => {
                self.fail(id, failure, error, now, end);
                false
            }
        }
    }

    /// Names, handshakes and waiting are the control thread's work.
    fn dial(&mut self, id: usize) {
        let Some(upstream) = self.all.get_mut(id) else { return };
        self.attempts += 1;
        upstream.state = State::Dialling(self.attempts);
        let (backoff, timeout, attempt) = (upstream.backoff(), upstream.timeout, self.attempts);
        let (endpoint, mailbox) = (upstream.endpoint.clone(), self.mailbox.clone());
        self.shared.runtime.spawn(async move {
            if !backoff.is_zero() {
                tokio::time::sleep(backoff).await;
            }
            let dialled = tokio::time::timeout(timeout, endpoint.dial()).await;
            let result =
                dialled.unwrap_or_else(|late| Err(late.into())).map(AsyncStream::into_inner);
            mailbox.send(Message::Dialled { upstream: id, attempt, result });
        });
    }

    pub fn dialled(
        &mut self,
        id: usize,
        attempt: u64,
        result: io::Result<Stream>,
        now: Instant,
        end: &mut impl FnMut(Ticket, &Ending<'_>),
    ) {
        let Some(upstream) = self.all.get_mut(id) else { return };
        if !matches!(upstream.state, State::Dialling(current) if current == attempt) {
            return;
        }
        let registered = result.and_then(|stream| {
            let (token, interest) =
                (Source::Upstream(id).into(), Interest::READABLE | Interest::WRITABLE);
            self.registry
                .register(&mut SourceFd(&stream.as_raw_fd()), token, interest)
                .map(|()| stream)
        });
        match registered {
            Ok(stream) => {
                (upstream.state, upstream.heard) = (State::Open(stream), now);
                self.notify_writable(id);
            }
            Err(error) => self.fail(id, Failure::Connect, Some(error), now, end),
        }
    }

    /// Ends the connection and all that it owes. Writes enter the journal before their clients hear.
    pub fn fail(
        &mut self,
        id: usize,
        failure: Failure,
        error: Option<io::Error>,
        now: Instant,
        end: &mut impl FnMut(Ticket, &Ending<'_>),
    ) {
        let Some(upstream) = self.all.get_mut(id) else { return };
        let Upstream { pool, server, pipeline, .. } = upstream;
        let (fence, post) = Fence::raise();
        let lingering = match mem::replace(&mut upstream.state, State::Closed) {
            State::Open(stream) if pipeline.owes_writes() => {
                let _ = self.registry.deregister(&mut SourceFd(&stream.as_raw_fd()));
                let _entered = self.shared.runtime.enter();
                AsyncStream::new(stream)
                    .ok()
                    .map(|stream| (Box::new(stream) as Box<dyn Connection>, post))
            }
            _ => None,
        };
        let (oldest, mut failed) = (pipeline.oldest(), false);
        pipeline.fail(failure, now, |answered| {
            if answered.writes {
                pool.mark_stale(server, answered.key, lingering.as_ref().map(|_| fence.clone()));
            }
            server.stats.worker(self.worker).record(&answered);
            end(
                answered.tag,
                &Ending { key: answered.key, outcome: answered.outcome, shared: None },
            );
            failed = true;
        });
        // An idle connection that was closed or forgotten says nothing of the server.
        if failed {
            let cause =
                error.map_or_else(|| failure.to_string(), |error| format!("{failure}: {error}"));
            let began = oldest.filter(|_| failure != Failure::Ejected);
            pool.send(Event::Lost(Loss { server: server.clone(), cause, began, lingering }));
            upstream.failures += 1;
        }
        (upstream.inbox, upstream.outbox) = Default::default();
    }

    /// Times out what is overdue, pings what is idle, and drops what is retired. Returns when to call again,
    /// which is no later than any deadline of a request that is made in the meantime.
    pub fn tend(
        &mut self,
        spare: &mut Spare,
        now: Instant,
        mut next: Instant,
        end: &mut impl FnMut(Ticket, &Ending<'_>),
    ) -> Instant {
        self.all.retain(|_, upstream| !(upstream.retired && upstream.pipeline.is_empty()));
        let deadline = |upstream: &Upstream| upstream.pipeline.deadline(upstream.timeout);
        let is_overdue =
            |upstream: &Upstream| deadline(upstream).is_some_and(|deadline| deadline <= now);
        for id in 0..self.all.capacity() {
            // If it was this worker that stalled, the reply is there.
            while self.all.get(id).is_some_and(is_overdue) && self.read(id, spare, now, end) {}
            if self.all.get(id).is_some_and(is_overdue) {
                self.fail(id, Failure::Timeout, None, now, end);
            }
            let Some(upstream) = self.all.get_mut(id) else { continue };
            next = next.min(deadline(upstream).unwrap_or(now + upstream.timeout));
            let idle = upstream.pipeline.is_empty() && now >= upstream.heard + upstream.ping_after;
            if idle && matches!(upstream.state, State::Open(_)) {
                upstream.outbox = Outbox::default();
                upstream.pipeline = Pipeline::default();
                upstream.pipeline.order(Order::Version, None, now, upstream.outbox.tail());
                self.notify_writable(id);
            }
        }
        next
    }
}
