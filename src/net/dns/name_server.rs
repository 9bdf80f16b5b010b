//! Gets all of a name's records from one name server.
//!
//! A reply over UDP may be a part, with or without the truncation bit. So one that brings news is
//! checked over TCP, and where that fails, the question is repeated over UDP and the replies are added
//! up. A reply that is the same as the last costs nothing more, which spares a name server that
//! a whole fleet asks.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use hickory_resolver::net::NetError;
use tokio::{
    sync::Semaphore,
    time::{timeout, timeout_at},
};

use super::{
    exchange::{Exchange, Question, Record, Reply},
    samples::Samples,
    tcp_history::TcpHistory,
};

/// A name may gain records while its reply over UDP stays the same, so even such a reply is checked over TCP this
/// often.
const RECHECK_LIST: Duration = Duration::from_secs(10);
/// A reply with one record is checked less often. It is seldom a sample, and a pool may ask for thousands of them.
const RECHECK_ONE: Duration = Duration::from_mins(10);
/// How long one look-up goes on repeating its question. A name's first look-up is brief, as clients may be waiting.
const FIRST_SAMPLING_TIME: Duration = Duration::from_millis(150);
const SAMPLING_TIME: Duration = Duration::from_secs(1);
const MAX_REPEATS: usize = 256;
/// A pool asks for all of its names at once when it starts, and dnsmasq serves only 20 connections.
const MAX_CONNECTIONS: usize = 4;
/// What is known of a name that nobody has asked for in this time is forgotten.
const FORGET_AFTER: Duration = Duration::from_mins(5);

pub(super) struct NameServer {
    pub exchange: Exchange,
    tcp: Arc<Mutex<TcpHistory>>,
    connections: Arc<Semaphore>,
    known: Mutex<HashMap<Question, Arc<Mutex<History>>>>,
}

/// What the earlier replies to one question have shown.
struct History {
    samples: Samples<Record>,
    /// When TCP last gave all the records.
    checked: Option<Instant>,
    /// How many records UDP gave, if TCP gave more.
    udp_limit: Option<usize>,
    used: Instant,
}

impl NameServer {
    pub fn new(exchange: Exchange) -> Self {
        let connections = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        Self { exchange, tcp: Arc::default(), connections, known: Mutex::default() }
    }

    /// All the records, given this name server's `reply` over UDP.
    pub async fn complete(&self, question: &Question, reply: Reply) -> Result<Reply, NetError> {
        if reply.records.is_empty() && !reply.truncated {
            return Ok(reply);
        }
        let known = self.known(question);
        let is_first = lock(&known).samples.records().is_empty();
        if !lock(&known).confirms(&reply)
            && let Some(second) = self.over_tcp(question, reply.truncated).await
            && let Some(whole) = lock(&known).compare(&reply, second)
        {
            return Ok(whole);
        }
        lock(&known).add(reply.records.clone(), reply.truncated);
        self.sample_more(
            question,
            &known,
            if is_first { FIRST_SAMPLING_TIME } else { SAMPLING_TIME },
        )
        .await;

        let samples = &lock(&known).samples;
        if reply.truncated && (reply.records.is_empty() || !samples.vary()) {
            return Err("the answer over UDP is truncated, and TCP gives no whole one".into());
        }
        // A change shows only over many samples, so they must come often.
        let ttl = if samples.vary() { Duration::ZERO } else { reply.ttl };
        Ok(Reply { records: samples.records(), ttl, alias: None, truncated: false })
    }

    /// The question runs in a task that outlives the wait for it. A late reply is therefore still timed, and the next
    /// question is given long enough.
    async fn over_tcp(&self, question: &Question, needed: bool) -> Option<Reply> {
        let start = Instant::now();
        let wait = lock(&self.tcp).wait(needed, start)?;
        let (exchange, question, tcp) = (self.exchange, question.clone(), self.tcp.clone());
        let asking = async {
            let connection = self.connections.clone().acquire_owned().await.ok()?;
            let task = tokio::spawn(async move {
                let reply = exchange.over_tcp(&question).await.ok()?;
                lock(&tcp).answered(start, Instant::now());
                drop(connection);
                Some(reply)
            });
            task.await.ok()?
        };
        let reply = timeout(wait, asking).await.ok().flatten();
        if reply.is_none() {
            lock(&self.tcp).failed(start);
        }
        reply
    }

    /// Repeats the question until the samples are settled. The next look-up goes on where it stops.
    async fn sample_more(&self, question: &Question, known: &Mutex<History>, longest: Duration) {
        let end = (Instant::now() + longest).into();
        for _ in 0..MAX_REPEATS {
            if lock(known).samples.are_settled() {
                return;
            }
            match timeout_at(end, self.exchange.over_udp(question)).await {
                Ok(Ok(reply)) if !reply.records.is_empty() => {
                    lock(known).add(reply.records, reply.truncated);
                }
                _ => return,
            }
        }
    }

    fn known(&self, question: &Question) -> Arc<Mutex<History>> {
        let (mut all, used) = (lock(&self.known), Instant::now());
        // Clearing out only before the table would grow keeps the cost of a look-up constant.
        if all.len() == all.capacity() {
            all.retain(|_, known| lock(known).used.elapsed() < FORGET_AFTER);
        }
        let new = || History { samples: Samples::new(), checked: None, udp_limit: None, used };
        let known = all.entry(question.clone()).or_insert_with(|| Arc::new(new().into()));
        lock(known).used = used;
        known.clone()
    }
}

impl History {
    /// Whether TCP has lately given these very records.
    fn confirms(&self, reply: &Reply) -> bool {
        let recheck = if reply.records.len() == 1 { RECHECK_ONE } else { RECHECK_LIST };
        !reply.truncated
            && self.checked.is_some_and(|checked| checked.elapsed() < recheck)
            && reply.records == self.samples.records()
    }

    /// Returns the reply over TCP if it can be taken as whole. Some name servers sample there too.
    fn compare(&mut self, udp: &Reply, tcp: Reply) -> Option<Reply> {
        let has_more = udp.truncated || tcp.records.len() > udp.records.len();
        let agrees = tcp.records == udp.records && !self.samples.vary();
        self.udp_limit = has_more.then_some(udp.records.len());
        if tcp.truncated || !(has_more || agrees) {
            self.add(tcp.records, tcp.truncated);
            return None;
        }
        (self.samples, self.checked) = (Samples::whole(tcp.records.clone()), Some(Instant::now()));
        Some(tcp)
    }

    fn add(&mut self, records: BTreeSet<Record>, truncated: bool) {
        let partial = truncated || self.udp_limit == Some(records.len());
        self.samples.add(records, partial);
        self.checked.take_if(|_| !self.samples.are_settled());
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
