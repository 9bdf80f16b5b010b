//! Takes the new clients of a pool that a worker [does not take by itself](SharedListener), and hands them to the workers.
//!
//! Where the pool wants TLS or a login, a client first gets a task of its own here. No worker hears of
//! it until that has succeeded, so nothing that it sends can reach a server.

use std::{
    cell::RefCell,
    fmt::Display,
    io::{self, Write},
    rc::Rc,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use rustls::ServerConnection;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::Notify,
    task::{JoinSet, coop::consume_budget, yield_now},
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::{
    Handshakes, Workers,
    admission::Admission,
    handshakes::Handshake,
    shared_listener::{NewClient, SharedListener},
};
use crate::{
    config::ListenerTls,
    net::{AsyncStream, Certificates, Listener, Stream},
    pool::routing::Frontend,
    protocol::login::{Login, Progress, Verdict},
    telemetry::{ClientAddress, Throttle},
};

/// Clients go on waiting while descriptors are short, so trying again at once would spin.
const PAUSE: Duration = Duration::from_millis(50);
/// For a handshake and a login together.
const DEADLINE: Duration = Duration::from_secs(10);
/// What is left of that once the listener has closed.
const LAST_CALL: Duration = Duration::from_secs(1);
/// The most messages from a client that has not logged in.
const ATTEMPTS: usize = 16;

/// What a new client must do before it is served.
#[derive(Clone, Default)]
pub struct Requirements {
    pub tls: Option<Arc<Certificates<ListenerTls>>>,
    pub login: Option<Login>,
}

impl Requirements {
    fn are_none(&self) -> bool {
        self.tls.is_none() && self.login.is_none()
    }
}

pub struct Acceptor {
    workers: Rc<Workers>,
    handshakes: Rc<Handshakes>,
    frontend: Arc<Frontend>,
    requirements: RefCell<Requirements>,
    /// Tells the worker that there are no requirements.
    is_plain: Arc<AtomicBool>,
    trouble: RefCell<Throttle>,
    rejections: RefCell<Throttle>,
}

impl Acceptor {
    pub fn new(
        workers: Rc<Workers>,
        handshakes: Rc<Handshakes>,
        frontend: Arc<Frontend>,
        requirements: Requirements,
    ) -> Rc<Self> {
        let (trouble, rejections) = Default::default();
        let (is_plain, requirements) =
            (Arc::new(requirements.are_none().into()), requirements.into());
        Rc::new(Self { workers, handshakes, frontend, requirements, is_plain, trouble, rejections })
    }

    /// Clients that have already connected keep the requirements that they came under.
    pub fn set_requirements(&self, requirements: Requirements) {
        self.is_plain.store(requirements.are_none(), SeqCst);
        self.requirements.replace(requirements);
    }

    /// Runs until `stop`, and then takes the clients that are already waiting. None is handed over
    /// after it returns.
    pub async fn run(self: Rc<Self>, listener: Arc<Listener>, stop: CancellationToken) {
        let (frontend, is_plain) = (self.frontend.clone(), self.is_plain.clone());
        let listener = Arc::new(SharedListener {
            socket: listener,
            frontend,
            is_plain,
            left_over: Notify::new(),
        });
        let mut pending = JoinSet::new();
        self.workers.listen(&listener);
        while stop.run_until_cancelled(listener.left_over.notified()).await.is_some() {
            while !stop.is_cancelled() && self.accept(&listener.socket, &mut pending).await {}
        }
        self.workers.stop_listening(&listener).await;
        // Closing the listener would reset them.
        let waiting = std::iter::from_fn(|| listener.socket.accept().ok());
        for (stream, address) in waiting.take(self.workers.max_clients()) {
            self.admit(stream, address, &mut pending).await;
        }
        let _ = timeout(LAST_CALL, pending.join_all()).await;
    }

    /// Returns whether more clients may be waiting.
    async fn accept(self: &Rc<Self>, listener: &Listener, pending: &mut JoinSet<()>) -> bool {
        while pending.try_join_next().is_some() {}
        match listener.accept() {
            Ok((stream, address)) => self.admit(stream, address, pending).await,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return false,
            Err(error) => {
                if let Some(times) = self.trouble.borrow_mut().admit(Instant::now()) {
                    warn!(pool = self.frontend.pool.name(), %error, times, "cannot accept a client");
                }
                sleep(PAUSE).await;
            }
        }
        // A flood of clients must not keep the probes waiting.
        consume_budget().await;
        true
    }

    async fn admit(
        self: &Rc<Self>,
        mut stream: Stream,
        address: ClientAddress,
        pending: &mut JoinSet<()>,
    ) {
        let limit = self.workers.max_clients();
        let admission = loop {
            if let Some(admission) = self.workers.admit() {
                break admission;
            }
            if self.handshakes.cancel_oldest() {
                // Its descriptor is closed before another is taken.
                yield_now().await;
                continue;
            }
            // It is being closed whether or not it hears why.
            let _ = stream.write(b"ERROR Too many open connections\r\n");
            self.frontend.pool.stats.control().clients_refused.add(1);
            if let Some(times) = self.trouble.borrow_mut().admit(Instant::now()) {
                warn!(
                    pool = self.frontend.pool.name(),
                    client = %address,
                    limit,
                    times,
                    "client refused: raise max_clients or the limit on open files"
                );
            }
            return;
        };
        let requirements = self.requirements.borrow().clone();
        if requirements.are_none() {
            return self.hand_over(stream, address, admission);
        }
        let (acceptor, handshake) = (self.clone(), self.handshakes.begin());
        pending.spawn_local(async move {
            acceptor.receive(stream, address, admission, &requirements, handshake).await
        });
    }

    fn hand_over(&self, stream: Stream, address: ClientAddress, admission: Admission) {
        self.workers.adopt(NewClient {
            stream,
            address,
            frontend: self.frontend.clone(),
            admission,
        });
    }

    async fn receive(
        &self,
        stream: Stream,
        address: ClientAddress,
        admission: Admission,
        requirements: &Requirements,
        handshake: Handshake,
    ) {
        let mut client = PendingClient { acceptor: self, address, rejected: false };
        match handshake
            .cancelled
            .run_until_cancelled(timeout(DEADLINE, client.meet(requirements, stream)))
            .await
        {
            Some(Ok(Ok(Some(stream)))) => self.hand_over(stream, address, admission),
            Some(Ok(Ok(None))) => {}
            Some(Ok(Err(error))) => client.reject(error),
            Some(Err(_)) => client.reject("it did not finish its handshake or login in time"),
            None => client.reject("it had waited longest when the limit on clients was reached"),
        }
    }
}

struct PendingClient<'a> {
    acceptor: &'a Acceptor,
    address: ClientAddress,
    rejected: bool,
}

impl PendingClient<'_> {
    /// Returns the stream if the client has met the requirements.
    async fn meet(
        &mut self,
        requirements: &Requirements,
        stream: Stream,
    ) -> io::Result<Option<Stream>> {
        let mut stream = AsyncStream::new(stream)?;
        // A load balancer's check connects and leaves, which is no fault.
        if !stream.speaks().await {
            return Ok(None);
        }
        if let Some(tls) = &requirements.tls {
            let session = ServerConnection::new(tls.current()).map_err(io::Error::other)?;
            stream.handshake(session.into()).await?;
        }
        let admitted = match &requirements.login {
            Some(login) => self.log_in(login, &mut stream).await?,
            None => true,
        };
        Ok(admitted.then(|| stream.into_inner()))
    }

    async fn log_in(&mut self, login: &Login, stream: &mut AsyncStream) -> io::Result<bool> {
        for _ in 0..ATTEMPTS {
            let mut message = Vec::new();
            let (reply, verdict) = loop {
                match login.next(&message) {
                    Progress::Need(total) => {
                        let have = message.len();
                        message.resize(total, 0);
                        match stream.read_exact(&mut message[have..]).await {
                            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                                return Ok(false);
                            }
                            read => read?,
                        };
                    }
                    Progress::Done(reply, verdict) => break (reply, verdict),
                }
            };
            if let Verdict::Refused(cause) | Verdict::Dismissed(cause) = verdict {
                self.reject(cause);
            }
            stream.write_all(&reply).await?;
            stream.flush().await?;
            match verdict {
                Verdict::Admitted => return Ok(true),
                Verdict::Dismissed(_) => return Ok(false),
                Verdict::Answered | Verdict::Refused(_) => {}
            }
        }
        Err(io::Error::other("it sent too many messages without logging in"))
    }

    /// Only a client's first fault counts, since the rest follow from it.
    fn reject(&mut self, cause: impl Display) {
        let Self { acceptor, address, rejected } = self;
        if std::mem::replace(rejected, true) {
            return;
        }
        acceptor.frontend.pool.stats.control().clients_rejected.add(1);
        if let Some(times) = acceptor.rejections.borrow_mut().admit(Instant::now()) {
            let cause = cause.to_string();
            warn!(
                pool = acceptor.frontend.pool.name(),
                client = %address,
                cause,
                times,
                "client not admitted"
            );
        }
    }
}
