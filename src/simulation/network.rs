//! The network between hosts and model servers, with its delays and faults.
//!
//! Hosts and servers are numbered from 0. A fault is on a server, for every host, or on one host's path to it.

use std::{
    cell::{Cell, RefCell},
    future::pending,
    io,
    rc::Rc,
    time::Duration,
};

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, DuplexStream, duplex},
    sync::{Notify, oneshot},
    time::{Instant, sleep},
};
use tracing::{Span, debug};

use super::{dice::Dice, memcached::Memcached, process::Process};
use crate::net::Connection;

const FIRST_PORT: usize = 11_000;
/// The default `timeout`, after which a request's sender has given up on it.
const LATE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Takes connections and requests, and runs them when it thaws, even if their sender has died.
    Frozen,
    /// Now and then takes up to this many milliseconds over a request.
    Slow(usize),
    /// Closes and refuses connections.
    Unreachable,
    /// Nothing passes, and the open connections stay dead for good.
    Forgotten,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Latency {
    /// Requests overtake those on other connections in every order.
    Uneven,
    /// A millisecond for all that was sent together.
    Even,
}

/// Where a fault can be.
#[derive(Default)]
pub struct Site {
    fault: Cell<Option<Fault>>,
    changed: Notify,
}

impl Site {
    pub fn fault(&self) -> Option<Fault> {
        self.fault.get()
    }

    pub async fn suffer(&self, fault: Fault, time: Duration) {
        self.set(Some(fault));
        // Connections need an instant to notice.
        sleep(time.max(Duration::from_millis(1))).await;
        self.set(None);
    }

    fn set(&self, fault: Option<Fault>) {
        self.fault.set(fault);
        self.changed.notify_waiters();
    }

    async fn until(&self, condition: impl Fn(Option<Fault>) -> bool) -> Option<Fault> {
        while !condition(self.fault()) {
            self.changed.notified().await;
        }
        self.fault()
    }
}

/// What a server has been asked, and the bytes in both directions.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub requests: usize,
    pub bytes: usize,
}

pub struct Server {
    pub memcached: RefCell<Memcached>,
    pub site: Site,
    /// From each host.
    pub paths: Vec<Site>,
    pub traffic: Cell<Traffic>,
}

/// Somebody waits for a host's next request that begins with these words.
type Watch = (&'static str, oneshot::Sender<()>);

pub struct Network {
    pub servers: Vec<Server>,
    /// The values of the moved items that arrived after their mover had given up, and when they did.
    pub late_copies: RefCell<Vec<(Vec<u8>, Instant)>>,
    /// The keys and values of the writes that did so while other hosts' requests may have gone ahead.
    pub late_writes: RefCell<Vec<(String, String)>>,
    watches: Vec<RefCell<Option<Watch>>>,
    latency: Latency,
    /// Serves the connections, which outlive the proxies that made them.
    process: Process,
    dice: Dice,
}

impl Network {
    pub fn new(hosts: usize, servers: usize, latency: Latency, dice: Dice) -> Rc<Self> {
        let server = |number| Server {
            memcached: Memcached::start(Self::port(number), &dice).into(),
            site: Site::default(),
            paths: (0..hosts).map(|_| Site::default()).collect(),
            traffic: Cell::default(),
        };
        let servers = (0..servers).map(server).collect();
        let watches = (0..hosts).map(|_| RefCell::default()).collect();
        let ((late_copies, late_writes), process) =
            (Default::default(), Process::start(Span::none()));
        Rc::new(Self { servers, late_copies, late_writes, watches, latency, process, dice })
    }

    pub fn port(server: usize) -> usize {
        FIRST_PORT + server
    }

    /// The server is down for `time`, and comes back as a new process with no items.
    pub async fn restart(&self, server: usize, time: Duration) {
        let Server { memcached, site, .. } = &self.servers[server];
        memcached.replace(Memcached::start(Self::port(server), &self.dice));
        site.suffer(Fault::Unreachable, time).await;
    }

    /// Returns when a server has run the next request from `host` that begins with `words`, before the host
    /// can have acted on the reply.
    pub async fn next_request(&self, host: usize, words: &'static str) {
        let (sender, seen) = oneshot::channel();
        self.watches[host].replace(Some((words, sender)));
        let _ = seen.await;
    }

    pub async fn connect(
        self: Rc<Self>,
        host: usize,
        port: u16,
    ) -> io::Result<Box<dyn Connection>> {
        let wire = Wire { network: self.clone(), host, server: usize::from(port) - FIRST_PORT };
        if wire.has(Fault::Forgotten) {
            return pending().await;
        }
        if wire.has(Fault::Unreachable) {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        let (near, far) = duplex(16 * 1024);
        drop(self.process.run(wire.run(far)));
        Ok(Box::new(near))
    }
}

/// One connection, at the server's end.
struct Wire {
    network: Rc<Network>,
    host: usize,
    server: usize,
}

impl Wire {
    fn sites(&self) -> [&Site; 2] {
        let server = &self.network.servers[self.server];
        [&server.paths[self.host], &server.site]
    }

    fn has(&self, fault: Fault) -> bool {
        self.sites().iter().any(|site| site.fault() == Some(fault))
    }

    async fn run(self, stream: DuplexStream) {
        let (mut stream, [path, server]) = (BufReader::with_capacity(2048, stream), self.sites());
        let cuts = |fault| matches!(fault, Some(Fault::Unreachable | Fault::Forgotten));
        let fault = tokio::select! {
            biased;
            fault = path.until(cuts) => fault,
            fault = server.until(cuts) => fault,
            _ = self.serve(&mut stream) => None,
        };
        if fault == Some(Fault::Forgotten) {
            pending::<()>().await;
        }
    }

    async fn serve(&self, stream: &mut BufReader<DuplexStream>) -> io::Result<()> {
        let (mut busy_since, mut is_held_up) = (Instant::now(), false);
        loop {
            let (mut line, mut value) = (String::new(), Vec::new());
            let (is_first, ready_at) = (stream.buffer().is_empty(), Instant::now());
            stream.read_line(&mut line).await?;
            if Instant::now() > ready_at {
                (busy_since, is_held_up) = (Instant::now(), false);
            }
            let Some(command) = line.strip_suffix("\r\n") else { return Ok(()) };
            let words: Vec<&str> = command.split(' ').filter(|word| !word.is_empty()).collect();
            if let Some(length) = Memcached::value_length(&words) {
                value.resize(length + 2, 0);
                stream.read_exact(&mut value).await?;
            }
            is_held_up |= self.delay(is_first).await;
            let reply = self.execute(command, &words, &value);
            if words.contains(&"ME") && busy_since.elapsed() > LATE {
                let copy = (value.trim_ascii_end().into(), Instant::now());
                self.network.late_copies.borrow_mut().push(copy);
            }
            if let [_, key, ..] = words[..]
                && reply.starts_with(if words[0] == "ms" { b"HD" } else { b"ST" })
                && busy_since.elapsed() > LATE
                && is_held_up
            {
                let value = String::from_utf8_lossy(value.trim_ascii_end());
                self.network.late_writes.borrow_mut().push((key.into(), value.into()));
            }
            let watch = &self.network.watches[self.host];
            let watch = watch.borrow_mut().take_if(|(words, _)| command.starts_with(*words));
            if watch.is_some_and(|(_, seen)| seen.send(()).is_ok()) {
                sleep(Duration::from_millis(1)).await;
            }
            if self.network.latency == Latency::Uneven {
                is_held_up |= self.delay(is_first).await;
            }
            // Like memcached, it runs what it has read even if nobody is listening.
            let _ = stream.write_all(&reply).await;
        }
    }

    /// `value` includes its line end.
    fn execute(&self, command: &str, words: &[&str], value: &[u8]) -> Vec<u8> {
        let Server { memcached, traffic, .. } = &self.network.servers[self.server];
        let data = value.strip_suffix(b"\r\n").unwrap_or_default();
        let reply = memcached.borrow_mut().run(words, data);
        traffic.update(|Traffic { requests, bytes }| Traffic {
            requests: requests + 1,
            bytes: bytes + command.len() + 2 + value.len() + reply.len(),
        });
        debug!(
            "host {} > server {}: {} {} => {}",
            self.host,
            self.server,
            command.escape_debug(),
            data.escape_ascii(),
            reply.trim_ascii_end().escape_ascii()
        );
        reply
    }

    /// A request that `is_first` did not arrive together with the one before. Says whether a fault held
    /// this connection up while others could go ahead.
    async fn delay(&self, is_first: bool) -> bool {
        let Network { dice, latency, .. } = &*self.network;
        let [path, server] = self.sites();
        let is_overtaken =
            || path.fault().is_some() || matches!(server.fault(), Some(Fault::Slow(_)));
        let mut is_held_up = is_overtaken();
        for site in self.sites() {
            if let Some(Fault::Slow(millis)) = site.fault()
                && dice.one_in(4)
            {
                dice.pause(0..millis).await;
            }
        }
        match latency {
            Latency::Even if is_first => sleep(Duration::from_millis(1)).await,
            Latency::Uneven if dice.one_in(if is_first { 5 } else { 12 }) => dice.pause(1..9).await,
            _ => {}
        }
        while self.has(Fault::Frozen) {
            for site in self.sites() {
                is_held_up |= is_overtaken();
                site.until(|fault| fault != Some(Fault::Frozen)).await;
            }
        }
        is_held_up
    }
}
