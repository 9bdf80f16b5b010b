//! One of a worker's connections to a server, shared by its clients.
//!
//! Requests collect here while the ready clients are read, and leave in one write. Any fault ends the
//! connection and fails all that it owed; nothing is sent twice.

use std::{
    io, mem,
    sync::Arc,
    time::{Duration, Instant},
};

use super::replies::{Ending, Ticket};
use crate::{
    cluster::{Connection, Event, Fence, Loss, Pool, Server},
    config::PoolConfig,
    net::{Endpoint, Inbox, Outbox, Spare, Stream},
    protocol::{Command, Failure, Framed, Order, Pipeline, Reply},
};

const FIRST_BACKOFF: Duration = Duration::from_millis(10);
/// A server is near if it has once answered within this many microseconds.
const NEAR: u64 = 300;
/// A batch of this many requests or bytes is worth a write of its own.
const FULL_BATCH: usize = 32;
const FULL_BYTES: usize = 8 * 1024;

/// Is told of each request that ends.
pub trait OnEnd: FnMut(Ticket, &Ending<'_>) {}
impl<F: FnMut(Ticket, &Ending<'_>)> OnEnd for F {}

/// Why a connection cannot go on.
pub struct Fault(pub Failure, pub Option<io::Error>);

pub enum State {
    Closed,
    /// The number tells this attempt from those that were given up.
    Dialling(u64),
    Open(Stream),
}

pub struct Upstream {
    pool: Arc<Pool>,
    pub server: Arc<Server>,
    pub endpoint: Arc<Endpoint>,
    worker: usize,
    pub timeout: Duration,
    /// An idle connection is tried this often, so that no request finds that a firewall forgot it.
    ping_after: Duration,
    pub state: State,
    pipeline: Pipeline<Ticket>,
    inbox: Inbox,
    outbox: Outbox,
    /// The socket did not take all of the last write.
    blocked: bool,
    /// When the server last sent something.
    heard: Instant,
    /// Its quickest answer on this connection, in microseconds.
    quickest: u64,
    /// Connections in a row that ended without a reply.
    failures: u32,
    /// It is in the list of those to write.
    pub listed: bool,
    /// No router leads here any more.
    pub retired: bool,
}

impl Upstream {
    pub fn new(
        pool: Arc<Pool>,
        server: Arc<Server>,
        endpoint: Arc<Endpoint>,
        worker: usize,
    ) -> Self {
        Self {
            pool,
            server,
            endpoint,
            worker,
            timeout: Duration::ZERO,
            ping_after: Duration::ZERO,
            state: State::Closed,
            pipeline: Pipeline::default(),
            inbox: Inbox::default(),
            outbox: Outbox::default(),
            blocked: false,
            heard: Instant::now(),
            quickest: u64::MAX,
            failures: 0,
            listed: false,
            retired: false,
        }
    }

    pub fn configure(&mut self, config: &PoolConfig) {
        (self.timeout, self.ping_after) = (config.timeout, config.health.interval);
    }

    pub fn open(&mut self, stream: Stream, now: Instant) {
        (self.state, self.heard, self.quickest) = (State::Open(stream), now, u64::MAX);
    }

    /// It owes nothing.
    pub fn is_idle(&self) -> bool {
        self.pipeline.is_empty()
    }

    pub fn has_unsent(&self) -> bool {
        self.blocked || self.pipeline.unsealed() > 0
    }

    /// When the oldest request times out.
    pub fn deadline(&self) -> Option<Instant> {
        self.pipeline.deadline(self.timeout)
    }

    /// Queues a command whose value, if it has one, lies in `source`.
    #[inline]
    pub fn send(&mut self, command: &Command<'_>, source: &Inbox, ticket: Ticket, now: Instant) {
        let outbox = &mut self.outbox;
        self.pipeline.push(command, ticket, now, outbox.tail());
        if let Some(value) = command.value {
            match source.share(value) {
                Some(shared) => outbox.append_shared(shared),
                None => outbox.tail().extend_from_slice(value),
            }
            outbox.tail().extend_from_slice(b"\r\n");
        }
    }

    /// Writes what has collected, unless it is better left to grow.
    #[inline]
    pub fn write(&mut self) -> Result<(), Fault> {
        let gathering = self.is_gathering();
        if let (State::Open(stream), false) = (&mut self.state, gathering) {
            self.pipeline.seal(self.outbox.tail());
            let written = self.outbox.write_to(stream);
            self.blocked = !written.map_err(|error| Fault(Failure::Closed, Some(error)))?;
        }
        Ok(())
    }

    /// A small batch waits for the answers to the one before. The server would finish those first anyway,
    /// so this costs one trip over the network, which is why a server must be near.
    #[inline]
    fn is_gathering(&self) -> bool {
        let small = self.pipeline.unsealed() < FULL_BATCH && self.outbox.len() < FULL_BYTES;
        self.pipeline.sealed() > 0 && small && self.quickest < NEAR && !self.blocked
    }

    /// Reads once, and returns whether more is waiting.
    #[inline]
    pub fn read(
        &mut self,
        spare: &mut Spare,
        max_reply: usize,
        now: Instant,
        end: &mut impl OnEnd,
    ) -> Result<bool, Fault> {
        let State::Open(stream) = &mut self.state else { return Ok(false) };
        let more = match self.inbox.fill(stream, spare) {
            Ok(filled) if filled.bytes > 0 => match self.deliver(max_reply, now, end) {
                Ok(()) => Ok(!filled.drained),
                Err(failure) => Err(Fault(failure, None)),
            },
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            ended => Err(Fault(Failure::Closed, ended.err())),
        };
        self.inbox.settle(spare);
        more
    }

    /// Hands on each whole reply in the inbox.
    #[inline]
    fn deliver(
        &mut self,
        max_reply: usize,
        now: Instant,
        end: &mut impl OnEnd,
    ) -> Result<(), Failure> {
        let Self { inbox, pipeline, server, quickest, .. } = self;
        let stats = server.stats.worker(self.worker);
        let need = loop {
            let reply = match Reply::parse(inbox.unread(), max_reply)? {
                Framed::Reply(reply) => reply,
                Framed::Incomplete { need } => break need,
            };
            let shared = inbox.share(reply.frame);
            pipeline.accept(&reply, now, |answered| {
                stats.record(&answered);
                server.note_served();
                *quickest = answered.micros.min(*quickest);
                let (key, outcome) = (answered.key, answered.outcome);
                end(answered.tag, &Ending { key, outcome, shared: shared.as_ref() });
            })?;
            inbox.consume(reply.frame.len());
        };
        if pipeline.sealed() == 0 && !inbox.unread().is_empty() {
            // Nothing was asked, so no deadline would ever end this reply.
            return Err(Failure::Protocol);
        }
        inbox.expect(need);
        (self.heard, self.failures) = (now, 0);
        Ok(())
    }

    /// Queues a ping if one is due, and gives back the memory of the last burst.
    pub fn tend(&mut self, now: Instant) {
        let open = matches!(self.state, State::Open(_));
        self.pipeline.trim();
        if open && self.is_idle() && now >= self.heard + self.ping_after {
            // A server may refuse a value before it has read it all. The rest must still follow.
            if !self.blocked {
                (self.outbox, self.pipeline) = Default::default();
            }
            self.pipeline.order(Order::Version, None, now, self.outbox.tail());
        }
    }

    /// Ends the connection and all that it owes. Writes enter the journal before their clients hear, and
    /// since they may yet be applied, the stream is given to `linger` to be watched until it closes.
    pub fn fail(
        &mut self,
        Fault(failure, error): Fault,
        linger: impl FnOnce(Stream) -> Option<Box<dyn Connection>>,
        now: Instant,
        end: &mut impl OnEnd,
    ) {
        let Self { pool, server, pipeline, .. } = self;
        let (fence, post) = Fence::raise();
        let lingering = match mem::replace(&mut self.state, State::Closed) {
            State::Open(stream) if pipeline.owes_writes() => linger(stream).zip(Some(post)),
            _ => None,
        };
        let (oldest, mut failed) = (pipeline.oldest(), false);
        pipeline.fail(failure, now, |answered| {
            if answered.writes {
                pool.mark_stale(server, answered.key, lingering.as_ref().map(|_| fence.clone()));
            }
            server.stats.worker(self.worker).record(&answered);
            let (key, outcome) = (answered.key, answered.outcome);
            end(answered.tag, &Ending { key, outcome, shared: None });
            failed = true;
        });
        // An idle connection that was closed or forgotten says nothing of the server.
        if failed {
            let cause =
                error.map_or_else(|| failure.to_string(), |error| format!("{failure}: {error}"));
            let began = oldest.filter(|_| failure != Failure::Ejected);
            pool.send(Event::Lost(Loss { server: server.clone(), cause, began, lingering }));
            self.failures += 1;
        }
        (self.inbox, self.outbox, self.blocked) = Default::default();
    }

    /// Jittered, and short enough that the requests which wait for it can still succeed.
    pub fn backoff(&self) -> Duration {
        match self.failures {
            0 | 1 => Duration::ZERO,
            failures => {
                let full = (FIRST_BACKOFF * (1 << failures.min(8))).min(self.timeout / 2);
                full.mul_f64(0.5 + fastrand::f64() / 2.0)
            }
        }
    }
}
