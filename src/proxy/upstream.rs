//! One of a worker's connections to a server, shared by its clients.
//!
//! Requests collect here while the ready clients are read, and leave in one write. Any fault ends the
//! connection and fails all that it owed; nothing is sent twice. How a command is written depends on the
//! server, so those that come before the connection is open are kept as they are.

use std::{
    io, mem,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::tag::{Completion, OnEnd, Tag, Timing};
use crate::{
    config::PoolConfig,
    net::{Connection, Endpoint, Inbox, LARGE, Outbox, ReadBuffer, Stream},
    pool::{ConnectionLoss, Event, Pool, Server, Unconfirmed},
    protocol::{
        Abilities, Command, Failure, Framed, Outcome, Pipeline, Reply, ServerCommand, ServerRequest,
    },
};

const FIRST_BACKOFF: Duration = Duration::from_millis(10);
/// A server is near if it has once answered within this many microseconds.
const NEAR: u64 = 300;
/// A batch of this many requests or bytes is worth a write of its own.
const FULL_BATCH: usize = 32;
const FULL_BYTES: usize = 8 * 1024;

/// Why a connection cannot go on.
pub struct Fault(pub Failure, pub Option<io::Error>);

pub enum State {
    Closed,
    /// The number tells this attempt from those that were given up.
    Dialling(u64),
    Open(Stream),
}

pub struct Upstream {
    pub pool: Arc<Pool>,
    pub server: Arc<Server>,
    pub endpoint: Arc<Endpoint>,
    worker: usize,
    pub timeout: Duration,
    /// An idle connection is tried this often, so that no request finds that a firewall forgot it.
    ping_after: Duration,
    pub state: State,
    /// Requests that wait for the connection, and when each was made.
    waiting: Vec<(ServerRequest, Tag, Instant)>,
    pipeline: Pipeline<Tag>,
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
            waiting: Vec::new(),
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

    pub fn open(
        &mut self,
        stream: Stream,
        abilities: Abilities,
        now: Instant,
        end: &mut impl OnEnd,
    ) {
        (self.state, self.heard, self.quickest) = (State::Open(stream), now, u64::MAX);
        self.pipeline.abilities = abilities;
        let holds_old_values = self.pool.journal.owes_flush(&self.server);
        for (ask, tag, since) in mem::take(&mut self.waiting) {
            match ask {
                ServerRequest::ForKey(command) if holds_old_values => {
                    end(
                        tag,
                        &Completion::of(
                            command.key.as_key(),
                            Outcome::Failed(Failure::Unconfirmed),
                        ),
                    );
                }
                ask => self.ask(ask, tag, since, end),
            }
        }
    }

    /// It owes nothing.
    pub fn is_idle(&self) -> bool {
        self.pipeline.is_empty() && self.waiting.is_empty()
    }

    pub fn has_unsent(&self) -> bool {
        self.blocked || self.pipeline.unsealed() > 0 || !self.waiting.is_empty()
    }

    /// When the oldest request times out.
    pub fn deadline(&self) -> Option<Instant> {
        let waited = self.waiting.first().map(|&(_, _, since)| since + self.timeout);
        waited.or_else(|| self.pipeline.deadline(self.timeout))
    }

    /// Queues a command whose value, if it has one, lies in `inbox`. Returns the refusal of one that
    /// this server must not be sent.
    #[inline]
    pub fn send(
        &mut self,
        command: &Command<'_>,
        inbox: &Inbox,
        tag: Tag,
        now: Instant,
    ) -> Result<(), Reply<'static>> {
        if !matches!(self.state, State::Open(_)) {
            self.waiting.push((ServerRequest::ForKey(command.into()), tag, now));
            return Ok(());
        }
        let shared = command.value.and_then(|value| inbox.share(value));
        if !self.pipeline.abilities.takes_as_is(command) {
            return self.adapt_and_push(command, shared, tag, now);
        }
        self.push(command, shared, tag, now);
        Ok(())
    }

    /// Queues a request that owns its parts. One that this server must not be sent ends at once.
    pub fn ask(&mut self, ask: ServerRequest, tag: Tag, since: Instant, end: &mut impl OnEnd) {
        match ask {
            _ if !matches!(self.state, State::Open(_)) => self.waiting.push((ask, tag, since)),
            ServerRequest::ForServer(command) => {
                self.pipeline.push_for_server(command, Some(tag), since, self.outbox.tail())
            }
            ServerRequest::ForKey(command) => {
                match self.pipeline.abilities.adapt(command.as_command()) {
                    Ok(adapted) => {
                        let shared = command.value.as_ref().filter(|value| value.len() >= LARGE);
                        self.push(&adapted, shared.cloned(), tag, since);
                    }
                    Err(reply) => {
                        end(tag, &Completion::of(command.key.as_key(), Outcome::refused(&reply)))
                    }
                }
            }
        }
    }

    /// Out of line, so that a plain command is never copied for its sake.
    #[inline(never)]
    fn adapt_and_push(
        &mut self,
        command: &Command<'_>,
        shared: Option<Bytes>,
        tag: Tag,
        since: Instant,
    ) -> Result<(), Reply<'static>> {
        self.push(&self.pipeline.abilities.adapt(*command)?, shared, tag, since);
        Ok(())
    }

    /// `shared` is the command's value, if that need not be copied.
    #[inline]
    fn push(&mut self, command: &Command<'_>, shared: Option<Bytes>, tag: Tag, since: Instant) {
        let outbox = &mut self.outbox;
        self.pipeline.push(command, tag, since, outbox.tail());
        if let Some(value) = command.value {
            match shared {
                Some(shared) => outbox.append_shared(shared),
                None => outbox.tail().extend_from_slice(value),
            }
            outbox.tail().extend_from_slice(b"\r\n");
        }
    }

    /// Writes what has collected, unless it is better left to grow.
    #[inline(always)]
    pub fn write(&mut self) -> Result<(), Fault> {
        let gathering = self.is_gathering();
        if let (State::Open(stream), false) = (&mut self.state, gathering) {
            self.pipeline.seal(self.outbox.tail());
            let (before, written) = (self.outbox.len(), self.outbox.write_to(stream));
            if self.server.is_remote() {
                let sent = before - self.outbox.len();
                self.pool.stats.worker(self.worker).cross_zone_sent.add(sent as u64);
            }
            self.blocked = !written.map_err(|error| Fault(Failure::Closed, Some(error)))?;
        }
        Ok(())
    }

    /// A small batch waits for the answers to the one before. The server would finish those first anyway,
    /// so this costs one trip over the network, which is why a server must be near.
    #[inline]
    fn is_gathering(&self) -> bool {
        self.is_awaited() && self.has_small_batch() && self.quickest < NEAR
    }

    /// Its server has been sent requests that it has not answered.
    pub fn is_awaited(&self) -> bool {
        self.pipeline.sealed() > 0
    }

    #[inline]
    pub fn has_small_batch(&self) -> bool {
        self.pipeline.unsealed() < FULL_BATCH && self.outbox.len() < FULL_BYTES && !self.blocked
    }

    /// Reads once, and returns whether more is waiting.
    #[inline(always)]
    pub fn read(
        &mut self,
        spare: &mut ReadBuffer,
        max_reply: usize,
        now: Instant,
        end: &mut impl OnEnd,
    ) -> Result<bool, Fault> {
        let State::Open(stream) = &mut self.state else { return Ok(false) };
        let filled = self.inbox.fill(stream, spare);
        if let (true, Ok(filled)) = (self.server.is_remote(), &filled) {
            self.pool.stats.worker(self.worker).cross_zone_received.add(filled.bytes as u64);
        }
        let more = match filled {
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
        let Self { inbox, pipeline, pool, server, quickest, .. } = self;
        let stats = server.stats.worker(self.worker);
        let need = loop {
            let reply = match Reply::parse(inbox.unread(), max_reply)? {
                Framed::Reply(reply) => reply,
                Framed::Incomplete { need } => break need,
            };
            let shared = inbox.share(reply.frame);
            pipeline.accept(&reply, now, |answered| {
                stats.record(&answered);
                pool.note_refusal(server, &answered);
                server.note_served();
                *quickest = answered.micros.min(*quickest);
                let (key, outcome, micros) = (answered.key, answered.outcome, answered.micros);
                let timing = Timing { server: Some(server), micros };
                end(
                    answered.tag,
                    &Completion {
                        shared: shared.as_ref(),
                        round_trip: *quickest,
                        timing: pool.diagnostics.wants(outcome, micros).then_some(&timing),
                        ..Completion::of(key, outcome)
                    },
                );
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
                let abilities = self.pipeline.abilities;
                (self.outbox, self.pipeline) = Default::default();
                self.pipeline.abilities = abilities;
            }
            self.pipeline.push_for_server(ServerCommand::Version, None, now, self.outbox.tail());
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
        for (ask, tag, since) in mem::take(&mut self.waiting) {
            match ask {
                ServerRequest::ForKey(command) => {
                    pipeline.push(&command.as_command(), tag, since, &mut Vec::new())
                }
                ServerRequest::ForServer(command) => {
                    pipeline.push_for_server(command, Some(tag), since, &mut Vec::new())
                }
            }
        }
        let (writes, guard) = Unconfirmed::new();
        let lingering = match mem::replace(&mut self.state, State::Closed) {
            State::Open(stream) if pipeline.owes_writes() => linger(stream).zip(Some(guard)),
            _ => None,
        };
        let (oldest, mut failed) = (pipeline.oldest(), false);
        pipeline.fail(failure, now, |answered| {
            if answered.writes {
                pool.journal.mark_stale(
                    server,
                    answered.key,
                    lingering.as_ref().map(|_| writes.clone()),
                );
            }
            server.stats.worker(self.worker).record(&answered);
            let timing = Some(&Timing { server: Some(server), micros: answered.micros });
            end(
                answered.tag,
                &Completion { timing, ..Completion::of(answered.key, answered.outcome) },
            );
            failed = true;
        });
        // An idle connection that was closed or forgotten says nothing of the server.
        if failed {
            let cause =
                error.map_or_else(|| failure.to_string(), |error| format!("{failure}: {error}"));
            let began = oldest.filter(|_| failure != Failure::Ejected);
            pool.tell(Event::Lost(ConnectionLoss {
                server: server.clone(),
                cause,
                began,
                lingering,
            }));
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
