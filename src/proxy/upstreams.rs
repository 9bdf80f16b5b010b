//! All of a worker's upstreams: which are due a write, and when each is dialled, timed out and dropped.
//! A connection is opened when it is first needed.

use std::{io, mem, sync::Arc, time::Instant};

use slab::Slab;

use super::{
    epoll::{Epoll, Token},
    mailbox::{Mailbox, Message},
    shared::Shared,
    tag::{OnEnd, Tag},
    upstream::{Fault, State, Upstream},
};
use crate::{
    config::PoolConfig,
    control::connect,
    net::{AsyncStream, Connection, Endpoint, Inbox, ReadBuffer, Stream},
    pool::{Pool, Server},
    protocol::{Abilities, Command, Failure, Reply, ServerRequest},
};

pub struct Upstreams {
    all: Slab<Upstream>,
    to_write: Vec<usize>,
    attempts: u64,
    worker: usize,
    epoll: Epoll,
    mailbox: Arc<Mailbox>,
    shared: Arc<Shared>,
}

impl Upstreams {
    pub fn new(worker: usize, epoll: Epoll, mailbox: Arc<Mailbox>, shared: Arc<Shared>) -> Self {
        let (all, to_write, attempts) = Default::default();
        Self { all, to_write, attempts, worker, epoll, mailbox, shared }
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
        let id = kept.filter(|&id| self.all.contains(id)).unwrap_or_else(|| {
            self.all.insert(Upstream::new(
                pool.clone(),
                server.clone(),
                endpoint.clone(),
                self.worker,
            ))
        });
        self.all[id].configure(config);
        id
    }

    /// It goes once its requests are answered.
    pub fn retire(&mut self, id: usize) {
        if let Some(upstream) = self.all.get_mut(id) {
            upstream.retired = true;
        }
    }

    #[inline]
    pub fn send(
        &mut self,
        id: usize,
        command: &Command<'_>,
        inbox: &Inbox,
        tag: Tag,
        now: Instant,
    ) -> Result<(), Reply<'static>> {
        if let Some(upstream) = self.all.get_mut(id) {
            upstream.send(command, inbox, tag, now)?;
        }
        self.list_to_write_if_due(id);
        Ok(())
    }

    /// With no upstream, the tag is dropped.
    pub fn ask(
        &mut self,
        id: Option<usize>,
        ask: ServerRequest,
        tag: Tag,
        now: Instant,
        end: &mut impl OnEnd,
    ) {
        if let Some((id, upstream)) = id.and_then(|id| Some((id, self.all.get_mut(id)?))) {
            upstream.ask(ask, tag, now, end);
            self.list_to_write_if_due(id);
        }
    }

    #[inline]
    pub fn list_to_write_if_due(&mut self, id: usize) {
        if let Some(upstream) = self.all.get_mut(id)
            && upstream.has_unsent()
            && !mem::replace(&mut upstream.listed, true)
        {
            self.to_write.push(id);
        }
    }

    pub fn awaited(&self) -> impl Iterator<Item = usize> {
        self.all.iter().filter(|(_, upstream)| upstream.is_awaited()).map(|(id, _)| id)
    }

    /// Whether some batch is due that is too small to be worth its system call.
    #[inline]
    pub fn has_small_batches(&self) -> bool {
        self.to_write.iter().any(|&id| self.all.get(id).is_some_and(Upstream::has_small_batch))
    }

    #[inline(always)]
    pub fn write(&mut self, now: Instant, end: &mut impl OnEnd) {
        while let Some(id) = self.to_write.pop() {
            let Some(upstream) = self.all.get_mut(id) else { continue };
            upstream.listed = false;
            if matches!(upstream.state, State::Closed) && !upstream.is_idle() {
                self.dial(id);
            } else if let Err(fault) = upstream.write() {
                self.fail(id, fault, now, end);
            }
        }
    }

    /// Reads once, and returns whether more is waiting.
    #[inline(always)]
    pub fn read(
        &mut self,
        id: usize,
        spare: &mut ReadBuffer,
        now: Instant,
        end: &mut impl OnEnd,
    ) -> bool {
        let Some(upstream) = self.all.get_mut(id) else { return false };
        let more = upstream.read(spare, self.shared.max_reply, now, end).unwrap_or_else(|fault| {
            self.fail(id, fault, now, end);
            false
        });
        self.list_to_write_if_due(id);
        more
    }

    /// Names, handshakes and waiting are the control thread's work.
    fn dial(&mut self, id: usize) {
        let Some(upstream) = self.all.get_mut(id) else { return };
        self.attempts += 1;
        upstream.state = State::Dialling(self.attempts);
        let (backoff, timeout, attempt) = (upstream.backoff(), upstream.timeout, self.attempts);
        let (endpoint, mailbox) = (upstream.endpoint.clone(), self.mailbox.clone());
        let (pool, server) = (upstream.pool.clone(), upstream.server.clone());
        self.shared.runtime.spawn(async move {
            if !backoff.is_zero() {
                tokio::time::sleep(backoff).await;
            }
            let opening = connect::open(&pool, &server, &endpoint, || endpoint.dial());
            let result = (tokio::time::timeout(timeout, opening).await)
                .unwrap_or_else(|late| Err(late.into()))
                .map(|(stream, abilities)| (stream.into_inner(), abilities));
            mailbox.send(Message::Dialled { upstream: id, attempt, result });
        });
    }

    pub fn dialled(
        &mut self,
        id: usize,
        attempt: u64,
        result: io::Result<(Stream, Abilities)>,
        now: Instant,
        end: &mut impl OnEnd,
    ) {
        let Some(upstream) = self.all.get_mut(id) else { return };
        if !matches!(upstream.state, State::Dialling(current) if current == attempt) {
            return;
        }
        let watch = |(stream, abilities)| {
            self.epoll.add(Token::Upstream(id), &stream).map(|()| (stream, abilities))
        };
        match result.and_then(watch) {
            Ok((stream, abilities)) => {
                upstream.open(stream, abilities, now, end);
                self.list_to_write_if_due(id);
            }
            Err(error) => self.fail(id, Fault(Failure::Connect, Some(error)), now, end),
        }
    }

    #[cold]
    pub fn fail(&mut self, id: usize, fault: Fault, now: Instant, end: &mut impl OnEnd) {
        let Some(upstream) = self.all.get_mut(id) else { return };
        let to_control_thread = |stream: Stream| {
            self.epoll.remove(&stream);
            let _entered = self.shared.runtime.enter();
            Some(Box::new(AsyncStream::new(stream).ok()?) as Box<dyn Connection>)
        };
        upstream.fail(fault, to_control_thread, now, end);
    }

    /// Times out what is overdue, pings what is idle, and drops what is retired. Returns when to call again,
    /// which is no later than any deadline of a request that is made in the meantime.
    pub fn tend(
        &mut self,
        spare: &mut ReadBuffer,
        now: Instant,
        mut next: Instant,
        end: &mut impl OnEnd,
    ) -> Instant {
        self.all.retain(|_, upstream| !(upstream.retired && upstream.is_idle()));
        let is_overdue = |upstream: &Upstream| upstream.deadline().is_some_and(|due| due <= now);
        for id in 0..self.all.capacity() {
            // If it was this worker that stalled, the reply is there.
            while self.all.get(id).is_some_and(is_overdue) && self.read(id, spare, now, end) {}
            if self.all.get(id).is_some_and(is_overdue) {
                self.fail(id, Fault(Failure::Timeout, None), now, end);
            }
            let Some(upstream) = self.all.get_mut(id) else { continue };
            next = next.min(upstream.deadline().unwrap_or(now + upstream.timeout));
            upstream.tend(now);
            self.list_to_write_if_due(id);
        }
        next
    }
}
