//! Who is at the other end of a session, and what operators are told of it.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tracing::{Level, enabled, info};

use super::{replies::Replies, router::Router, slot::Reported, tag::Completion};
use crate::{
    protocol::{Expiry, Failure, Key, Op, Outcome, Refusal, Status},
    telemetry::{Cause, ClientAddress, Load, Request},
};

pub struct Client {
    /// Among the worker's sessions.
    pub id: u32,
    pub address: ClientAddress,
    /// Bytes since its load was last taken.
    pub received: u64,
    pub sent: u64,
    /// The number of its next request at that time. `None` if it has connected since.
    counted_to: Option<u32>,
}

impl Client {
    pub fn new(id: u32, address: ClientAddress) -> Self {
        Self { id, address, received: 0, sent: 0, counted_to: None }
    }

    /// What it has done since this was last asked. Its requests are numbered, so they need no counter.
    pub fn take_load(&mut self, replies: &Replies) -> Load {
        let before = self.counted_to.replace(replies.next_number());
        let requests = replies.next_number().wrapping_sub(before.unwrap_or(0)).into();
        Load {
            requests,
            received: std::mem::take(&mut self.received),
            sent: std::mem::take(&mut self.sent),
            opened: before.is_none().into(),
            busiest: (requests, self.address.port),
            ..Load::default()
        }
    }

    /// For a completion that the pool's diagnostics want, of the request in that slot or of one step of it. A request is
    /// kept at most twice: with its first slow step, and with its first failure.
    #[cold]
    pub fn report(
        &self,
        replies: &mut Replies,
        number: u32,
        completion: &Completion<'_>,
        router: &Router,
    ) {
        let (&Completion { key, outcome, timing, .. }, topology) = (completion, router.topology());
        let has_failed = matches!(outcome, Outcome::Failed(_) | Outcome::Refused(..));
        // Of the requests that name no key, only a flush can fail, and it is always slow.
        let Some(command) =
            replies.op_of(number).map(Op::name).or(has_failed.then_some("flush_all"))
        else {
            return;
        };
        let server = timing.and_then(|timing| timing.server).or_else(|| {
            let usual = match outcome {
                _ if key == Key::NONE => None,
                Outcome::Failed(Failure::Ejected) => topology.layout.owner(key),
                _ => topology.target(key),
            };
            usual.map(Arc::as_ref)
        });
        let news = if has_failed { Reported::Failed } else { Reported::Slow };
        let request = Request {
            client: self.address,
            command: Some(command),
            key: Some(key),
            server: server.map(|server| server.info().label.clone()),
            took: timing.map(|timing| Duration::from_micros(timing.micros)),
            words: if let Outcome::Refused(_, reply) = outcome { reply.line() } else { b"" },
        };
        match router.pool.diagnostics.cause(outcome, request.took) {
            Some(cause) if replies.note_reported(number, news) => router.report(cause, request),
            None if enabled!(Level::TRACE) => {
                router.pool.diagnostics.trace(&topology.config.name, kind_of(outcome), request);
            }
            _ => {}
        }
    }

    /// Counts and reports a request that the proxy refuses with `reply` as soon as it has read it.
    #[cold]
    pub fn refuse(&self, refusal: Refusal, reply: &[u8], router: &Router) {
        refuse(refusal, self.refused(reply), router);
    }

    /// The same for a `set` whose value is too large. The delete that is left of it has that slot.
    #[cold]
    pub fn refuse_value(
        &self,
        replies: &mut Replies,
        number: u32,
        key: Key<'_>,
        reply: &[u8],
        router: &Router,
    ) {
        replies.note_reported(number, Reported::Failed);
        refuse(
            Refusal::TooLarge,
            Request { command: Some("set"), key: Some(key), ..self.refused(reply) },
            router,
        );
    }

    fn refused<'a>(&self, reply: &'a [u8]) -> Request<'a> {
        // A binary reply has no words that could be shown as they are.
        let words = if reply.first().is_some_and(u8::is_ascii_uppercase) { reply } else { b"" };
        Request { client: self.address, command: None, key: None, server: None, took: None, words }
    }

    /// An emptied cache can take a site down, so whoever empties one is always named.
    #[cold]
    pub fn log_flush(&self, Expiry(delay): Expiry, router: &Router) {
        let (pool, client) = (&router.topology().config.name, self.address);
        info!(pool, %client, delay, "flush_all received");
        router.pool.report().history.record_latest(format!("flush_all from {}", client.host));
    }

    /// Refusing a flush costs so little that a client could flood the log with them.
    #[cold]
    pub fn refuse_flush(&self, reply: &[u8], router: &Router, now: Instant) {
        refuse(
            Refusal::Invalid,
            Request { command: Some("flush_all"), ..self.refused(reply) },
            router,
        );
        if let Some(times) = router.refused_flushes.borrow_mut().admit(now) {
            let (pool, client) = (&router.topology().config.name, self.address);
            info!(pool, %client, times, "flush_all refused, since allow_flush is off");
        }
    }
}

fn refuse(refusal: Refusal, request: Request<'_>, router: &Router) {
    router.stats().refusals[refusal as usize].add(1);
    router.report(Cause::Refused(refusal), request);
}

fn kind_of(outcome: Outcome<'_>) -> &'static str {
    let Outcome::Reply(reply) = outcome else { return "miss" };
    match reply.status() {
        Status::Done => "ok",
        Status::NotStored => "not stored",
        Status::Changed => "exists",
        Status::Absent => "miss",
    }
}
