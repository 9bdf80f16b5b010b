//! What a pool keeps for an operator beyond its counters: which keys, clients and requests stand out.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::{Duration, SystemTime},
};

use tracing::{Level, debug, enabled, field, trace};

use super::{BusiestClients, Cause, HotKeys, Request, SlowLog};
use crate::{
    config::AdminConfig,
    protocol::{Key, Outcome},
};

pub struct Diagnostics {
    pub hot_keys: HotKeys,
    pub clients: BusiestClients,
    pub slow_log: SlowLog,
    shows_keys: AtomicBool,
    has_admin_port: AtomicBool,
    /// In microseconds: `slow_request`, and the same or zero if the log wants every request.
    slow_from: AtomicU64,
    reported_from: AtomicU64,
}

impl Diagnostics {
    pub fn new(workers: usize) -> Self {
        Self {
            hot_keys: HotKeys::new(workers),
            clients: BusiestClients::new(workers),
            slow_log: SlowLog::new(workers),
            shows_keys: false.into(),
            has_admin_port: false.into(),
            slow_from: u64::MAX.into(),
            reported_from: u64::MAX.into(),
        }
    }

    pub fn configure(&self, admin: Option<&AdminConfig>) {
        let slow = admin.map_or(AdminConfig::SLOW_REQUEST, |it| it.slow_request).as_micros() as u64;
        self.slow_from.store(slow, Relaxed);
        self.reported_from.store(if enabled!(Level::TRACE) { 0 } else { slow }, Relaxed);
        self.has_admin_port.store(admin.is_some(), Relaxed);
        self.shows_keys.store(admin.is_some_and(|admin| admin.hot_keys), Relaxed);
        if !self.shows_keys() {
            self.slow_log.forget_keys();
        }
    }

    #[inline]
    pub fn shows_keys(&self) -> bool {
        self.shows_keys.load(Relaxed)
    }

    /// Without one, nobody could ask who the busiest clients are.
    pub fn has_admin_port(&self) -> bool {
        self.has_admin_port.load(Relaxed)
    }

    /// Whether a request that has ended so, after that many microseconds, is to be [reported](Self::report).
    #[inline]
    pub fn wants(&self, outcome: Outcome<'_>, micros: u64) -> bool {
        micros >= self.reported_from.load(Relaxed)
            || matches!(outcome, Outcome::Failed(_) | Outcome::Refused(..))
    }

    /// What was wrong with such a request, if anything was.
    pub fn cause(&self, outcome: Outcome<'_>, took: Option<Duration>) -> Option<Cause> {
        match outcome {
            Outcome::Failed(failure) => Some(Cause::Failed(failure)),
            Outcome::Refused(refusal, _) => Some(Cause::Refused(refusal)),
            Outcome::Reply(_) | Outcome::Miss => {
                let slow = Duration::from_micros(self.slow_from.load(Relaxed));
                (took? >= slow).then_some(Cause::Slow)
            }
        }
    }

    /// Logs a request at the debug level, and keeps it for `status --slow`.
    pub fn report(&self, worker: usize, pool: &str, cause: Cause, request: Request<'_>) {
        let request = self.censored(request);
        let Request { client, command, key, server, took, .. } = &request;
        debug!(
            pool,
            %client,
            command,
            key = key.map(Key::escaped),
            server = server.as_deref(),
            took = took.map(field::debug),
            cause = cause.name(),
            "request {}",
            if cause == Cause::Slow { "was slow" } else { "failed" }
        );
        self.slow_log.add(worker, cause, request, SystemTime::now());
    }

    /// Logs a request that has gone well at the trace level. `reply` is the kind of its reply, and never a value.
    pub fn trace(&self, pool: &str, reply: &str, request: Request<'_>) {
        let Request { client, command, key, server, took, .. } = self.censored(request);
        trace!(
            pool,
            %client,
            command,
            key = key.map(Key::escaped),
            server = server.as_deref(),
            took = took.map(field::debug),
            reply,
            "request answered"
        );
    }

    fn censored<'a>(&self, request: Request<'a>) -> Request<'a> {
        let key = request.key.filter(|key| !(key.bytes().is_empty() || key.is_reserved()));
        Request { key: key.filter(|_| self.shows_keys()), ..request }
    }
}
