//! The control thread's own pipelined connection to one server, for probes, replays, flushes and sweeps.

use std::{rc::Rc, sync::Arc};

use bytes::{Buf, BytesMut};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::{mpsc, oneshot},
    time::{Instant, sleep_until, timeout},
};

use super::{
    connect,
    environment::{Connect, Environment},
};
use crate::{
    net::{Connection, Endpoint},
    pool::{ConnectionLoss, Event, Pool, Server, Unconfirmed},
    protocol::{
        Answer, Answered, Error, Failure, Framed, Pipeline, Reply, ServerCommand, ServerRequest,
    },
    telemetry::{Counter, PoolStats},
};

const READ_SIZE: usize = 16 * 1024;
/// Buffers that a burst has grown past this are given back.
const KEPT: usize = 256 * 1024;

/// The answer, and in words why it failed.
type Waiter = oneshot::Sender<(Answer, Option<Rc<str>>)>;

/// Requests are sent in the order of the calls, not of the awaits. The connection ends once this is
/// dropped and they are answered.
pub struct Link {
    pub endpoint: Arc<Endpoint>,
    asks: mpsc::UnboundedSender<(ServerRequest, Waiter)>,
}

impl Link {
    pub fn open(
        pool: Arc<Pool>,
        server: Arc<Server>,
        endpoint: Arc<Endpoint>,
        environment: &Environment,
    ) -> Self {
        let (asks, queue) = mpsc::unbounded_channel();
        let (max_reply, (pipeline, unsent)) = (environment.max_reply, Default::default());
        let task = Task { pool, server, max_reply, queue, pipeline, unsent, traffic: false };
        tokio::task::spawn_local(task.run(endpoint.clone(), environment.connect.clone()));
        Self { endpoint, asks }
    }

    /// The answer to come, and in words why it failed. A write that fails is in the journal by then.
    pub fn send(
        &self,
        ask: ServerRequest,
    ) -> impl Future<Output = (Answer, Option<Rc<str>>)> + use<> {
        let (waiter, answer) = oneshot::channel();
        // If the task has gone, so has the waiter, and the answer says so.
        let _ = self.asks.send((ask, waiter));
        async { answer.await.unwrap_or((Err(Failure::Closed.into()), None)) }
    }
}

struct Task {
    pool: Arc<Pool>,
    server: Arc<Server>,
    max_reply: usize,
    queue: mpsc::UnboundedReceiver<(ServerRequest, Waiter)>,
    pipeline: Pipeline<Waiter>,
    unsent: Vec<u8>,
    /// More than a probe or an exchange of notices has been asked since the pipeline was last empty.
    traffic: bool,
}

impl Task {
    async fn run(mut self, endpoint: Arc<Endpoint>, connect: Connect) {
        while let Some(first) = self.queue.recv().await {
            let (since, patience) = (Instant::now(), self.pool.config().timeout);
            let opening =
                connect::open(&self.pool, &self.server, &endpoint, || connect(endpoint.clone()));
            let (failure, cause) = match timeout(patience, opening).await {
                Ok(Ok((mut connection, abilities))) => {
                    self.pipeline.abilities = abilities;
                    self.enqueue(first, since, self.pool.journal.owes_flush(&self.server));
                    if let Err(failure) = self.serve(&mut connection).await {
                        self.fail(failure, failure.to_string(), Some(connection));
                    }
                    continue;
                }
                Ok(Err(error)) => (Failure::Connect, format!("cannot connect: {error}")),
                Err(_) => (Failure::Timeout, "timed out connecting".to_owned()),
            };
            self.enqueue(first, since, false);
            self.fail(failure, cause, None);
        }
    }

    /// Takes in this request and any others that are waiting. If it `refuses_keys`, those for a key fail unsent.
    fn enqueue(&mut self, first: (ServerRequest, Waiter), since: Instant, refuses_keys: bool) {
        let since = since.into_std();
        self.traffic &= !self.pipeline.is_empty();
        for (ask, waiter) in
            std::iter::once(first).chain(std::iter::from_fn(|| self.queue.try_recv().ok()))
        {
            self.traffic |= match &ask {
                ServerRequest::ForServer(command) => !matches!(command, ServerCommand::Version),
                ServerRequest::ForKey(command) => !command.key.as_key().is_reserved(),
            };
            match ask {
                ServerRequest::ForServer(command) => {
                    self.pipeline.push_for_server(command, Some(waiter), since, &mut self.unsent)
                }
                ServerRequest::ForKey(_) if refuses_keys => {
                    let _ = waiter.send((Err(Failure::Unconfirmed.into()), None));
                }
                ServerRequest::ForKey(command) => {
                    match self.pipeline.abilities.adapt(command.as_command()) {
                        Ok(command) => {
                            self.pipeline.push(&command, waiter, since, &mut self.unsent);
                            if let Some(value) = command.value {
                                self.unsent.extend_from_slice(value);
                                self.unsent.extend_from_slice(b"\r\n");
                            }
                        }
                        Err(refusal) => {
                            drop(waiter.send((Err(Error::Refused((&refusal).into())), None)))
                        }
                    }
                }
            }
        }
        self.pipeline.seal(&mut self.unsent);
    }

    async fn serve(&mut self, connection: &mut Box<dyn Connection>) -> Result<(), Failure> {
        let (mut reader, mut writer) = tokio::io::split(connection);
        let mut input = BytesMut::new();
        let (mut sent, mut flushed, mut open) = (0, true, true);
        let mut alarm = std::pin::pin!(sleep_until(Instant::now()));
        while open || !self.pipeline.is_empty() {
            input.reserve(READ_SIZE);
            let unsent = &self.unsent[sent..];
            let write = async {
                if unsent.is_empty() {
                    writer.flush().await.map(|()| 0)
                } else {
                    writer.write(unsent).await
                }
            };
            tokio::select! {
                biased;
                ask = self.queue.recv(), if open => match ask {
                    Some(ask) => self.enqueue(ask, Instant::now(), false),
                    None => open = false,
                },
                written = write, if !(unsent.is_empty() && flushed) => {
                    let written = written.map_err(|_| Failure::Closed)?;
                    self.count_if_remote(|stats| &stats.cross_zone_sent, written);
                    (sent, flushed) = (sent + written, written == 0);
                    if sent >= self.unsent.len() / 2 {
                        self.unsent.drain(..std::mem::take(&mut sent));
                        self.unsent.shrink_to(KEPT.max(2 * self.unsent.len()));
                    }
                }
                read = reader.read_buf(&mut input) => match read {
                    Ok(bytes @ 1..) => {
                        self.count_if_remote(|stats| &stats.cross_zone_received, bytes);
                        self.deliver(&mut input)?;
                    }
                    _ => return Err(Failure::Closed),
                },
                // Set for an earlier request, and moved on only when it rings.
                () = &mut alarm, if !self.pipeline.is_empty() => {
                    match self.pipeline.deadline(self.pool.config().timeout).map(Instant::from_std) {
                        Some(deadline) if deadline > Instant::now() => alarm.as_mut().reset(deadline),
                        _ => return Err(Failure::Timeout),
                    }
                }
            }
        }
        Ok(())
    }

    fn count_if_remote(&self, counter: fn(&PoolStats) -> &Counter, bytes: usize) {
        if self.server.is_remote() {
            counter(self.pool.stats.control()).add(bytes as u64);
        }
    }

    fn deliver(&mut self, input: &mut BytesMut) -> Result<(), Failure> {
        let now = Instant::now().into_std();
        let mut largest = 0;
        while let Framed::Reply(reply) = Reply::parse(input, self.max_reply)? {
            self.pipeline.accept(&reply, now, |answered| {
                self.pool.note_refusal(&self.server, &answered);
                finish(&self.server, answered, None);
            })?;
            largest = largest.max(reply.frame.len());
            input.advance(reply.frame.len());
        }
        if largest > KEPT && input.is_empty() {
            *input = BytesMut::new();
        }
        Ok(())
    }

    fn fail(&mut self, failure: Failure, cause: String, connection: Option<Box<dyn Connection>>) {
        let (writes, guard) = Unconfirmed::new();
        let lingering = connection
            .filter(|_| self.pipeline.owes_writes())
            .map(|connection| (connection, guard));
        if let Ok(waiting) = self.queue.try_recv() {
            self.enqueue(waiting, Instant::now(), false);
        }
        // The monitor reports its own failures.
        let began = self.pipeline.oldest().filter(|_| self.traffic);
        let words: Rc<str> = cause.as_str().into();
        self.pipeline.fail(failure, Instant::now().into_std(), |answered| {
            if answered.writes {
                self.pool.journal.mark_stale(&self.server, answered.key, Some(writes.clone()));
            }
            finish(&self.server, answered, Some(words.clone()));
        });
        self.unsent = Vec::new();
        self.pool.tell(Event::Lost(ConnectionLoss {
            server: self.server.clone(),
            cause,
            began,
            lingering,
        }));
    }
}

fn finish(server: &Server, answered: Answered<'_, Waiter>, cause: Option<Rc<str>>) {
    server.stats.control().record(&answered);
    // The caller may have been cancelled.
    let _ = answered.tag.send((answered.outcome.into(), cause));
}
