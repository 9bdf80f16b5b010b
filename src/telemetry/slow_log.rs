//! The latest requests that were slow, failed or were refused, in fixed memory.
//!
//! Each of the three kinds has a list of its own, so that a flood of one does not hide the others. A burst keeps its
//! first few requests, and the rest are only counted.

use std::{
    cmp::Reverse,
    collections::VecDeque,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, SystemTime},
};

use super::{ClientAddress, Shards};
use crate::protocol::{Failure, Key, KeyBuf, Refusal};

/// Of each kind: by each worker, and when they are read.
const KEPT: usize = 32;
/// How many of a kind are kept singly in one second.
const BURST: usize = 8;
const SECOND: Duration = Duration::from_secs(1);
/// The bytes that are kept of a refusal's words.
const MAX_WORDS: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    Slow,
    Failed(Failure),
    Refused(Refusal),
}

/// A client's request, with what is known of how it went.
pub struct Request<'a> {
    pub client: ClientAddress,
    /// `None` if it could not be read, or names no key.
    pub command: Option<&'static str>,
    /// `None` unless keys may be shown.
    pub key: Option<Key<'a>>,
    pub server: Option<Arc<str>>,
    pub took: Option<Duration>,
    /// The error that it was refused with.
    pub words: &'a [u8],
}

#[derive(Clone)]
pub struct SlowRequest {
    pub time: SystemTime,
    pub cause: Cause,
    pub client: ClientAddress,
    pub command: Option<&'static str>,
    pub key: Option<KeyBuf>,
    pub server: Option<Arc<str>>,
    pub took: Option<Duration>,
    pub words: Box<[u8]>,
    /// Others in the same second, with the same cause and server.
    pub more: u64,
}

/// Newest first.
type Lists = [VecDeque<SlowRequest>; 3];

pub struct SlowLog(Shards<Mutex<Lists>>);

impl Cause {
    /// As the metrics have it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Slow => "slow",
            Self::Failed(failure) => Failure::NAMES[failure as usize],
            Self::Refused(refusal) => Refusal::NAMES[refusal as usize],
        }
    }

    fn list(self) -> usize {
        match self {
            Self::Slow => 0,
            Self::Failed(_) => 1,
            Self::Refused(_) => 2,
        }
    }
}

impl SlowLog {
    pub fn new(workers: usize) -> Self {
        Self(Shards::new(workers))
    }

    pub fn add(&self, worker: usize, cause: Cause, request: Request<'_>, time: SystemTime) {
        // A worker loses an entry sooner than wait for a reader.
        let Ok(mut lists) = self.0.worker(worker).try_lock() else { return };
        let Request { client, command, key, server, took, words } = request;
        let list = &mut lists[cause.list()];
        let is_recent =
            |it: &SlowRequest| time.duration_since(it.time).is_ok_and(|ago| ago < SECOND);
        if list.get(BURST - 1).is_some_and(is_recent)
            && let mut recent = list.iter_mut().take_while(|it| is_recent(it))
            && let Some(like) = recent.find(|it| it.cause == cause && it.server == server)
        {
            return like.more += 1;
        }
        let (key, words) = (key.map(Into::into), words.get(..MAX_WORDS).unwrap_or(words).into());
        list.truncate(KEPT - 1);
        list.push_front(SlowRequest {
            time,
            cause,
            client,
            command,
            key,
            server,
            took,
            words,
            more: 0,
        });
    }

    /// Newest first.
    pub fn read(&self) -> Vec<SlowRequest> {
        let mut all = Vec::new();
        self.each().for_each(|lists| all.extend(lists.iter().flatten().cloned()));
        all.sort_by_key(|request| Reverse(request.time));
        let mut taken = [0; 3];
        all.retain(|request| {
            taken[request.cause.list()] += 1;
            taken[request.cause.list()] <= KEPT
        });
        all
    }

    pub fn forget_keys(&self) {
        for mut lists in self.each() {
            lists.iter_mut().flatten().for_each(|request| request.key = None);
        }
    }

    fn each(&self) -> impl Iterator<Item = MutexGuard<'_, Lists>> {
        self.0.iter().map(|lists| lists.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Cause = Cause::Failed(Failure::Timeout);

    fn add(log: &SlowLog, cause: Cause, server: &str, millis: u64) {
        let (client, command, key, took, words) = Default::default();
        let request = Request { client, command, key, server: Some(server.into()), took, words };
        log.add(0, cause, request, SystemTime::UNIX_EPOCH + Duration::from_millis(millis));
    }

    #[test]
    fn burst_is_counted_and_hides_no_other_server() {
        let log = SlowLog::new(1);
        add(&log, TIMEOUT, "b", 0);
        (0..10_000).for_each(|_| add(&log, TIMEOUT, "a", 1));
        add(&log, TIMEOUT, "c", 2);
        let all = log.read();
        let count = |server: &str| -> u64 {
            all.iter().filter(|it| it.server.as_deref() == Some(server)).map(|it| 1 + it.more).sum()
        };
        assert_eq!((["a", "b", "c"].map(count), all.len()), ([10_000, 1, 1], BURST + 1));
    }

    #[test]
    fn endless_refusals_push_out_no_slow_request_and_take_fixed_room() {
        let log = SlowLog::new(1);
        add(&log, Cause::Slow, "a", 0);
        (1..100_000).for_each(|millis| add(&log, Cause::Refused(Refusal::Invalid), "a", millis));
        let all = log.read();
        assert_eq!((all.len(), all[KEPT].cause), (KEPT + 1, Cause::Slow));
    }
}
